"""Writes a first job file, with comments on what the sample could not settle."""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta, timezone
from typing import Any

from ksketch.core.text import printable
from ksketch.core.values import as_number, iso_time
from ksketch.decoding.timestamps import parse_time
from ksketch.inspection import changes
from ksketch.inspection.choices import Choices, adds_up, choose, choose_window, is_duration, repeats
from ksketch.inspection.profile import Field
from ksketch.job.editions import LATEST
from ksketch.job.input_formats import DEFAULT_FORMAT, FORMATS

_WIDTH = 100
MOST_NAMED = 5

Metric = dict[str, Any]


class Variable(str):
    """Text such as ${NAME}, which is to expand when the job file is read."""


@dataclass
class Sample:
    options: dict[str, Any]
    """Those of `input`, as they are to be written."""
    guesses: list[str]
    """What to check of those."""
    fields: list[Field]
    from_file: bool
    unread: float
    """The share of the records that these options cannot read."""
    where: dict[str, Any] | None
    """`fields` are of the events that pass this."""
    notes: list[str]
    """On which events count."""


def propose(name: str, kafka: dict[str, str], sample: Sample) -> str:
    options, fields, from_file = sample.options, sample.fields, sample.from_file
    columns = [field for field in fields if not changes.is_about_the_change(field) and field.words[-1] != "specversion"]
    decimals = list(filter(changes.is_base64_decimal, columns)) if "envelope" in options else []
    choices = choose([field for field in columns if field not in decimals], options)
    metrics = _metrics(choices)

    lines = ["# Written by `ksketch init` from a sample. docs/job-file.md lists every option."]
    lines += _entries({"edition": LATEST, "name": name}, 0)
    lines += ["kafka:", *_entries(kafka, 2), "input:", *_entries(options, 2), *_comments(sample.guesses, 2)]
    if sample.unread:
        kind = ", such as the lines of a stack trace," if "pattern" in options else ""
        note = f"About {max(sample.unread, 0.01):.0%} of the records{kind} cannot be read so, and become dead letters."
        lines += _comments([note], 2)
    if derived := {field.path: field.expression for field in choices.fields if field.expression}:
        lines += ["  fields:", *_entries(derived, 4)]
    lines += _timestamp(choices.times, options, from_file)
    lines += _comments(changes.decimal_notes(decimals), 2)

    group = choices.group
    lines += ["summaries:", f"  {'by_' + _label(group) if group else 'overall'}:"]
    lines += _comments(sample.notes, 4)
    if sample.where:
        lines += _entries({"where": sample.where}, 4)
    if group:
        lines.append(f"    group_by: [{_scalar(group.path)}]  # {group.distinct} in the sample")
    if choices.times or not from_file:
        lines.append(_window(choices))
    if counters := [field.path for field in columns if field.kind == "counter"]:
        lines += _comments([f"Not measured, since they only grow: {', '.join(counters[:MOST_NAMED])}."], 4)
    lines += ["    metrics:" if metrics else "    metrics: {}", *_entries(metrics, 6)]
    return "\n".join(lines) + "\n"


def _timestamp(times: list[Field], options: dict[str, Any], from_file: bool) -> Iterator[str]:
    if own := FORMATS[options.get("format", DEFAULT_FORMAT)].time_field:
        yield from _entries({"timestamp": {"field": own, "fallback": "kafka"}}, 2)
        return
    if not times:
        instead = "the summary is for all time" if from_file else "windows follow Kafka's timestamps"
        yield f"  # No field looks like a timestamp, so {instead}."
        return
    entries = [
        field.path if field.time_formats == ["auto"] else {"field": field.path, "format": field.time_formats[0]}
        for field in times
    ]
    yield from _entries({"timestamp": entries if len(entries) > 1 else entries[0]}, 2)
    yield from _comments((note for field in times for note in _doubts(field, alone=len(times) == 1)), 2)


def _doubts(time: Field, alone: bool) -> Iterator[str]:
    format, *others = time.time_formats
    moments = time.times(format)
    example = time.by_row[next(iter(moments))]
    if others or (format != "auto" and as_number(example) is not None):
        yield f"{example} is taken for {iso_time(next(iter(moments.values())))}."
    if others:
        yield f"The sample leaves the order of day and month in doubt. The format may be {' or '.join(others)}."
    if parse_time(example, format) != parse_time(example, format, timezone(timedelta(hours=1))):
        yield "These times state no zone, and are read as UTC. If they are local, set the timestamp's `zone`."
    if alone and (undated := round(len(time.values) / time.share) - len(moments)):
        yield (
            f"Sampled events with no time there: {undated:,}. Such records become dead letters, unless the timestamp "
            "has `fallback: kafka`."
        )


def _window(choices: Choices) -> str:
    moments: dict[int, int] = {}
    for field in reversed(choices.times):
        moments |= field.times(field.time_formats[0])
    window = choose_window(moments, choices.group)
    return f"    window: {_scalar(window if 'offset' in window else window['size'])}  # remove it to summarise all time"


def _metrics(choices: Choices) -> dict[str, Metric]:
    metrics: dict[str, Metric] = {}

    def add(label: str, type: str, **options: Any) -> None:
        while label in metrics:
            label += "_"
        metrics[label] = {"type": type, **options}

    main = next(iter(choices.measures), None)
    for field in choices.measures:
        add(_label(field), "quantiles", field=field.path)
    if errors := choices.errors:
        add("errors", "share", where={"field": errors.field.path, **errors.test})
    if actor := choices.actor:
        add(f"distinct_{_label(actor)}", "distinct", field=actor.path)
        if repeats(actor):
            add(f"top_{_label(actor)}", "heavy_hitters", field=actor.path, top=10)
        if weight := next(filter(adds_up, choices.measures), None):
            add(f"top_{_label(actor)}_by_{_label(weight)}", "heavy_hitters", field=actor.path, weight=weight.path)
    if tags := choices.tags:
        add(f"top_{_label(tags)}", "heavy_hitters", field=f"{tags.path}[*]", top=10)
    shown = [field.path for field in choices.fields if field not in choices.times]
    if main:
        add(
            "slowest" if is_duration(main) else "largest",
            "sample",
            method="largest",
            by=main.path,
            size=3,
            fields=shown,
        )
    elif shown:
        add("examples", "sample", size=3, fields=shown)
    return metrics


def _label(field: Field) -> str:
    words = re.findall(r"[A-Z]?[a-z]+\d*|[A-Z]+(?![a-z])\d*", field.path.replace("$parent.", ""))
    return "_".join(words[-3:]).lower()[:60] or "field"


def _comments(notes: Iterable[str], indent: int) -> list[str]:
    opening = " " * indent + "# "
    lines = (textwrap.wrap(printable(note), _WIDTH - len(opening), break_on_hyphens=False) for note in notes)
    return [opening + line for wrapped in lines for line in wrapped]


def _entries(values: Mapping[str, Any], indent: int) -> list[str]:
    """A value alone on its line needs fewer quotes than one within brackets."""
    return [f"{' ' * indent}{_scalar(key)}: {_scalar(value, alone=True)}" for key, value in values.items()]


def _scalar(value: Any, alone: bool = False) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_scalar(key)}: {_scalar(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_scalar, value))}]"
    if not isinstance(value, str):
        return json.dumps(value)
    is_bare = re.fullmatch(r"[A-Za-z_][\w.()\[\]*-]*" if alone else r"[A-Za-z_][\w.-]*", value, re.ASCII)
    if (
        isinstance(value, Variable)
        or re.fullmatch(r"[0-9]+(?:m|h|d|w|mo|y)", value)
        or (is_bare and value.lower() not in ("null", "true", "false"))
    ):
        return str(value)
    if value.isprintable() and "'" not in value and ("\\" in value or '"' in value):
        return f"'{value}'".replace("${", "$${")
    return json.dumps(value, ensure_ascii=not value.isprintable()).replace("${", "$${")
