"""The merge stage of one worker: the partitions it owns, and what they share."""

from collections.abc import Iterable, Iterator

from ksketch.job import Job
from ksketch.stages.merge.budget import Budget
from ksketch.stages.merge.live import LiveDrafts
from ksketch.stages.merge.partition import MergePartition
from ksketch.stages.outputs import Layout, Write
from ksketch.stages.policy import MOST_MERGE_BYTES, MOST_MERGE_CELLS, MOST_MERGE_WORK, Load
from ksketch.wire.state import StateLog

# A replay is quick because it merges nothing, so its partials may take this share of the memory limit.
_REPLAY_SHARE = 0.5
# Past this share of the room for partials, a backlog's due windows close at once. Condensing them would be wasted.
_WORTH_A_COMMIT = 0.25


class MergeStage:
    """It has no clock: it is told the time, in epoch milliseconds."""

    def __init__(self, job: Job, layout: Layout, finals_only: bool = False) -> None:
        """With `finals_only` it publishes no drafts and no folds."""
        self.partitions: dict[int, MergePartition] = {}
        self.budget = Budget(job.limits.merge_memory)
        self.flushing = False
        """Set to publish a draft of everything that has changed, for a run that is ending."""
        self.ending = False
        """Set when such a flush is about to come."""
        self._job, self._layout, self._finals_only = job, layout, finals_only
        self._live = LiveDrafts(job.output.every, layout.partitions)
        self._rest_of_round: list[int] = []
        self._needs_room = False

    def load(self, now: int) -> Load:
        partitions = self.partitions.values()
        cells = [partition.changed_cells for partition in partitions]
        backlog = any(partition.backlog for partition in partitions)
        leftover = any(index in self.partitions for index in self._rest_of_round)
        return Load(
            changed=leftover or any(partition.has_work(now, self.flushing) for partition in partitions),
            cells=sum(cells),
            cells_at_once=max(cells, default=0),
            memory_is_full=self._needs_room,
            leftover=leftover,
            heartbeat=any(partition.has_unshown for partition in partitions),
            backlog=backlog,
            window_is_due=backlog and any(partition.has_window_due for partition in partitions),
        )

    def assign(self, index: int, log: StateLog, now: int) -> MergePartition:
        partition = MergePartition(self._job, self._layout, index, self.budget, log, now, self._finals_only)
        self.partitions[index] = partition
        return partition

    def hand_over(self, indices: Iterable[int]) -> None:
        """From now on these partitions, and no others, store every cell that changes."""
        leaving = set(indices)
        for index, partition in self.partitions.items():
            partition.leaving = index in leaving

    def release(self, indices: Iterable[int]) -> None:
        """Partitions are independent, so what these have not committed is simply dropped."""
        for index in self.partitions.keys() & indices:
            self.partitions.pop(index).discard()
        self._rest_of_round = [index for index in self._rest_of_round if index in self.partitions]

    def add(self, index: int, offset: int, value: bytes | None, now: int) -> None:
        """Takes a record of the partials topic."""
        budget, partition = self.budget, self.partitions[index]
        was_shedding, was_waiting = budget.must_shed, budget.waiting_bytes
        room = budget.memory_limit * _REPLAY_SHARE if partition.replaying else budget.waiting_limit
        partition.add(offset, value, now)
        if budget.waiting_bytes >= room:
            # What a replay left waiting is worked off a little with each record, so that no step takes long.
            self._condense_to(max(room / 2, was_waiting - room / 2))
        if partition.backlog and budget.waiting_bytes >= room * _WORTH_A_COMMIT:
            self._needs_room |= partition.has_window_due
        # Only a commit frees late parts, or closes windows early.
        self._needs_room |= budget.late_bytes >= budget.waiting_limit / 2 or (budget.must_shed and not was_shedding)

    def next_to_commit(self, now: int) -> list[int]:
        """The partitions that the next commit covers: as many as fit, starting with any that the last left out."""
        chosen: list[int] = []
        cells = 0
        for index in sorted(self.partitions, key=lambda index: index not in self._rest_of_round):
            partition = self.partitions[index]
            cells += partition.changed_cells
            has_work = index in self._rest_of_round or partition.has_unshown or partition.has_work(now, self.flushing)
            if has_work and (cells <= MOST_MERGE_CELLS or not chosen):
                chosen.append(index)
        return chosen

    def commit(self, now: int, finish: bool = False) -> Iterator[Write]:
        """What to write, made as it is read. `finish` closes every window, for input that has ended for good."""
        budget, chosen = self.budget, self.next_to_commit(now)
        committing = [self.partitions[index] for index in chosen]
        # Each round of commits covers a partition once, however much arrives meanwhile.
        this_round = self._rest_of_round or self.partitions
        self._rest_of_round = [index for index in this_round if index not in chosen and self.partitions[index].changed]
        self._needs_room, budget.work_left = False, MOST_MERGE_WORK
        keep_share, written = budget.share_to_keep, 0
        # A flush publishes whole drafts of the same cells.
        live_allowance = 0 if self.ending or self.flushing else self._live.allowance(committing)
        for index, partition in zip(chosen, committing, strict=True):
            for write in partition.commit(now, keep_share, self.flushing, finish):
                written += len(write.value or b"")
                if written > MOST_MERGE_BYTES:
                    budget.work_left = min(budget.work_left, 0)
                yield write
            if budget.work_left <= 0:
                self._rest_of_round.append(index)
        yield from self._live.publish(committing, live_allowance, now)

    def _condense_to(self, waiting_bytes: float) -> None:
        every = [windows.cells for partition in self.partitions.values() for windows in partition.windows.values()]
        for cells in sorted(every, key=lambda cells: -cells.waiting_bytes):
            for cell in cells.waiting_cells():
                if self.budget.waiting_bytes <= waiting_bytes:
                    return
                cells.condense(cell)
