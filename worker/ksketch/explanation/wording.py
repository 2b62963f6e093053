"""An explanation as plain text, in which the input's control characters are escapes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from ksketch.core.text import digits_to_show, printable
from ksketch.explanation.result import Explanation, Figure, GroupChange, ItemChange, Record, Side
from ksketch.subscriber.flat import as_text as value_text

_LONGEST_VALUE, _LONGEST_RECORD = 100, 300
_CHANGES = {"new": "is new", "gone": "is gone", "more_traffic": "has more traffic", "less_traffic": "has less traffic"}


def as_text(explanation: Explanation) -> str:
    """The headline, and then a block for each list that has entries."""
    overview = [_side("During", explanation.during), _side("Before", explanation.before)]
    if explanation.figures:
        overview.append(f"Overall  {_figures(explanation.figures)}")
    blocks = [
        [explanation.headline],
        overview,
        list(_groups("Groups that changed", explanation.groups, explanation.groups_changed)),
        list(_groups("Traffic mix", explanation.mix, 0)),
        ["Heavy hitters", *map(_item, explanation.items)] if explanation.items else [],
        list(_records(explanation.records, explanation.records_by)),
        [f"Note: {note}" for note in explanation.notes],
    ]
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks if block)


def headline(explanation: Explanation) -> str:
    """A sentence or two, on one line."""
    subject, groups, change = printable(explanation.metric or "The count"), explanation.groups, explanation.change
    match explanation.verdict:
        case "no_data":
            return "The range has no events."
        case "no_baseline":
            return "The time before has no events, so there is nothing to compare with."
        case "nothing":
            return f"Nothing stands out in {printable(explanation.metric or 'the counts')}."
        case "unknown":
            return f"{subject} cannot be compared: it has no bounds, or no values in one of the ranges."
        case "mix":
            return f"No group's own {subject} changed, but the traffic mix did{_lead_of_mix(explanation.mix, subject)}."
        case "widespread" if groups:
            return f"{subject} {change} in {explanation.groups_changed:,} groups at once, most in {_where(groups[0])}."
        case "widespread":
            return f"{subject} {change} overall, and no single group stands out."
    first, others = groups[0], explanation.groups_changed - 1
    if first.change == "new":
        text = f"{_where(first)} is new, and raised {printable(explanation.metric or 'the count')}."
    elif first.change in _CHANGES:
        text = f"{_where(first)} {_CHANGES[first.change]}."
    else:
        text = f"{subject} {first.change}" + (f" in {_where(first)}." if first.group or first.overflow else ".")
    for item in explanation.items[:1]:
        if (item.group, item.overflow) == (first.group, first.overflow):
            text += f" There, {_short(item.item)} stands out."
    if others:
        text += f" {others:,} other group{'s' if others > 1 else ''} changed too."
    if sum(each.share_of_change for each in explanation.mix) > 0.5:
        text += f" But most of the overall change comes from the traffic mix{_lead_of_mix(explanation.mix, subject)}."
    return text


def _lead_of_mix(mix: Sequence[GroupChange], subject: str) -> str:
    """A newcomer that raised the whole goes before a group that only grew, shrank or left."""
    for each in mix:
        if each.change == "new" and each.effect > abs(mix[0].effect) / 2:
            return f": {_where(each)} is new, and raised {subject}"
    return f": {_where(mix[0])} {_CHANGES[mix[0].change]}" if mix else ""


def _side(label: str, side: Side) -> str:
    groups = f" in {side.groups:,} groups" if side.groups > 1 else ""
    return f"{label}   {side.start} to {side.end}, {side.events:,} events{groups}"


def _groups(title: str, groups: Sequence[GroupChange], total: int) -> Iterator[str]:
    if groups:
        yield title
    for each in groups:
        change = _CHANGES.get(each.change, each.change)
        yield f"  {_where(each)} {change}: {_percent(each.share_of_change)} of the change"
        events = f"events {each.events_before:,} -> {each.events_during:,}"
        yield f"    {', '.join(filter(None, [_figures(each.figures), events]))}"
        if crossing := each.crossing:
            shares = f"{_percent(crossing.share_before)} -> {_percent(crossing.share_during)}"
            yield f"    share above {_number(crossing.value)}: {shares}"
    if total > len(groups):
        yield f"  and {total - len(groups):,} more"


def _item(item: ItemChange) -> str:
    whole = f"total {item.weight}" if item.weight else "events"
    shares = f"{_percent(item.share_before)} -> {_percent(item.share_during)} of {whole}"
    if item.in_records:
        shares = f"{item.in_records[0]} of {item.in_records[1]} affected records, with {shares}"
    return f"  {item.metric} {_short(item.item)} in {_where(item)}: {shares}"


def _records(records: Sequence[Record], by: str | None) -> Iterator[str]:
    if records:
        order = f", by {by}" if any(each.by is not None for each in records) else ""
        yield f"Records of {_where(records[0])}{order}"
    for each in records:
        yield f"  {each.topic}:{each.partition}@{each.offset}  {_short(each.value, _LONGEST_RECORD)}"


def _where(found: GroupChange | ItemChange | Record) -> str:
    if found.overflow:
        return "(overflow)"
    pairs = (f"{printable(field)}={_short(value)}" for field, value in (found.group or {}).items())
    return " ".join(pairs) or "all events"


def _figures(figures: Sequence[Figure]) -> str:
    return ", ".join(
        f"{each.label or 'estimate'} {_number(each.before.value)} -> {_number(each.during.value)}" for each in figures
    )


def _short(value: Any, longest: int = _LONGEST_VALUE) -> str:
    text = value_text(value) or '""'
    return text if len(text) <= longest else text[: longest - 3] + "..."


def _number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "none"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.{digits_to_show(value, 3)}g}"


def _percent(share: float) -> str:
    return f"{100 * share:.{digits_to_show(share, 2)}g}%" if share < 1 - 1e-12 else "100%"
