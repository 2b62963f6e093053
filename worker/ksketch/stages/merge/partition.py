"""One partition of the merge stage: its summaries' windows, its watermark and its checkpoint."""

from collections.abc import Iterator
from typing import Any

from ksketch.job import Job, Summary
from ksketch.job.summary import stored_summary
from ksketch.stages.merge.publisher import Publisher, Status
from ksketch.stages.merge.watermark import Watermark
from ksketch.stages.merge.windows import FOREVER, NEVER, Budget, Change, Windows
from ksketch.stages.outputs import Layout, Write
from ksketch.wire.cell import OVERFLOW
from ksketch.wire.partials import Assembler, Batch
from ksketch.wire.state import CHECKPOINT, Checkpoint, StateKey, StateLog, read_checkpoint
from ksketch.wire.versions import pack


class MergePartition:
    def __init__(self, job: Job, layout: Layout, index: int, budget: Budget, log: StateLog) -> None:
        """Restores from what `log` has read."""
        stored = log.take(CHECKPOINT)
        self.checkpoint = read_checkpoint(stored) if stored else Checkpoint()
        self.position = self.checkpoint.resume_offset
        self.summaries: dict[str, Windows] = {}
        self.changed = self.backlog = False
        self._job, self._layout, self._index, self._budget, self._log = job, layout, index, budget, log
        self._assembler = Assembler()
        self._watermark = Watermark(self.checkpoint)
        self._publisher = Publisher(job, layout.summary_size)
        self._definitions_seen: list[dict[str, dict[str, Any]]] = []
        for name, definition in list(self.checkpoint.definitions.items()):
            self._define(name, stored_summary(name, definition))
        for name, summary in job.summaries.items():
            self._define(name, summary)
        for key, data in log.take_all():
            self.summaries[key.summary].store((key.start, key.end), key.group, data)

    @property
    def memory(self) -> int:
        return sum(windows.memory for windows in self.summaries.values())

    @property
    def changed_cells(self) -> int:
        return sum(windows.changed_cells for windows in self.summaries.values())

    @property
    def has_leftover(self) -> bool:
        return any(windows.has_leftover for windows in self.summaries.values())

    @property
    def has_window_due(self) -> bool:
        return any(windows.ends_by(self._due(windows)) for windows in self.summaries.values())

    @property
    def resume_offset(self) -> int:
        unfinished = self._assembler.oldest_offset
        return self.position if unfinished is None else unfinished

    def add(self, offset: int, value: bytes | None) -> None:
        """Takes the partition's records in order."""
        if offset < self.position:
            return
        batch = self._assembler.add(offset, value)
        self.advance_to(offset + 1)
        if batch is not None and offset >= self.checkpoint.applied_offset:
            self._apply(batch)

    def advance_to(self, offset: int) -> None:
        if offset > self.position:
            self.position, self.changed = offset, True

    def commit(self, keep_share: float, drafts: bool, finish: bool) -> Iterator[Write]:
        """Summaries, then state, then the checkpoint. A `keep_share` under 1 closes windows early."""
        state = self.checkpoint
        state.sequence += 1
        late_part = (state.late_rounds + 1) * self._layout.partitions + self._index
        had_late = False
        for name, windows in self.summaries.items():
            due = FOREVER if finish else self._due(windows)
            early = windows.horizon_keeping(keep_share) if keep_share < 1 else NEVER
            for change in windows.commit(max(due, early)):
                key = StateKey(name, *change.span, change.group)
                had_late |= change.late
                if change.sketches is not None and (drafts or change.final):
                    status = self._status(name, change, due, late_part)
                    yield self._publisher.publish(key, windows.summary, change.cell, change.sketches, status)
                if change.state is not None:
                    yield from self._store(key, change.state)
            state.closed_through[name] = windows.closed_through
        state.late_rounds += had_late
        state.applied_offset = max(state.applied_offset, self.position)
        state.resume_offset = self.resume_offset
        yield from self._store(CHECKPOINT, pack(state))
        self.changed = False

    def _due(self, windows: Windows) -> int:
        """Windows that end by this time are to close."""
        watermark = self.checkpoint.watermark
        return NEVER if watermark is None else watermark - windows.summary.grace

    def _apply(self, batch: Batch) -> None:
        if batch.definitions not in self._definitions_seen:
            for name, definition in batch.definitions.items():
                self._define(name, stored_summary(name, definition))
            self._definitions_seen.append(batch.definitions)
        self.backlog = batch.backlog
        for name, partials in batch.partials.items():
            self.summaries[name].add(partials)
        sizes = [windows.summary.window.size for windows in self.summaries.values() if windows.summary.window]
        self._watermark.observe(batch, min(sizes, default=0))
        if any(progress.records for progress in batch.progress):
            for name in self.summaries.keys() - batch.definitions.keys():
                self._mark_uncovered(name)

    def _define(self, name: str, summary: Summary) -> None:
        """Learns a definition, so that in a rolling deploy any worker can merge what any other sends."""
        if name in self.summaries:
            summary = summary.succeeding(name, self.summaries[name].summary)
        if name in self._job.summaries:
            summary = self._job.summaries[name].succeeding(name, summary)
        if name not in self.checkpoint.definitions:
            self._mark_uncovered(name)
        if name not in self.summaries:
            closed_through = self.checkpoint.closed_through.get(name, NEVER)
            self.summaries[name] = Windows(summary, self._layout.partitions, self._budget, closed_through)
        self.summaries[name].summary = summary
        self.checkpoint.definitions[name] = summary.definition()

    def _mark_uncovered(self, name: str) -> None:
        reached = [
            max(known.recent) if known.event_time is None else known.event_time
            for partitions in self.checkpoint.inputs.values()
            for known in partitions.values()
            if known.recent
        ]
        if reached:
            self.checkpoint.uncovered_through[name] = max(reached)

    def _status(self, name: str, change: Change, due: int, late_part: int) -> Status:
        summary = self.summaries[name].summary
        uncovered = self.checkpoint.uncovered_through.get(name)
        shared_overflow = change.group == OVERFLOW and not summary.on_one_partition
        closed_early = change.final and not change.late and change.span[1] > due
        self._budget.events["late" if change.late else "closed_early" if closed_early else "published"] += 1
        return Status(
            part=late_part if change.late else self._index if shared_overflow else 0,
            late=change.late,
            final=change.final,
            closed_early=closed_early,
            covered=uncovered is None or (summary.window is not None and change.span[0] > uncovered),
            checkpoint=f"{self._index}:{self.checkpoint.sequence}",
        )

    def _store(self, key: StateKey, data: bytes) -> Iterator[Write]:
        for record_key, value in self._log.write(key, data):
            yield Write(self._job.state_topic, record_key, value, self._index)
