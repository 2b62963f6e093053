"""One partition of the merge stage: its summaries' windows, its watermark and its checkpoint."""

import logging
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any

from ksketch.job import Job, Summary
from ksketch.job.output import FOLD_SIZES, FOREVER
from ksketch.job.summary import stored_summary
from ksketch.stages.merge import folds
from ksketch.stages.merge.budget import Budget, Share
from ksketch.stages.merge.cells import PARTIAL_OVERHEAD, Cells, OpenCell
from ksketch.stages.merge.changes import Commit, Kind, Pace, Publication, StateChange
from ksketch.stages.merge.folded import FoldedWindows
from ksketch.stages.merge.inputs import Novelty, novelty, record_inputs
from ksketch.stages.merge.panes import HoppingWindows
from ksketch.stages.merge.publisher import Publisher, Status
from ksketch.stages.merge.snapshots import (
    EVERYTHING,
    LARGEST_REPLAY,
    LARGEST_REPLAY_IN_BACKLOG,
    LONGEST_REPLAY,
    Arrival,
    Deadline,
)
from ksketch.stages.merge.watermark import Watermark
from ksketch.stages.merge.windows import Windows
from ksketch.stages.outputs import Layout, Write
from ksketch.wire.cell import OVERFLOW
from ksketch.wire.coverage import Coverage, FoldCoverage, coverage_record
from ksketch.wire.partials import Assembler, Batch
from ksketch.wire.state import CHECKPOINT, NEVER, Checkpoint, Snapshot, StateKey, StateLog, WindowsState

# The partials that a replay needs must be there well after a crash.
_REPLAYS_PER_RETENTION = 4
_QUIET, _QUIET_COMMITS = 15_000, 5
"""After this long with no partials every cell is stored, so a job that is killed then needs none of them."""

log = logging.getLogger("ksketch.kafka")


class MergePartition:
    """Restores from its snapshots, replays the partials that they lack, and then applies new ones."""

    def __init__(
        self, job: Job, layout: Layout, index: int, budget: Budget, state_log: StateLog, now: int, finals_only: bool
    ) -> None:
        """`state_log` has read the partition of the state topic."""
        self.checkpoint = state_log.take_checkpoint() or Checkpoint()
        self.position = self.checkpoint.resume_offset
        self.windows: dict[tuple[str, str], Windows] = {}
        """By summary and fold."""
        self.changed = self.backlog = False
        self.replaying = True
        self.leaving = False
        """Set to store every cell, so that the next owner has nothing to replay."""
        self.input_bytes = 0
        """Of the commits of the sketch stage that it has applied since its own last one, outside a backlog."""
        self._job, self._layout, self._index, self._budget, self._log = job, layout, index, budget, state_log
        self._finals_only = finals_only
        self._assembler = Assembler(f"the topic {job.partials_topic!r}, partition {index}")
        self._watermark = Watermark(self.checkpoint)
        self._publisher = Publisher(job, layout)
        self._definitions_seen: list[dict[str, dict[str, Any]]] = []
        self._folds: dict[str, list[FoldedWindows]] = {}
        self._dropped: list[StateKey] = []
        self._coverage: Coverage | None = None
        self._volume = 0
        self._partials_at = now
        self._backlog_at = NEVER
        self._restore(now)

    @property
    def changed_cells(self) -> int:
        return sum(windows.changed_cells for windows in self.windows.values() if not windows.fold)

    @property
    def has_window_due(self) -> bool:
        return any(windows.ends_by(self._due(windows)) for windows in self.windows.values())

    @property
    def merged_offset(self) -> int:
        """Every batch that starts before this offset is applied."""
        unfinished = self._assembler.oldest_offset
        return self.position if unfinished is None else unfinished

    @property
    def drafted_offset(self) -> int | None:
        """Where the oldest batch starts that the summary topic lacks."""
        oldest = [
            windows.oldest_undrafted for windows in self.windows.values() if not windows.fold and windows.pace.drafts
        ]
        return min((arrival.first_offset for arrival in oldest if arrival), default=None)

    @property
    def has_unshown(self) -> bool:
        """Whether cells wait for a live draft."""
        return not self.replaying and any(self.unshown())

    def unshown(self) -> Iterator[tuple[int, str, OpenCell]]:
        """The cells that wait for a live draft, each after its events since the last one and its summary."""
        for (name, _), windows in self.windows.items():
            # Where a backlog races through the windows, a cell's final is about to follow.
            if not (self.backlog and windows.closes_several):
                for cell, events in windows.unshown.items():
                    yield events, name, cell

    def has_work(self, now: int, flush: bool) -> bool:
        if self.replaying:
            return False
        deadline = self._deadline(now)
        return self.changed or any(windows.has_work(now, deadline, flush) for windows in self.windows.values())

    def add(self, offset: int, value: bytes | None, now: int) -> None:
        """Takes the partition's records in order."""
        if offset < self.position:
            return
        self.advance_to(offset)
        first_offset = self.merged_offset
        if (batch := self._assembler.add(offset, value)) is not None and offset >= self.checkpoint.stored_offset:
            # A batch that is replayed first came about when it was sent.
            came_at = min(now, batch.sent_at) if self.replaying else now
            arrival = Arrival(offset, first_offset, self._volume, came_at, batch.sent_at)
            self._volume += sum(PARTIAL_OVERHEAD + len(each.cell) for some in batch.partials.values() for each in some)
            self._partials_at = now if batch.partials else self._partials_at
            if not self.replaying:
                self._apply(batch, arrival)
            elif offset not in self.checkpoint.refused:
                self._replay(batch, arrival)
        self.advance_to(offset + 1)

    def advance_to(self, offset: int) -> None:
        if offset > self.position:
            self.position = offset
            self.changed = offset > self.checkpoint.applied_offset
        if self.replaying and self.position >= self.checkpoint.applied_offset:
            self.replaying = False
            for name in self.checkpoint.definitions:
                self._follow_job_file(name)

    def commit(self, now: int, keep_share: float, flush: bool, finish: bool) -> Iterator[Write]:
        """Summaries and state, then the checkpoint. A `keep_share` under 1 closes windows early."""
        state = self.checkpoint
        state.sequence += 1
        here = Arrival(self.position, self.merged_offset, self._volume, now, now)
        commit = Commit(sequence=state.sequence, here=here, deadline=self._deadline(now), flush=flush)
        had_late, drafted_offset = False, self.drafted_offset
        drafted_all_once = all(each.drafts_each_change_once for each in self.windows.values() if not each.fold)
        # Otherwise a folded window might close before the finer ones in it, and so have a draft and a final at once.
        drafts_folds = flush and keep_share >= 1 and not finish
        for (name, fold), windows in self.windows.items():
            due = FOREVER if finish else self._due(windows)
            early = windows.horizon_keeping(keep_share) if keep_share < 1 else NEVER
            for change in windows.commit(commit, max(due, early)):
                if isinstance(change, Publication):
                    had_late |= change.kind is Kind.LATE
                    yield from self._publish(name, windows, change, due)
                    if drafts_folds and change.kind is Kind.DRAFT and windows.pace.drafts != 0:
                        yield from self._draft_twins(name, windows, change)
                else:
                    yield from self._store(StateKey(name, *change.span, change.group, fold), change.snapshot)
                    if commit.deadline is EVERYTHING and change.snapshot is not None and change.snapshot.cell:
                        yield from self._store_twins(name, windows, change, commit)
        while self._dropped:
            yield from self._store(self._dropped.pop(), None)
        yield from self._publish_coverage()
        state.late_rounds += had_late
        self._note_offsets(here, drafted_all_once)
        yield from self._store(CHECKPOINT, state)
        # The offsets were sent before the drafts were made, so it takes another commit to report those.
        self.changed, self.input_bytes = self.drafted_offset != drafted_offset, 0

    def live_draft(self, name: str, cell: OpenCell) -> Iterator[Write]:
        """For the commit that was just made. Nothing if the draft of another pane has shown this one too."""
        windows = self.windows[name, ""]
        if windows.can_show(cell):
            yield from self._publish(name, windows, windows.live_draft(cell, self.checkpoint.sequence), NEVER)

    def discard(self) -> None:
        for windows in self.windows.values():
            windows.discard()

    def _restore(self, now: int) -> None:
        state = self.checkpoint
        for name, definition in list(state.definitions.items()):
            self._define(name, stored_summary(name, definition))
        for name, summary in self._job.summaries.items():
            self._define(name, summary)
        here = Arrival(state.stored_offset, state.resume_offset, 0, now, now)
        before = b""
        for key, snapshot in self._log.take_snapshots():
            # A fold's cell often follows one with the same content. They can share the bytes.
            if snapshot.cell == before:
                snapshot.cell = before
            before = snapshot.cell
            if (windows := self.windows.get((key.summary, key.fold))) is None:
                self._dropped.append(key)
            else:
                windows.restore((key.start, key.end), key.group, snapshot, here, state.sequence)
        self.advance_to(self.position)

    def _note_offsets(self, here: Arrival, drafted_all_once: bool) -> None:
        """Tells the checkpoint what a new owner must replay."""
        state = self.checkpoint
        behind = [oldest for windows in self.windows.values() if (oldest := windows.snapshots.oldest)]
        oldest = min(behind, key=lambda arrival: arrival.offset, default=here)
        if drafted_all_once:
            offsets = [*(state.draft_offsets or [state.applied_offset]), here.offset]
            state.draft_offsets = offsets[max(bisect_right(offsets, oldest.offset) - 1, 0) :]
        else:
            state.draft_offsets = []
        state.applied_offset, state.stored_offset, state.resume_offset = here.offset, oldest.offset, oldest.first_offset
        state.merged_offset = here.first_offset if here.first_offset != state.resume_offset else None
        state.refused = [offset for offset in state.refused if offset >= state.stored_offset]

    def _due(self, windows: Windows) -> int:
        """Windows that end by this time are to close."""
        watermark = self.checkpoint.watermark
        return NEVER if watermark is None else watermark - windows.summary.grace

    def _deadline(self, now: int) -> Deadline:
        is_quiet = now - self._partials_at >= max(_QUIET, _QUIET_COMMITS * self._job.output.every)
        if self.leaving or (is_quiet and not self.backlog):
            return EVERYTHING
        safe_from_retention = now - self._layout.partials_retention // _REPLAYS_PER_RETENTION
        # The end of a backlog closes windows, which then need no snapshots.
        largest = LARGEST_REPLAY_IN_BACKLOG if now - self._backlog_at < _QUIET else LARGEST_REPLAY
        return Deadline(now - LONGEST_REPLAY, self._volume - largest, safe_from_retention)

    def _replay(self, batch: Batch, arrival: Arrival) -> None:
        """The checkpoint has the batch's definitions and progress already."""
        sequence, offsets = self.checkpoint.sequence, self.checkpoint.draft_offsets
        earlier = bisect_right(offsets, arrival.offset)
        drafted_in = sequence - (len(offsets) - 1 - earlier) if earlier else None
        for (name, fold), windows in self.windows.items():
            windows.replay(batch.partials.get(name, []), arrival, sequence, None if fold else drafted_in)

    def _apply(self, batch: Batch, arrival: Arrival) -> None:
        if batch.definitions not in self._definitions_seen:
            for name, definition in batch.definitions.items():
                self._define(name, stored_summary(name, definition))
                self._follow_job_file(name)
            self._definitions_seen.append(batch.definitions)
        self.backlog = batch.backlog
        if batch.backlog:
            self._backlog_at = arrival.time
        else:
            self.input_bytes += batch.input_bytes
        found = novelty(self.checkpoint, batch)
        record_inputs(self.checkpoint, batch)
        for (name, _), windows in self.windows.items():
            windows.cells.share.in_use = name in self._job.summaries or name in batch.definitions
            if found is Novelty.NEW:
                windows.add(batch.partials.get(name, []), arrival, self.checkpoint.sequence)
        if found is not Novelty.NEW:
            self._refuse(batch, arrival, found)
        elif batch.replay is None:
            self._follow_progress(batch)

    def _refuse(self, batch: Batch, arrival: Arrival, found: Novelty) -> None:
        self.checkpoint.refused.append(arrival.offset)
        place = f"The batch at offset {arrival.offset} of {self._job.partials_topic} partition {self._index}"
        if found is Novelty.REPEATED:
            log.warning("%s repeats input that is counted already, and is left out", place)
            return
        log.error(
            "%s mixes input that is counted already with new input, and is left out. Its windows are marked "
            "incomplete. Count them again with `ksketch rebuild`",
            place,
        )
        for name, partials in batch.partials.items():
            known = self.checkpoint.uncovered_through.get(name, NEVER)
            self.checkpoint.uncovered_through[name] = max(known, *(partial.pane for partial in partials))

    def _follow_progress(self, batch: Batch) -> None:
        sizes = [windows.summary.window.size for windows in self.windows.values() if windows.summary.window]
        self._watermark.observe(batch, min(sizes, default=0))
        if any(progress.records for progress in batch.progress):
            for name in self.checkpoint.definitions.keys() - batch.definitions.keys():
                self._mark_uncovered(name)

    def _define(self, name: str, summary: Summary) -> None:
        """Learns a definition, so that in a rolling deploy any worker can merge what any other sends."""
        if (name, "") in self.windows:
            summary = summary.succeeding(name, self.windows[name, ""].summary)
        if name in self._job.summaries:
            summary = self._job.summaries[name].succeeding(name, summary)
        if name not in self.checkpoint.definitions:
            self._mark_uncovered(name)
        self.checkpoint.definitions[name] = summary.definition()
        states = self.checkpoint.windows.setdefault(name, {"": WindowsState()})
        for fold in [each for each in ("", *FOLD_SIZES) if each in states]:
            if folds.is_dropped(self._job, fold) or (fold and not summary.fold_window(fold)):
                del states[fold]
            elif (name, fold) in self.windows:
                self.windows[name, fold].summary = summary
            else:
                self._open_windows(name, summary, fold)

    def _follow_job_file(self, name: str) -> None:
        """Starts the panes and folds that the job file asks for. Not before a replay ends: it must go as it went."""
        own = self.windows[name, ""]
        if isinstance(own, HoppingWindows) and self._job.output.panes and own.state.panes_from is None:
            own.state.panes_from = self.position
        for fold in [] if self._finals_only else folds.wanted_folds(self._job, own.summary):
            if (name, fold) not in self.windows and (window := own.summary.fold_window(fold)):
                gaps = folds.gaps_before_folding(own, window)
                self.checkpoint.windows[name][fold] = WindowsState(folded_from=self.position, gaps=gaps)
                self._open_windows(name, own.summary, fold)

    def _open_windows(self, name: str, summary: Summary, fold: str) -> None:
        state, partitions = self.checkpoint.windows[name][fold], self._layout.partitions
        pace = Pace(drafts=None) if self._finals_only else folds.pace_of(self._job, summary, fold)
        if fold:
            own, hours = self.windows[name, ""], self.windows.get((name, "1h"))
            self.windows[name, fold] = folded = FoldedWindows(own, hours, fold, state, pace, partitions, self._budget)
            self._folds.setdefault(name, []).append(folded)
            return
        share = self._budget.shares.setdefault(name, Share(in_use=name in self._job.summaries))
        if summary.window and summary.window.overlap > 1:
            self.windows[name, fold] = HoppingWindows(summary, state, pace, partitions, self._budget, share)
        else:
            cells = Cells(self._budget, share)
            self.windows[name, fold] = Windows(summary, fold, state, pace, partitions, self._budget, cells)

    def _mark_uncovered(self, name: str) -> None:
        reached = [
            max(known.recent) if known.event_time is None else known.event_time
            for partitions in self.checkpoint.inputs.values()
            for known in partitions.values()
            if known.recent
        ]
        if reached:
            self.checkpoint.uncovered_through[name] = max(reached)

    def _publish(self, name: str, windows: Windows, publication: Publication, due: int) -> Iterator[Write]:
        summary, (start, end), part = windows.summary, publication.span, 0
        if publication.kind is Kind.LATE:
            part = (self.checkpoint.late_rounds + 1) * self._layout.partitions + self._index
        elif publication.group == OVERFLOW and not summary.on_one_partition:
            part = self._index
        uncovered = self.checkpoint.uncovered_through.get(name)
        covered = uncovered is None or (summary.window is not None and start > uncovered)
        gaps = windows.state.gaps
        in_gap = bool(gaps) and any(start < gap_end and gap_start < end for gap_start, gap_end in gaps)
        closed_early = publication.kind is Kind.FINAL and end > due
        if not windows.fold and publication.kind is not Kind.LIVE_DRAFT:
            event = "late" if publication.kind is Kind.LATE else "closed_early" if closed_early else "published"
            self._budget.events[event] += 1
        status = Status(part, closed_early, covered and not in_gap, f"{self._index}:{self.checkpoint.sequence}")
        return self._publisher.publish(name, summary, windows.fold, publication, status)

    def _draft_twins(self, name: str, windows: Windows, draft: Publication) -> Iterator[Write]:
        cell = windows.cells.find(draft.span, draft.group)
        for folded in self._folds.get(name, ()):
            if cell is not None and (twin := folded.draft_twin(cell, draft.content, self.checkpoint.sequence)):
                cell, repeated = twin
                yield from self._publish(name, folded, repeated, NEVER)

    def _store_twins(self, name: str, windows: Windows, change: StateChange, commit: Commit) -> Iterator[Write]:
        cell = windows.cells.find(change.span, change.group)
        for folded in self._folds.get(name, ()):
            if cell is not None and (twin := folded.store_twin(cell, commit)):
                cell, repeated = twin
                yield from self._store(StateKey(name, *cell.span, cell.group, folded.fold), repeated.snapshot)

    def _publish_coverage(self) -> Iterator[Write]:
        coverage = Coverage(self._index, self._layout.partitions, {})
        for (name, fold), windows in self.windows.items():
            if fold and (window := windows.window):
                closed = windows.state.closed_through
                edge = NEVER if closed == NEVER else window.pane(closed)[0]
                coverage.folds.setdefault(name, {})[fold] = FoldCoverage(edge, windows.state.gaps)
            elif isinstance(windows, HoppingWindows) and not windows.state.drafted:
                coverage.undrafted.append(name)
        if coverage != self._coverage and (coverage.folds or self._job.index_topic) and not self._finals_only:
            self._coverage = coverage
            yield Write(self._job.index_topic_name, *coverage_record(coverage), 0)

    def _store(self, key: StateKey, value: Snapshot | Checkpoint | None) -> Iterator[Write]:
        for record_key, record_value in self._log.write(key, value):
            yield Write(self._job.state_topic, record_key, record_value, self._index)
