"""Which cells get a live draft. Their bytes follow the input's, however many groups there are."""

import heapq
import math
from collections.abc import Iterator
from operator import itemgetter

from ksketch.stages.merge.partition import MergePartition
from ksketch.stages.outputs import Write

INPUT_SHARE = 0.05
"""Live drafts may take this share of the input's bytes."""

FLOOR = 400
"""However little input there is, a worker may publish this many in each `output.every`."""

COMPRESSION = 10
"""About what zstd makes of a batch of drafts."""

_MOST_PER_COMMIT = 5000


class LiveDrafts:
    def __init__(self, every: int, partitions: int) -> None:
        self._every, self._partitions = every, partitions
        self._published_at: int | None = None

    def allowance(self, partitions: list[MergePartition]) -> float:
        """In bytes before compression. A backlog earns none: its drafts are out of date as they are written."""
        input_bytes = sum(each.input_bytes for each in partitions if not each.backlog) / self._partitions
        return input_bytes * INPUT_SHARE * COMPRESSION

    def publish(self, partitions: list[MergePartition], allowance: float, now: int) -> Iterator[Write]:
        """The cells with the most events since their last live draft go first. The others gather more meanwhile."""
        elapsed = self._every if self._published_at is None else now - self._published_at
        floor, self._published_at = FLOOR * min(1, elapsed / self._every), now
        unshown = ((events, each, name, cell) for each in partitions for events, name, cell in each.unshown())
        most = _MOST_PER_COMMIT if allowance > 0 else math.ceil(floor)
        for count, (_, partition, name, cell) in enumerate(heapq.nlargest(most, unshown, itemgetter(0))):
            if count >= floor and allowance <= 0:
                return
            for write in partition.live_draft(name, cell):
                allowance -= len(write.key or b"") + len(write.value or b"")
                yield write
