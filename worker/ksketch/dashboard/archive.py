"""Reads from Kafka what the store does not hold, and remembers it rolled up, within a memory limit."""

import threading
import time
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from ksketch.dashboard.sums import Counts, GroupSums, Sum, read_counts, read_group_sums, read_sums
from ksketch.dashboard.timeline import MOST_POINTS
from ksketch.errors import ClusterError
from ksketch.job import Job
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import StoppedError, explained
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.subscriber.catalog import Catalog
from ksketch.subscriber.plan import Piece
from ksketch.subscriber.reading import ReplacedError

T = TypeVar("T")
_REFRESH_SECONDS = 5.0
_MOST_CHANGES = 10_000
_BYTES_TO_COUNT_A_GROUP = 40
_FEWEST_GROUPS = 1000


class Archive:
    """It connects when it is first asked."""

    def __init__(self, job: Job, limit: int) -> None:
        self._job, self._limit = job, limit
        self.size = 0
        self._most_groups = max(_FEWEST_GROUPS, limit // (MOST_POINTS * _BYTES_TO_COUNT_A_GROUP))
        self._sums: OrderedDict[tuple[str, Hashable, Piece], Sum | Counts | GroupSums] = OrderedDict()
        """By summary, what they are of, and piece. The least recently used comes first."""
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
        """Only `question` may call the methods below. It is asked again if the catalog turns out to be too old."""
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

    def sums(self, name: str, groups: Sequence[str], pieces: list[Piece]) -> dict[tuple[str, Piece], Sum]:
        """Of each of these groups. A lone empty one stands for all together. The pieces must not overlap."""
        found = {(group, piece): self._recall(name, group, piece) for group in groups for piece in pieces}
        if unread := [key for key, each in found.items() if each is None]:
            lacking, times = {group for group, _ in unread}, list({piece for _, piece in unread})
            read = read_sums(self._fresh_catalog(), name, lacking, times)
            found |= {key: self._remember(name, *key, read[key]) for key in unread}
        return found

    def counts(self, name: str, pieces: list[Piece]) -> dict[Piece, Counts]:
        return self._of_every_group(name, Counts, pieces, read_counts, self._most_groups)

    def group_sums(self, name: str, metrics: tuple[str, ...], pieces: list[Piece]) -> dict[Piece, GroupSums]:
        return self._of_every_group(name, metrics, pieces, read_group_sums, metrics)

    def _of_every_group(
        self, name: str, subject: Hashable, pieces: list[Piece], read: Callable[..., dict[Piece, T]], option: Any
    ) -> dict[Piece, T]:
        found = {piece: self._recall(name, subject, piece) for piece in pieces}
        if unread := [piece for piece, each in found.items() if each is None]:
            for piece, each in read(self._fresh_catalog(), name, unread, option).items():
                found[piece] = self._remember(name, subject, piece, each)
        return found

    def _recall(self, name: str, subject: Hashable, piece: Piece) -> Any:
        key = (name, subject, piece)
        if (found := self._sums.get(key)) is not None:
            self._sums.move_to_end(key)
        return found

    def _remember(self, name: str, subject: Hashable, piece: Piece, found: Any) -> Any:
        self._sums[name, subject, piece] = found
        self.size += found.size
        while self.size > self._limit:
            self.size -= self._sums.popitem(last=False)[1].size
        return found

    def _fresh_catalog(self) -> Catalog:
        if self._catalog is None or not self._is_fresh:
            raise OffsetsGoneError
        return self._catalog

    def _refresh(self) -> None:
        self._catalog = self._catalog or Catalog(self._job, self._stopping)
        self._catalog.refresh()
        self._refreshed_at, self._is_fresh = time.monotonic(), True

    def _drop_changed(self) -> None:
        with self._changes_lock:
            changes, self._changes = self._changes, set()
        if changes == set():
            return
        starts: dict[tuple[str, str], list[int]] = {}
        for topic, name, start in sorted(changes or ()):
            starts.setdefault((topic, name), []).append(start)
        for key in list(self._sums):
            name, _, piece = key
            changed = starts.get((piece.topic, name), [])
            if changes is None or bisect_left(changed, piece.start) < bisect_left(changed, piece.end):
                self.size -= self._sums.pop(key).size
