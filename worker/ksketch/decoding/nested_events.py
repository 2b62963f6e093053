"""Finds the events that `input.events` names, such as `batches[*].items[*]`."""

from typing import Any

from ksketch.core.paths import ABSENT, EACH, Nested, key_lookup, member_lookup, segments
from ksketch.decoding.workload import too_many_events
from ksketch.errors import BadRecordError

_Found = tuple[Nested | None, Any]
"""A value, after the object that holds it."""


class EventFinder:
    def __init__(self, path: str, most: int, with_parents: bool) -> None:
        # An array at the top or at the end is opened with or without its [*].
        first, *others = path.removeprefix(f"{EACH}.").removesuffix(EACH).split(EACH)
        self._parts = [".".join(("", *segments(first))), *others] if first else []
        self._most, self._with_parents = most, with_parents

    def __call__(self, document: Any) -> Any:
        """The events, if they are all objects."""
        found: list[_Found] = [(None, document)]
        for depth, part in enumerate(self._parts):
            elements = self._elements(found)
            found = [each for parent, value in elements if (each := _follow(parent, value, part))]
            if elements and not found:
                raise BadRecordError("the field that input.events names is missing")
            if depth:
                # Producers often write an empty inner array as null.
                found = [(parent, value) for parent, value in found if value is not None]
        if not self._with_parents and len(found) == 1:
            return found[0][1]
        return [
            Nested(value, parent) if self._with_parents and isinstance(value, dict) else value
            for parent, value in self._elements(found)
        ]

    def _elements(self, found: list[_Found]) -> list[_Found]:
        arrays = [(parent, value if isinstance(value, list) else [value]) for parent, value in found]
        if sum(len(array) for _, array in arrays) > self._most:
            raise too_many_events(self._most)
        return [(parent, element) for parent, array in arrays for element in array]


def _follow(parent: Nested | None, value: Any, part: str) -> _Found | None:
    if part.startswith("."):
        return _descend(parent, value, part[1:].split("."))
    inner = member_lookup(part)(value)
    return None if inner is ABSENT else (parent, inner)


def _descend(parent: Nested | None, value: Any, keys: list[str]) -> _Found | None:
    """As a look-up does, with the longest key first."""
    if not keys:
        return None if value is ABSENT else (parent, value)
    if isinstance(value, dict):
        holder = Nested(value, parent)
        for cut in range(len(keys), 0, -1):
            if found := _descend(holder, key_lookup(".".join(keys[:cut]))(value), keys[cut:]):
                return found
    return None
