"""The newest revision of every part, held as published, within a memory limit."""

import threading
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import msgspec

from ksketch.job import Job
from ksketch.job.window import ALL_TIME, Span
from ksketch.subscriber.records import Heading, TimeWindow

OVERFLOW = "overflow"
_RECORD_OVERHEAD = 400


class _Key(msgspec.Struct):
    summary: str
    window: TimeWindow | None
    group: dict[str, Any]
    overflow: bool
    part: int


def _group_id(group: dict[str, Any], overflow: bool) -> str:
    return OVERFLOW if overflow else msgspec.json.encode(group).decode()


@dataclass
class StoredWindow:
    groups: dict[str, dict[int, tuple[int, bytes]]] = field(default_factory=dict)
    """By the group's JSON and then by part: the count and the record."""
    final: bool = False
    size: int = 0
    changes: int = 0
    rolled_up: tuple[int, bytes] = (-1, b"")
    """All groups as one record, and `changes` when that was made."""


class Store:
    """Past its limit it forgets the oldest windows. Take `lock` to read `windows`."""

    def __init__(self, job: Job, limit: int) -> None:
        self.lock = threading.Lock()
        self.windows: dict[str, dict[Span, StoredWindow]] = {name: {} for name in job.summaries}
        self.forgotten_through: dict[str, int] = {}
        self._job, self._limit, self._size = job, limit, 0

    def add(self, heading: Heading, value: bytes) -> None:
        name, span = heading.summary, heading.span
        if heading.job != self._job.name or name not in self.windows:
            return
        if span != ALL_TIME and name in self.forgotten_through and span[1] <= self.forgotten_through[name]:
            return
        group = _group_id(heading.group, heading.overflow)
        with self.lock:
            window = self.windows[name].setdefault(span, StoredWindow())
            parts = window.groups.setdefault(group, {})
            growth = len(value) - (len(parts[heading.part][1]) if heading.part in parts else -_RECORD_OVERHEAD)
            parts[heading.part] = (heading.count, value)
            window.final |= heading.final and not heading.late
            window.size, window.changes, self._size = window.size + growth, window.changes + 1, self._size + growth
            if self._size > self._limit:
                self._forget_oldest()

    def remove(self, key: bytes) -> None:
        """For a tombstone."""
        with suppress(msgspec.DecodeError, KeyError), self.lock:
            named = msgspec.json.decode(key, type=_Key)
            span = named.window.span if named.window else ALL_TIME
            window = self.windows[named.summary][span]
            group = _group_id(named.group, named.overflow)
            del window.groups[group][named.part]
            window.changes += 1
            if not window.groups[group]:
                del window.groups[group]
            if not window.groups:
                self._size -= self.windows[named.summary].pop(span).size

    def group_counts(self, name: str) -> Counter[str]:
        counts: Counter[str] = Counter()
        with self.lock:
            for window in self.windows[name].values():
                for group, parts in window.groups.items():
                    counts[group] += sum(count for count, _ in parts.values())
        return counts

    def _forget_oldest(self) -> None:
        """Each summary keeps its newest window."""
        old = [(span[1], name, span) for name, windows in self.windows.items() for span in sorted(windows)[:-1]]
        for end, name, span in sorted(old):
            if self._size <= 0.9 * self._limit:
                break
            self._size -= self.windows[name].pop(span).size
            self.forgotten_through[name] = end
