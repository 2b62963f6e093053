"""What each field of a sample of events holds."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ksketch.core.values import as_number
from ksketch.decoding.decoder import Event
from ksketch.decoding.timestamps import parse_time

_TIME_WORDS = {"ts", "time", "timestamp", "date", "datetime", "at", "created", "epoch"}
_YEARS_1990_TO_2100 = range(631_152_000_000, 4_102_444_800_000)
_SENSITIVE = {"password", "secret", "token", "authorization", "cookie", "key"}
_DEEPEST = 5


@dataclass
class Field:
    path: str
    values: list[Any]
    """Those that are not null."""
    share: float

    @cached_property
    def words(self) -> list[str]:
        """Of the name, however it is cased or punctuated."""
        return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", self.path)] or [""]

    @property
    def sensitive(self) -> bool:
        return not _SENSITIVE.isdisjoint(self.words)

    @cached_property
    def distinct(self) -> int:
        return len(set(map(repr, self.values)))

    @cached_property
    def times(self) -> list[int]:
        return [moment for moment in map(parse_time, self.values) if moment and moment in _YEARS_1990_TO_2100]

    @cached_property
    def kind(self) -> str:
        """time, number, boolean, array or text: what nine in ten of the values are."""
        enough = 0.9 * len(self.values)
        numeric = sum(as_number(value) is not None for value in self.values) >= enough
        if (not numeric or _TIME_WORDS.intersection(self.words)) and len(self.times) >= enough:
            return "time"
        for kind, python_type in (("boolean", bool), ("array", list)):
            if sum(isinstance(value, python_type) for value in self.values) >= enough:
                return kind
        return "number" if numeric else "text"


def profile(events: list[Event]) -> list[Field]:
    values = defaultdict(list)
    for event in events:
        for path, value in _leaves(event, "", _DEEPEST):
            values[path].append(value)
    return [Field(path, found, min(1, len(found) / len(events))) for path, found in values.items()]


def _leaves(event: Event, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for key, value in event.items():
        path = f"{prefix}{key}" if prefix or not key.startswith("$") else f"${key}"
        if isinstance(value, dict):
            yield from _leaves(value, f"{path}.", depth - 1) if depth else ()
        elif value is not None and path.strip() and path.count(".") < 20:
            yield path, value
