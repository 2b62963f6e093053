"""Tells when all workers together have published the input that was there at some moment."""

from collections.abc import Iterable

from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.resuming import require_finished
from ksketch.kafka.topics import Topics

_TIMEOUT = 1.0
_ASK_EVERY = 0.1


class StopCondition:
    def __init__(self, topics: Topics, connection: Connection, merged: bool) -> None:
        """Without `merged`, it holds as soon as the input is sketched."""
        self._topics, self._merged, self._clock = topics, merged, connection.clock
        self._sketch = Offsets(connection)
        self._merge = Offsets(connection, topics.job.merge_group)
        self._input_ends: dict[Partition, int] = {}
        self._partials_ends: dict[Partition, int] | None = None
        self._asked_at = 0.0

    def close(self) -> None:
        self._sketch.close()
        self._merge.close()

    def mark_input(self) -> None:
        self._input_ends = self._sketch.ends(all_partitions(self._topics.inputs), timeout=30)

    def mark_partials(self) -> dict[Partition, int]:
        partitions = all_partitions({self._topics.job.partials_topic: self._topics.layout.partitions})
        self._partials_ends = self._merge.ends(partitions, _TIMEOUT)
        return self._partials_ends

    def input_is_sketched(self) -> bool:
        if self._input_ends and self._clock.monotonic() - self._asked_at >= _ASK_EVERY:
            self._asked_at = self._clock.monotonic()
            self._input_ends = _not_reached(self._sketch, self._input_ends)
        return not self._input_ends

    def partials_are_merged(self, among: Iterable[int] | None = None) -> bool:
        """The first call marks their end. Partials are written before their commit, so none lies beyond it."""
        if not self._merged:
            return True
        ends = self.mark_partials() if self._partials_ends is None else self._partials_ends
        self._partials_ends = _not_reached(self._merge, ends)
        waiting = {index for _, index in self._partials_ends}
        return not waiting or (among is not None and waiting.isdisjoint(among))


def _not_reached(offsets: Offsets, ends: dict[Partition, int]) -> dict[Partition, int]:
    reached, committed = dict.fromkeys(ends, 0), offsets.committed(ends, _TIMEOUT)
    # With nothing to read, a run could be over before the sketch stage has a partition and finds this out.
    require_finished(committed)
    for partition, (offset, bookmark) in committed.items():
        reached[partition] = offset if bookmark is None or bookmark.drafted is None else bookmark.drafted
    return {partition: end for partition, end in ends.items() if reached[partition] < end}
