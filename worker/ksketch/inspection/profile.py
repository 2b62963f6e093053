"""What each field of a sample of events holds."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, combinations
from typing import Any

from ksketch.core.options import DAY
from ksketch.core.paths import EACH, PARENT, Nested
from ksketch.core.values import as_number, plain
from ksketch.decoding.decoder import Event
from ksketch.decoding.timestamps import fitting_formats, parse_time
from ksketch.inspection import names

FEW = 20
"""So few values say little, and a field's name decides."""

_YEAR = 365 * DAY
_YEARS_1973_TO_2100 = range(10**11, 4_102_444_800_000)
_DEEPEST = 5
_PROBED = 200
_STEPS_WATCHED = 3000
_KEYS_TRIED, _KEYS_PAIRED = 6, 3


@dataclass(eq=False)
class Field:
    path: str
    values: list[Any]
    """Those that are not null."""
    share: float
    rows: list[int] = field(default_factory=list)
    """The event that each value is from."""
    expression: str | None = None
    """For a field that the job would have to derive."""
    is_counter: bool = False

    @cached_property
    def words(self) -> list[str]:
        return names.words_of(self.path.replace(PARENT, ""))

    @property
    def sensitive(self) -> bool:
        return not names.SENSITIVE.isdisjoint(self.words)

    @cached_property
    def distinct(self) -> int:
        return len(set(map(repr, self.values)))

    @property
    def is_constant(self) -> bool:
        return self.distinct == 1 and len(self.values) >= FEW

    @cached_property
    def by_row(self) -> dict[int, Any]:
        return dict(zip(self.rows, self.values, strict=True))

    @cached_property
    def numbers(self) -> list[int | float]:
        return [number for number in map(as_number, self.values) if number is not None]

    @cached_property
    def probe(self) -> list[Any]:
        return spread(self.values, _PROBED)

    @property
    def kind(self) -> str:
        """time, number, id, counter, boolean, array or text: what nine in ten of the values are."""
        return "counter" if self.is_counter else self._kind_alone

    @cached_property
    def time_formats(self) -> list[str]:
        """The values of `timestamp.format` that fit, the likeliest first. Empty if the field is no time."""
        if self._is_numeric:
            return self._formats_of_numbers()
        if not self._mostly(_is_usual_time(parse_time(value)) for value in self.probe):
            return self._settled(fitting_formats(self.probe, 0.9))
        # Where some dotted dates have the month first, all have.
        refused = [value for value in self.values if parse_time(value) is None]
        return (refused and self._settled(fitting_formats([*refused[:1], *self.probe], 1))) or ["auto"]

    def times(self, format: str) -> dict[int, int]:
        """By event."""
        return {row: moment for row, value in self.by_row.items() if (moment := parse_time(value, format)) is not None}

    @cached_property
    def _kind_alone(self) -> str:
        if self.time_formats:
            return "time"
        for kind, python_type in (("boolean", bool), ("array", list)):
            if self._mostly(isinstance(value, python_type) for value in self.probe):
                return kind
        if not self._is_numeric:
            return "text"
        return "id" if self._names_something() or self._holds_epochs() else "number"

    @property
    def _is_named_as_a_quantity(self) -> bool:
        return bool(set(self.words) & (set(names.MEASURES) - {"time", "ms", "millis"}))

    def _holds_epochs(self) -> bool:
        """Though they cannot date the events: they span years, or have 0 or -1 for "not yet"."""
        moments = [parse_time(number) or 0 for number in spread([each for each in self.numbers if each > 0], _PROBED)]
        return bool(moments) and not self._is_named_as_a_quantity and _are_recent(moments)

    @cached_property
    def _is_numeric(self) -> bool:
        return self._mostly(as_number(value) is not None for value in self.probe)

    def _mostly(self, facts: Iterator[bool]) -> bool:
        return sum(facts) >= 0.9 * len(self.probe)

    def _formats_of_numbers(self) -> list[str]:
        words = set(self.words)
        named = not words.isdisjoint(names.TIMES)
        if self._is_named_as_a_quantity or self.words[-1] in ("id", "phone", "number"):
            return []
        moments = [parse_time(value) or 0 for value in self.probe]
        is_recent = _are_recent(moments)
        if named and not is_recent:
            # Five digits could be any quantity, such as a `wait_time`.
            may_be_serial = words & {"date", "datetime", "day", "timestamp", "datum"} or len(words) == 1
            formats = [each for each in fitting_formats(self.probe) if "%" in each or may_be_serial]
            if formats:
                return formats
        if named:
            return ["auto"] if self._mostly(map(_is_usual_time, moments)) else []
        return ["auto"] if is_recent and max(moments) - min(moments) < _YEAR else []

    def _settled(self, formats: list[str]) -> list[str]:
        """Keeps those that read the most values. Of these, the one that puts the times closest together is first."""
        if len(formats) < 2:
            return formats
        read = {format: list(self.times(format).values()) for format in formats}
        most, now = max(map(len, read.values())), time.time_ns() // 1_000_000
        best = [format for format in formats if len(read[format]) == most]
        return sorted(best, key=lambda each: (max(read[each]) > now + DAY, max(read[each]) - min(read[each])))

    def _names_something(self) -> bool:
        """Such a number has no useful percentiles."""
        last = self.words[-1]
        if "per" not in self.words and (last in names.IDENTIFIERS or (last in names.ACTORS and len(self.words) == 1)):
            return True
        if not set(self.words).isdisjoint(names.MEASURES) or len(self.values) < FEW:
            return False
        # Unlike quantities, serial numbers and codes are long and all of one length.
        digits = {len(str(value)) if str(value).isdigit() else 0 for value in self.probe}
        return min(digits) >= 15 or (len(digits) == 1 and min(digits) >= 6 and self.distinct == len(self.values))


def spread(values: Sequence[Any], most: int) -> list[Any]:
    """Some from all over, in their order."""
    if len(values) <= most:
        return list(values)
    return [values[index * len(values) // most] for index in range(most)]


def fields_of(events: Sequence[Event]) -> list[Field]:
    found: dict[str, dict[int, Any]] = defaultdict(dict)
    for row, event in enumerate(events):
        for path, value in chain(leaves(event), _around(event)):
            found[path][row] = value
    return [field_from(path, by_row, len(events)) for path, by_row in found.items()]


def field_from(path: str, by_row: dict[int, Any], events: int, expression: str | None = None) -> Field:
    return Field(path, list(by_row.values()), len(by_row) / events, list(by_row), expression)


def leaves(event: Event, prefix: str = "", depth: int = _DEEPEST) -> Iterator[tuple[str, Any]]:
    for key, value in event.items():
        path = f"{prefix}{key}" if prefix or not str(key).startswith("$") else f"${key}"
        if isinstance(value, dict) and not _is_time_object(value):
            yield from leaves(value, f"{path}.", depth - 1) if depth else ()
        elif value is not None and path.strip() and path.count(".") < 20 and EACH not in path:
            yield path, value


def _around(event: Event, prefix: str = PARENT) -> Iterator[tuple[str, Any]]:
    """The fields of the objects that hold an event, without their arrays."""
    if isinstance(event, Nested) and event.parent is not None:
        for path, value in leaves(event.parent):
            if not isinstance(value, list):
                yield prefix + path, plain(value)
        yield from _around(event.parent, prefix + PARENT)


def mark_counters(fields: list[Field]) -> None:
    """Finds the numbers that only grow, in the whole sample or for each device, host or the like."""
    keys = [f for f in fields if f.kind in ("text", "id") and f.share >= 0.5 and 1 < f.distinct <= len(f.values) / 2]
    keys.sort(key=lambda key: set(key.words).isdisjoint([*names.GROUPS, *names.ACTORS, "id"]))
    series = [(), *combinations(keys[:_KEYS_TRIED], 1), *combinations(keys[:_KEYS_PAIRED], 2)]
    for each in fields:
        if each.kind == "number" and each.distinct > 2 and names.NEVER_COUNTERS.isdisjoint(each.words):
            each.is_counter = any(_only_grows(each, by) for by in series)


def _only_grows(number: Field, by: tuple[Field, ...]) -> bool:
    last: dict[str, float] = {}
    rises = falls = 0
    for row, value in zip(number.rows[:_STEPS_WATCHED], map(as_number, number.values), strict=False):
        if value is not None:
            key = repr([each.by_row.get(row) for each in by])
            rises, falls = rises + (value > last.get(key, value)), falls + (value < last.get(key, value))
            last[key] = value
            if falls > 10 + rises / 10:
                return False
    # A counter starts again now and then. A name such as `bytes` takes more to overrule.
    fewest = 10 if set(number.words).isdisjoint(names.MEASURES) or "total" in number.words else 50
    return rises >= fewest and falls <= rises / 25


def _is_time_object(value: dict[str, Any]) -> bool:
    return len(value) <= 2 and _is_usual_time(parse_time(value))


def _are_recent(moments: list[int]) -> bool:
    now = time.time_ns() // 1_000_000
    return all(now - 15 * _YEAR < moment < now + _YEAR for moment in moments)


def _is_usual_time(moment: int | None) -> bool:
    return moment is not None and moment in _YEARS_1973_TO_2100
