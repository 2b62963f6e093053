"""Reads from Kafka what the store does not hold, and remembers it rolled up, within a memory limit."""

import sys
import threading
import time
from bisect import bisect_left
from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec

from ksketch.dashboard.store import group_id
from ksketch.dashboard.timeline import MOST_POINTS
from ksketch.errors import ClusterError
from ksketch.job import Job
from ksketch.job.window import Span
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import StoppedError, explained
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.subscriber.catalog import Catalog
from ksketch.subscriber.plan import Piece
from ksketch.subscriber.reading import ReplacedError, read_parts
from ksketch.subscriber.records import CountsRecord
from ksketch.subscriber.rollup import Rollup
from ksketch.wire.summary_key import part_in

T = TypeVar("T")
_REFRESH_SECONDS = 5.0
_MOST_CHANGES = 10_000
_SUM_OVERHEAD, _GROUP_OVERHEAD = 1000, 100
_FEWEST_GROUPS = 1000


@dataclass
class Sum:
    """Of one piece, for one group or for all."""

    record: bytes = b""
    """Empty if the piece has nothing."""
    lacks_sketches: bool = False
    groups: Counter[str] = field(default_factory=Counter)
    groups_are_cut: bool = False
    overflowed: set[Span] = field(default_factory=set)
    """Folded windows in which the group may be part of the overflow."""

    @property
    def size(self) -> int:
        return _SUM_OVERHEAD + len(self.record) + sum(_GROUP_OVERHEAD + len(group) for group in self.groups)


class Archive:
    """It connects when it is first asked."""

    def __init__(self, job: Job, limit: int) -> None:
        self._job, self._limit = job, limit
        self.size = 0
        self._most_groups = max(_FEWEST_GROUPS, limit // (2 * MOST_POINTS * _GROUP_OVERHEAD))
        self._sums: OrderedDict[tuple[str, str, Piece], Sum] = OrderedDict()
        """By summary, group and piece. The least recently used comes first."""
        self._catalog: Catalog | None = None
        self._refreshed_at, self._is_fresh = -_REFRESH_SECONDS, False
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._changes: set[tuple[str, str, int]] | None = set()
        """None stands for too many to list."""
        self._changes_lock = threading.Lock()

    def close(self) -> None:
        self._stopping.set()
        with self._lock:
            if self._catalog:
                self._catalog.close()

    def note_change(self, topic: str, name: str, start: int) -> None:
        """Call it, from any thread, for each new record of a window."""
        with self._changes_lock:
            if self._changes is not None:
                self._changes.add((topic, name, start))
                if len(self._changes) > _MOST_CHANGES:
                    self._changes = None

    def answer(self, question: Callable[[Catalog | None], T]) -> T:
        """Only `question` may call `sums`. It is asked again whenever the catalog turns out to be too old."""
        with self._lock, explained(Connection.of(self._job)):
            # Changes are dropped before the catalog is read, so that none is missed in between.
            self._drop_changed()
            self._is_fresh = False
            must_refresh = bool(self._job.index_topic) and time.monotonic() - self._refreshed_at > _REFRESH_SECONDS
            while not self._stopping.is_set():
                try:
                    if must_refresh:
                        self._refresh()
                    return question(self._catalog)
                except ReplacedError:
                    must_refresh = False
                except (OffsetsGoneError, StoppedError):
                    must_refresh = True
        raise ClusterError("The dashboard is stopping.")

    def sums(self, name: str, group: str, pieces: list[Piece]) -> dict[Piece, Sum]:
        """`group` is empty for all. The pieces must not overlap."""
        found = {piece: self._sums[name, group, piece] for piece in pieces if (name, group, piece) in self._sums}
        if unread := [piece for piece in pieces if piece not in found]:
            if self._catalog is None or not self._is_fresh:
                raise OffsetsGoneError
            found |= self._read(self._catalog, name, group, unread)
        for piece, each in found.items():
            self.size += 0 if (name, group, piece) in self._sums else each.size
            self._sums[name, group, piece] = each
            self._sums.move_to_end((name, group, piece))
        while self.size > self._limit:
            self.size -= self._sums.popitem(last=False)[1].size
        return found

    def _refresh(self) -> None:
        self._catalog = self._catalog or Catalog(self._job, self._stopping)
        self._catalog.refresh()
        self._refreshed_at, self._is_fresh = time.monotonic(), True

    def _drop_changed(self) -> None:
        with self._changes_lock:
            changes, self._changes = self._changes, set()
        starts: dict[tuple[str, str], list[int]] = {}
        for topic, name, start in sorted(changes or ()):
            starts.setdefault((topic, name), []).append(start)
        for key in list(self._sums):
            name, _, piece = key
            changed = starts.get((piece.topic, name), [])
            if changes is None or bisect_left(changed, piece.start) < bisect_left(changed, piece.end):
                self.size -= self._sums.pop(key).size

    def _read(self, catalog: Catalog, name: str, group: str, pieces: list[Piece]) -> dict[Piece, Sum]:
        def is_wanted(key: bytes) -> bool:
            part = part_in(key)
            return part is not None and (part.overflow or group_id(part.group, False) == group)

        # By identity, because hashing a piece for each record would be slow.
        sums = {id(piece): (Sum(), Rollup(self._job.summaries[name].metrics, {})) for piece in pieces}
        filled: set[int] = set()
        for piece, record in read_parts(catalog, name, pieces, is_wanted if group else None):
            total, rollup = sums[id(piece)]
            if group and piece.fold and record.overflow:
                total.overflowed.add(record.span)
            if not group:
                self._count_group(total, record)
            if not group or group == group_id(record.group, record.overflow):
                rollup.add(record)
                filled.add(id(piece))
        for total, rollup in map(sums.__getitem__, filled):
            total.record, total.lacks_sketches = msgspec.json.encode(rollup.record()), rollup.without_sketch > 0
        return {piece: sums[id(piece)][0] for piece in pieces}

    def _count_group(self, total: Sum, record: CountsRecord) -> None:
        total.groups[sys.intern(group_id(record.group, record.overflow))] += record.count
        if len(total.groups) > self._most_groups:
            total.groups, total.groups_are_cut = Counter(dict(total.groups.most_common(self._most_groups // 2))), True
