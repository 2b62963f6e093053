"""Bounds the work that one record can cause. All of it is checked before any of its events is counted."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from ksketch.core.paths import EACH, PARENT, is_record_path, lookup
from ksketch.core.values import plain
from ksketch.decoding.record import Record
from ksketch.decoding.row import nests_deeper
from ksketch.errors import BadRecordError
from ksketch.job.input import Input
from ksketch.job.model import Limits

CHEAP_TO_DECODE = 100_000
"""So many objects take a few tens of megabytes."""
_STRUCTURE = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|([\[\]])|(?<=[\[,])\s*+(\{)', re.DOTALL)
_STARTS_AS_ARRAY = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\[")


def too_many_events(most: int) -> BadRecordError:
    return BadRecordError(f"more than {most:,} events: see limits.events")


def flood_check(options: Input, limits: Limits) -> Callable[[bytes], None] | None:
    """Refuses too many JSON events before they are decoded, which would take 25 times their size in memory."""
    if options.format != "json" or options.transform:
        return None
    most = max(limits.events, CHEAP_TO_DECODE)
    # How many arrays lead to an event. The last one need not be marked.
    arrays = options.events.removeprefix(EACH).removesuffix(EACH).count("[") + 1 if options.events else 0

    def check(payload: bytes) -> None:
        if len(payload) > most and payload.count(b"{") > most:
            deepest = arrays + bool(_STARTS_AS_ARRAY.match(payload))
            if deepest and _lists_more_objects(payload, most, deepest):
                raise too_many_events(limits.events)

    return check


def _lists_more_objects(payload: bytes, most: int, deepest: int) -> bool:
    """In the arrays of any one depth, down to the deepest."""
    depth, objects = 0, Counter[int]()
    for token in _STRUCTURE.finditer(payload):
        if token[1]:
            depth += 1 if token[1] == b"[" else -1
        elif token[2] and 0 < depth <= deepest:
            objects[depth] += 1
            if objects[depth] > most:
                return True
    return False


def most_repeated(limits: Limits) -> int:
    """Of the bytes that a record's events share, counted once for each event."""
    return max(limits.record_size, Limits().record_size)


def can_multiply(paths: Sequence[str]) -> bool:
    """Whether these paths can make the work for a record more than that for its events."""
    return any(EACH in path or path.startswith(PARENT) or is_record_path(path) for path in paths)


class Workload:
    def __init__(
        self,
        limits: Limits,
        paths: Sequence[str],
        record_field: Callable[[str], Callable[[Record], Any]],
    ) -> None:
        """`paths` are those that the job reads from each event."""
        self._limits = limits
        self._most_repeated = most_repeated(limits)
        self._of_record = [record_field(path) for path in paths if is_record_path(path)]
        self._of_parent = [lookup(path.partition(EACH)[0]) for path in paths if path.startswith(PARENT)]
        self._elements = [lookup(path) for path in paths if EACH in path and not is_record_path(path)]

    def check(self, events: list[Any], record: Record) -> None:
        most = self._limits.events
        if self._of_parent or (self._of_record and len(events) > 1):
            self._check_repeats(events, record)
        for find in self._elements:
            elements = 0
            for event in events:
                elements += len(find(event))
                if elements > most:
                    raise BadRecordError(f"more than {most:,} elements for a field with [*]: see limits.events")

    def _check_repeats(self, events: list[Any], record: Record) -> None:
        """What events share is in the record once, but is hashed, compared or parsed for each of them."""
        repeated = len(events) * sum(self._size(read(record)) or 0 for read in self._of_record)
        last_parent, size = None, 0
        for event in events if self._of_parent else ():
            if (parent := getattr(event, "parent", None)) is not last_parent:
                sizes = [self._size(find(event)) for find in self._of_parent]
                if None in sizes:
                    raise BadRecordError("nested too deeply: see limits.depth")
                last_parent, size = parent, sum(filter(None, sizes))
            repeated += size
            if repeated > self._most_repeated:
                break
        if repeated > self._most_repeated:
            raise BadRecordError(
                "larger than limits.record_size, with the fields that its events share counted for each"
            )

    def _size(self, value: Any) -> int | None:
        """None if it is nested too deeply."""
        if isinstance(value, str | bytes):
            return len(value)
        if not isinstance(value, dict | list | tuple):
            return 0
        return None if nests_deeper(value, self._limits.depth) else len(msgspec.json.encode(plain(value)))
