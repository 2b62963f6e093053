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

_CHEAP_TO_DECODE = 100_000
"""So many objects take a few tens of megabytes."""
_STRUCTURE = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|([\[\]])|(?<=[\[,])\s*+(\{)', re.DOTALL)
_STARTS_AS_ARRAY = re.compile(rb"(?:\xef\xbb\xbf)?\s*+\[")


def too_many_events(most: int) -> BadRecordError:
    return BadRecordError(f"more than {most:,} events: see limits.events")


class Workload:
    def __init__(
        self,
        options: Input,
        limits: Limits,
        paths: Sequence[str],
        record_field: Callable[[str], Callable[[Record], Any]],
    ) -> None:
        """`paths` are those that the job reads from each event."""
        self._limits = limits
        self._most_objects = max(limits.events, _CHEAP_TO_DECODE)
        self._counts_objects = options.format == "json" and not options.transform
        # How many arrays lead to an event. The last one need not be marked.
        self._arrays = options.events.removeprefix(EACH).removesuffix(EACH).count("[") + 1 if options.events else 0
        self._most_repeated = max(limits.record_size, Limits().record_size)
        self._of_record = [record_field(path) for path in paths if is_record_path(path)]
        self._of_parent = [lookup(path.partition(EACH)[0]) for path in paths if path.startswith(PARENT)]
        self._elements = [lookup(path) for path in paths if EACH in path and not is_record_path(path)]

    def check_payload(self, payload: bytes) -> None:
        """Refuses a flood of JSON events before it is decoded, which would take 25 times its size in memory."""
        most = self._most_objects
        if len(payload) < most or not self._counts_objects or payload.count(b"{") <= most:
            return
        deepest = self._arrays + bool(_STARTS_AS_ARRAY.match(payload))
        depth, objects = 0, Counter[int]()
        for token in _STRUCTURE.finditer(payload) if deepest else ():
            if token[1]:
                depth += 1 if token[1] == b"[" else -1
            elif token[2] and depth <= deepest:
                objects[depth] += 1
                if objects[depth] > most:
                    raise too_many_events(self._limits.events)

    def check(self, events: list[Any], record: Record) -> None:
        most = self._limits.events
        if len(events) > 1 and (self._of_record or self._of_parent):
            self._check_repeats(events, record)
        for find in self._elements:
            elements = 0
            for event in events:
                elements += len(find(event))
                if elements > most:
                    raise BadRecordError(f"more than {most:,} elements for a field with [*]: see limits.events")

    def _check_repeats(self, events: list[Any], record: Record) -> None:
        """What events share is in the record once, but is hashed, compared or parsed for each of them."""
        repeated = len(events) * sum(self._size(read(record)) for read in self._of_record)
        last_parent, size = None, 0
        for event in events if self._of_parent else ():
            if (parent := getattr(event, "parent", None)) is not last_parent:
                last_parent, size = parent, sum(self._size(find(event)) for find in self._of_parent)
            repeated += size
            if repeated > self._most_repeated:
                break
        if repeated > self._most_repeated:
            raise BadRecordError(
                "larger than limits.record_size, with the fields that its events share counted for each"
            )

    def _size(self, value: Any) -> int:
        if isinstance(value, str | bytes):
            return len(value)
        if not isinstance(value, dict | list | tuple) or nests_deeper(value, self._limits.depth):
            return 0
        return len(msgspec.json.encode(plain(value)))
