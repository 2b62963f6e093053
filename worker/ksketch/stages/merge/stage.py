"""The merge stage of one worker: the partitions it owns, and what they share."""

from collections.abc import Iterable, Iterator

from ksketch.job import Job
from ksketch.stages.merge.partition import MergePartition
from ksketch.stages.merge.windows import Budget
from ksketch.stages.outputs import Layout, Write
from ksketch.stages.policy import MOST_MERGE_CELLS, Load
from ksketch.wire.state import StateLog

# These bound the work in one commit, which should fit well within the transaction timeout.
_CLOSINGS_PER_COMMIT = 10_000
_BYTES_PER_CLOSING_ROUND = 128 * 2**20
_WAITING_BYTES = 24 * 2**20
# Shares of the memory limit: where windows start to close early, and what that aims to leave.
_SHED_ABOVE, _SHED_TO = 0.8, 0.6


class MergeStage:
    def __init__(self, job: Job, layout: Layout, drafts: bool = True) -> None:
        """Without `drafts`, only final summaries are published."""
        self.partitions: dict[int, MergePartition] = {}
        self.budget = Budget(job.limits.merge_memory)
        self._job, self._layout, self._drafts = job, layout, drafts
        self._rest_of_round: list[int] = []
        self._memory_is_full = False

    def load(self) -> Load:
        partitions = self.partitions.values()
        cells = [partition.changed_cells for partition in partitions]
        backlog = any(partition.backlog for partition in partitions)
        return Load(
            changed=any(partition.changed or partition.has_leftover for partition in partitions),
            cells=sum(cells),
            cells_at_once=max(cells, default=0),
            memory_is_full=self._memory_is_full,
            leftover=any(index in self._rest_of_round or each.has_leftover for index, each in self.partitions.items()),
            backlog=backlog,
            window_is_due=backlog and any(partition.has_window_due for partition in partitions),
        )

    def assign(self, index: int, log: StateLog) -> MergePartition:
        self.partitions[index] = MergePartition(self._job, self._layout, index, self.budget, log)
        return self.partitions[index]

    def release(self, indices: Iterable[int]) -> None:
        """Partitions are independent, so what these have not committed is simply dropped."""
        for index in indices:
            self.partitions.pop(index, None)
        self.budget.memory = sum(partition.memory for partition in self.partitions.values())

    def add(self, index: int, offset: int, value: bytes | None) -> None:
        """Takes a record of the partials topic."""
        budget, before = self.budget, self.budget.memory
        self.partitions[index].add(offset, value)
        every = [windows for partition in self.partitions.values() for windows in partition.summaries.values()]
        room = min(_WAITING_BYTES, budget.memory_limit // 8)
        if sum(windows.waiting_bytes for windows in every) >= room:
            for windows in every:
                windows.condense()
            # Only a commit frees late parts.
            self._memory_is_full |= sum(windows.waiting_bytes for windows in every) >= room // 2
        self._memory_is_full |= before <= budget.memory_limit * _SHED_ABOVE < budget.memory

    def next_to_commit(self) -> list[int]:
        """The partitions that the next commit covers: as many as fit, starting with any that the last left out."""
        chosen: list[int] = []
        cells = 0
        for index in sorted(self.partitions, key=lambda index: index not in self._rest_of_round):
            partition = self.partitions[index]
            cells += partition.changed_cells
            if (partition.changed or partition.has_leftover) and (cells <= MOST_MERGE_CELLS or not chosen):
                chosen.append(index)
        return chosen

    def commit(self, finish: bool = False) -> Iterator[Write]:
        """What to write, made as it is read. `finish` closes every window, for input that has ended for good."""
        budget, chosen = self.budget, self.next_to_commit()
        # Each round of commits covers a partition once, however much arrives meanwhile.
        this_round = [index for index in self._rest_of_round if index in self.partitions] or self.partitions
        self._rest_of_round = [index for index in this_round if index not in chosen and self.partitions[index].changed]
        self._memory_is_full, budget.closings_left = False, _CLOSINGS_PER_COMMIT
        pressed = budget.memory > budget.memory_limit * _SHED_ABOVE
        keep_share = budget.memory_limit * _SHED_TO / budget.memory if pressed else 1.0
        written = 0
        for index in chosen:
            for write in self.partitions[index].commit(keep_share, self._drafts, finish):
                written += len(write.value or b"")
                if written > _BYTES_PER_CLOSING_ROUND:
                    budget.closings_left = 0
                yield write
