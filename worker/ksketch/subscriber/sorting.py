"""Sorts the rows of an answer by some of their columns."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, TypeVar

import msgspec

from ksketch.core.options import did_you_mean
from ksketch.errors import UsageError
from ksketch.subscriber.rows import Columns

T = TypeVar("T")


class Sorting:
    """Figures go from the highest down, and times and groups up. `:asc` or `:desc` after a name says otherwise."""

    def __init__(self, columns: Columns, names: Sequence[str]) -> None:
        self._keys: list[tuple[int, bool, bool]] = []
        for given in names:
            name, _, direction = given.rpartition(":")
            if given in columns.names or direction not in ("asc", "desc"):
                name, direction = given, "asc" if given in columns.times + columns.groups else "desc"
            if name not in columns.names:
                plain = [each for each in columns.names if not each.endswith((".lower", ".upper"))]
                hint = did_you_mean(name, plain) or f" Choose from {', '.join(plain)}."
                raise UsageError(f"--sort: the answer has no column {name!r}.{hint}")
            self._keys.append((columns.names.index(name), direction == "desc", name in columns.times))

    def sort(self, rows: list[tuple[list[Any], T]]) -> None:
        """Each row is its values, and anything else. Nulls come last, and ties stay in their order."""
        for index, descending, is_time in reversed(self._keys):
            present = [row for row in rows if row[0][index] is not None]
            present.sort(key=lambda row: _place(row[0][index], is_time), reverse=descending)
            rows[:] = present + [row for row in rows if row[0][index] is None]


def _place(value: Any, is_time: bool) -> tuple[int, Any]:
    if is_time:
        return 0, datetime.fromisoformat(value)
    if isinstance(value, int | float):
        return 0, value
    return (1, value) if isinstance(value, str) else (2, msgspec.json.encode(value))
