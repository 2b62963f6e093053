"""Remembers figures by a hash of the records that gave them. So a record that is rewritten or removed finds none."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVar

import msgspec

from ksketch.dashboard.changes import Change, changes_between
from ksketch.dashboard.figures import COUNT, Figure, Figures, figures_in
from ksketch.dashboard.one_metric import figures_of_one_metric
from ksketch.dashboard.points import Added, Point, add_up
from ksketch.job import Job

T = TypeVar("T")
_ENTRY_OVERHEAD = 200
_NOTHING = Figures({COUNT: Figure(0)})
_unpack_figures = msgspec.msgpack.Decoder(Figures).decode
_unpack_changes = msgspec.msgpack.Decoder(dict[str, Change]).decode


class FigureCache:
    """Its answers have the count, and the metrics that `labels` names."""

    def __init__(self, job: Job, limit: int) -> None:
        self._job, self._limit = job, limit
        self.size = 0
        self._packed: OrderedDict[int, bytes] = OrderedDict()
        self._lock = threading.Lock()

    def figures(self, name: str, labels: tuple[str, ...], point: Point) -> Figures:
        if not point.parts:
            return _NOTHING
        key = hash((name, labels, _contents(point)))
        return self._recall(key, _unpack_figures, lambda: self._figures(name, labels, point))

    def changes(self, name: str, labels: tuple[str, ...], before: Point, during: Point) -> dict[str, Change]:
        """Neither point may be empty."""

        def work_out() -> dict[str, Change]:
            return changes_between(self._add_up(name, labels, before), self._add_up(name, labels, during))

        return self._recall(hash((name, labels, _contents(before), _contents(during))), _unpack_changes, work_out)

    def _figures(self, name: str, labels: tuple[str, ...], point: Point) -> Figures:
        metrics = self._job.summaries[name].metrics
        if len(labels) == 1 and (figures := figures_of_one_metric(name, labels[0], metrics[labels[0]], point)):
            return figures
        return figures_in(self._add_up(name, labels, point))

    def _add_up(self, name: str, labels: tuple[str, ...], point: Point) -> Added:
        metrics = self._job.summaries[name].metrics
        return add_up({label: metrics[label] for label in labels}, point)

    def _recall(self, key: int, unpack: Callable[[bytes], T], work_out: Callable[[], T]) -> T:
        with self._lock:
            if packed := self._packed.get(key):
                self._packed.move_to_end(key)
                return unpack(packed)
        packed = msgspec.msgpack.encode(found := work_out())
        with self._lock:
            if key not in self._packed:
                self._packed[key] = packed
                self.size += _ENTRY_OVERHEAD + len(packed)
            while self.size > self._limit:
                self.size -= _ENTRY_OVERHEAD + len(self._packed.popitem(last=False)[1])
        return found


def _contents(point: Point) -> tuple[object, ...]:
    """Bytes keep their hash, so this costs little after the first time."""
    return point.parts, *point.whole, *point.live
