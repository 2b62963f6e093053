"""The merge stage of one worker: the partitions it owns, and what they share."""

from collections.abc import Iterable, Iterator

from ksketch.job import Job
from ksketch.stages.merge.partition import MergePartition
from ksketch.stages.merge.windows import Budget
from ksketch.stages.outputs import Layout, Write
from ksketch.wire.state import StateLog

# These bound the work in one commit, which must fit in the transaction timeout.
_CELLS_PER_COMMIT = 20_000
_BYTES_PER_COMMIT = 48 * 2**20
_CLOSINGS_PER_COMMIT = 10_000
_BYTES_PER_CLOSING_ROUND = 64 * 2**20
# Shares of the memory limit: where windows start to close early, and what that aims to leave.
_SHED_ABOVE, _SHED_TO = 0.8, 0.6


class MergeStage:
    def __init__(self, job: Job, layout: Layout, drafts: bool = True) -> None:
        """Without `drafts`, only final summaries are published."""
        self.partitions: dict[int, MergePartition] = {}
        self.budget = Budget(job.limits.merge_memory)
        self._job, self._layout, self._drafts = job, layout, drafts

    @property
    def changed(self) -> bool:
        return any(partition.changed or partition.behind for partition in self.partitions.values())

    @property
    def urgent(self) -> bool:
        """Whether a commit should not wait for its time."""
        return (
            self.budget.waiting_cells >= _CELLS_PER_COMMIT
            or self.budget.waiting_bytes >= min(_BYTES_PER_COMMIT, self.budget.memory_limit // 4)
            or any(partition.behind for partition in self.partitions.values())
        )

    def assign(self, index: int, log: StateLog) -> MergePartition:
        self.partitions[index] = MergePartition(self._job, self._layout, index, self.budget, log)
        return self.partitions[index]

    def release(self, indices: Iterable[int]) -> None:
        for index in indices:
            self.partitions.pop(index, None)
        self.budget.memory = sum(partition.memory for partition in self.partitions.values())

    def commit(self, finish: bool = False) -> Iterator[Write]:
        """What to write, made as it is read. `finish` closes every window, for input that has ended for good."""
        budget = self.budget
        budget.waiting_cells = budget.waiting_bytes = 0
        budget.closings_left = _CLOSINGS_PER_COMMIT
        pressed = budget.memory > budget.memory_limit * _SHED_ABOVE
        keep_share = budget.memory_limit * _SHED_TO / budget.memory if pressed else 1.0
        written = 0
        for partition in self.partitions.values():
            if partition.changed or partition.behind or pressed or finish:
                for write in partition.commit(keep_share, self._drafts, finish):
                    written += len(write.value or b"")
                    if written > _BYTES_PER_CLOSING_ROUND:
                        budget.closings_left = 0
                    yield write
