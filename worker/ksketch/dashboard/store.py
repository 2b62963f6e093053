"""The newest revision of every part of the newest windows, held as published, within a memory limit."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import msgspec

from ksketch.core.spans import outline
from ksketch.job import Job
from ksketch.job.window import ALL_TIME, Span
from ksketch.subscriber.records import Heading
from ksketch.wire.state import NEVER
from ksketch.wire.summary_key import part_in, window_in

OVERFLOW = "overflow"
_RECORD_OVERHEAD = 400
_MOST_STRETCHES = 16


def group_id(group: dict[str, Any], overflow: bool) -> str:
    return OVERFLOW if overflow else msgspec.json.encode(group).decode()


class Part(msgspec.Struct, frozen=True, gc=False):
    count: int = 0
    """Of the newer of the two records."""
    whole: bytes = b""
    whole_count: int = 0
    whole_revision: int = 0
    final: bool = False
    late: bool = False
    live: bytes = b""
    """A live draft that is newer than the whole record."""
    live_revision: int = 0

    @property
    def size(self) -> int:
        return len(self.whole) + len(self.live) + _RECORD_OVERHEAD

    def updated(self, heading: Heading, value: bytes, live: bool) -> "Part":
        count, revision = heading.count, heading.revision
        if live and (self.final or revision <= self.whole_revision):
            return self
        if live:
            return msgspec.structs.replace(self, count=count, live=value, live_revision=revision)
        if heading.final or revision >= self.live_revision:
            return Part(count, value, count, revision, heading.final, heading.late)
        return msgspec.structs.replace(self, whole=value, whole_count=count, whole_revision=revision, final=False)


@dataclass
class StoredWindow:
    groups: dict[str, dict[int, Part]] = field(default_factory=dict)
    """By the group's JSON and then by part."""
    final: bool = False
    size: int = 0
    changes: int = 0
    """To its whole records."""
    rolled_up: tuple[int, bytes] = (-1, b"")
    """All groups as one record, and `changes` when that was made."""
    rolling_up: threading.Lock = field(default_factory=threading.Lock)


class Store:
    """Past its limit it forgets the oldest windows. Take `lock` to read `windows` and `held_from`."""

    def __init__(self, job: Job, limit: int) -> None:
        self.lock = threading.Lock()
        self.windows: dict[str, dict[Span, StoredWindow]] = {name: {} for name in job.summaries}
        self.held_from = dict.fromkeys(job.summaries, NEVER)
        """By summary. It has the windows that start from this time on."""
        self.seen: dict[str, list[Span]] = {name: [] for name in job.summaries}
        """By summary, an outline of the starts of all windows that it was given."""
        self.size = 0
        self._job, self._limit, self._nothing_expired = job, limit, True

    def start_from(self, held_from: Mapping[str, int], nothing_expired: bool) -> None:
        self.held_from, self._nothing_expired = dict(held_from), nothing_expired

    def has_all(self, name: str) -> bool:
        """Whether it has every window that was ever published, whatever has expired since."""
        return self._nothing_expired and self.held_from[name] == NEVER

    def add(self, heading: Heading, value: bytes, live: bool = False) -> None:
        name, span = heading.summary, heading.span
        if heading.job != self._job.name or name not in self.windows:
            return
        group = group_id(heading.group, heading.overflow)
        with self.lock:
            if span not in self.windows[name]:
                self.seen[name] = outline(
                    [*self.seen[name], (span[0], span[0] + 1)], _MOST_STRETCHES, span[1] - span[0]
                )
            if span != ALL_TIME and span[0] < self.held_from[name]:
                return
            window = self.windows[name].setdefault(span, StoredWindow())
            parts = window.groups.setdefault(group, {})
            known = parts.get(heading.part)
            parts[heading.part] = part = (known or Part()).updated(heading, value, live)
            window.final |= heading.final and not heading.late
            window.changes += not live
            self._grow(window, part.size - (known.size if known else 0))

    def keep_rolled_up(self, name: str, span: Span, changes: int, value: bytes) -> None:
        with self.lock:
            if window := self.windows[name].get(span):
                growth, window.rolled_up = len(value) - len(window.rolled_up[1]), (changes, value)
                self._grow(window, growth)

    def remove(self, key: bytes) -> None:
        """For a part that is gone from every partition."""
        named, part = window_in(key), part_in(key)
        if named is None or part is None or named.job != self._job.name:
            return
        with suppress(KeyError), self.lock:
            window, group = self.windows[named.summary][named.span], group_id(part.group, part.overflow)
            self._grow(window, -window.groups[group].pop(part.part).size)
            window.changes += 1
            if not window.groups[group]:
                del window.groups[group]
            left = (each for parts in window.groups.values() for each in parts.values())
            window.final = window.final and any(each.final and not each.late for each in left)
            if not window.groups:
                self.size -= self.windows[named.summary].pop(named.span).size

    def _grow(self, window: StoredWindow, growth: int) -> None:
        window.size, self.size = window.size + growth, self.size + growth
        if growth > 0 and self.size > self._limit:
            self._forget_oldest()

    def _forget_oldest(self) -> None:
        """Each summary keeps its newest window."""
        old = [(span[1], name, span) for name, windows in self.windows.items() for span in sorted(windows)[:-1]]
        for _, name, span in sorted(old):
            if self.size <= 0.9 * self._limit:
                break
            self.size -= self.windows[name].pop(span).size
            self.held_from[name] = span[0] + 1
