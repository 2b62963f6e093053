"""The open windows of one summary, or of one of its folds, on one merge partition."""

import heapq
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice, takewhile
from typing import Protocol

from ksketch.job import Summary
from ksketch.job.output import FOREVER
from ksketch.job.window import ALL_TIME, Span, Window
from ksketch.stages.merge.budget import Budget
from ksketch.stages.merge.cells import PARTIAL_OVERHEAD, Cells, OpenCell
from ksketch.stages.merge.changes import Commit, Kind, Pace, Publication, StateChange
from ksketch.stages.merge.merged import Merged
from ksketch.stages.merge.snapshots import EVERYTHING, Arrival, Deadline, Snapshots
from ksketch.wire.cell import OVERFLOW, Cell, read_count, to_stored
from ksketch.wire.partials import Partial
from ksketch.wire.state import NEVER, Snapshot, WindowsState

EMPTY_STREAK = 1440
"""With `empty: true`, a group is forgotten after this many empty windows in a row."""

_LONGEST_EMPTY_RUN = 10_000
_SEVERAL_WINDOWS = 4
_PANES_REMEMBERED = 1024


def group_quota(summary: Summary, partitions: int) -> float:
    """How many groups a window may have on one merge partition."""
    if summary.on_one_partition or partitions == 1:
        return summary.max_groups
    # Hashing spreads groups unevenly. The margin keeps one partition from overflowing ahead of the limit.
    even = summary.max_groups / partitions
    return even + 5 * math.sqrt(even)


def _all_time(moment: int) -> list[Span]:
    return [ALL_TIME]


class Borrower(Protocol):
    """A fold's cells. See folded.py."""

    def take_over(self, lent: OpenCell, lender: Cells, more_follow: bool) -> None:
        """The lender is about to remove this cell. `more_follow` says that it closes several windows in a row."""


class Windows:
    """Keeps a cell for each window and group.

    Windows close in order of their ends, and a window's groups in byte order, with overflow last. So `state` can say
    exactly which are published as final, and a replay leaves out just those.
    """

    def __init__(
        self,
        summary: Summary,
        fold: str,
        state: WindowsState,
        pace: Pace,
        partitions: int,
        budget: Budget,
        cells: Cells,
    ) -> None:
        self.summary, self.fold, self.state, self.pace = summary, fold, state, pace
        self.window = summary.fold_window(fold) if fold else summary.window
        self.cells = cells
        self.snapshots = Snapshots(self.cells)
        self.changed_cells = 0
        self.unshown: dict[OpenCell, int] = {}
        """How many events each cell has had since its last live draft."""
        self.closes_several = False
        """Whether the latest commit that had windows to close had several."""
        self.borrowers: list[Borrower] = []
        self.begun_by_last_batch: set[OpenCell] = set()
        self._partitions, self._budget = partitions, budget
        self._quota = group_quota(summary, partitions)
        self._covering = lru_cache(_PANES_REMEMBERED)(self.window.covering if self.window else _all_time)
        self._late: dict[tuple[Span, bytes], list[bytes]] = {}
        self._undrafted: dict[OpenCell, Arrival] = {}
        """With the oldest batch that each one's draft lacks, oldest first."""
        self._unrenewed: dict[OpenCell, None] = {}

    @property
    def oldest_undrafted(self) -> Arrival | None:
        return next(iter(self._undrafted.values()), None)

    @property
    def drafts_each_change_once(self) -> bool:
        """Whether the next commit publishes the cells that have had partials since the last, and no others."""
        return self.pace.drafts == 0 and not self.pace.live and self.state.drafted

    # Taking partials

    def add(self, partials: list[Partial], arrival: Arrival, sequence: int) -> None:
        """`sequence` is that of the last commit."""
        self._quota = group_quota(self.summary, self._partitions)
        self.begun_by_last_batch.clear()
        for partial, (closed, holders) in zip(partials, self._places(partials, arrival), strict=True):
            group = partial.group
            for span in closed:
                self._late.setdefault((span, group), []).append(partial.cell)
                self._budget.late_bytes += PARTIAL_OVERHEAD + len(partial.cell)
                self.changed_cells += 1
            for span in holders:
                cell = self.cells.find(span, group) or self._admit(span, group)
                self._add_to(cell, partial, arrival)
                self._mark_unpublished(cell, arrival, read_count(partial.cell) if self.pace.live else 0)
                if cell.changed_after != sequence:
                    cell.changed_after = sequence
                    self.changed_cells += 1

    def restore(self, span: Span, group: bytes, snapshot: Snapshot, here: Arrival, sequence: int) -> None:
        cell = self.cells.open(span, group, snapshot.cell)
        cell.stored_through, cell.revision = snapshot.through, snapshot.revision
        if snapshot.unpublished:
            self._resume_publishing(cell, here, sequence)

    def replay(self, partials: list[Partial], arrival: Arrival, sequence: int, drafted_in: int | None) -> None:
        """Takes a batch that an earlier owner applied. What has closed since was published, on time or late.

        `drafted_in` is the one commit that published its cells, if there is known to be just one.
        """
        if arrival.offset < self.state.folded_from:
            return
        self.begun_by_last_batch.clear()
        for partial, (_, holders) in zip(partials, self._places(partials, arrival), strict=True):
            group = partial.group
            for span in holders:
                cell = self.cells.find(span, group)
                stored = cell or self.cells.find(span, OVERFLOW)
                if stored is None or arrival.offset >= (stored.stored_through or 0):
                    cell = cell or self.cells.open(span, group)
                    self._add_to(cell, partial, arrival)
                    if drafted_in is None:
                        self._resume_publishing(cell, arrival, sequence)
                    elif cell.revised_in != drafted_in:
                        cell.revision, cell.revised_in = min(cell.revision + 1, sequence), drafted_in

    def _places(self, partials: list[Partial], arrival: Arrival) -> list[tuple[list[Span], list[Span]]]:
        """For each partial, the windows that it is late for, and the spans whose cells take it."""
        # The group matters only while a window is partly closed.
        if self.state.closing is not None:
            return [self._place(each.pane, each.group, arrival) for each in partials]
        places = {pane: self._place(pane, OVERFLOW, arrival) for pane in {each.pane for each in partials}}
        return [places[each.pane] for each in partials]

    def _place(self, pane: int, group: bytes, arrival: Arrival) -> tuple[list[Span], list[Span]]:
        spans = self._covering(pane)
        still_open = [span for span in spans if not self._is_closed(span, group)]
        return spans[: len(spans) - len(still_open)], still_open

    def _is_closed(self, span: Span, group: bytes) -> bool:
        if span[1] <= self.state.closed_through:
            return span != ALL_TIME
        closing = self.state.closing
        return closing is not None and span[1] == closing[0] and OVERFLOW != group <= closing[1]

    def _admit(self, span: Span, group: bytes) -> OpenCell:
        if group == OVERFLOW or (self.summary.group_by and not self._has_room(span, group)):
            group = OVERFLOW
            self._budget.events["overflow"] += 1
        return self.cells.find(span, group) or self.cells.open(span, group)

    def _has_room(self, span: Span, group: bytes) -> bool:
        groups = self.cells.spans.get(span, {})
        within_quota = len(groups) - (OVERFLOW in groups) < self._quota
        return within_quota and self._budget.has_room_for_group(self.cells.share, bool(self.fold))

    def _add_to(self, cell: OpenCell, partial: Partial, arrival: Arrival) -> None:
        if self.borrowers and self.cells.is_empty(cell):
            self.begun_by_last_batch.add(cell)
        self.cells.add(cell, partial.cell)
        self.snapshots.on_partial(cell, arrival)

    def _mark_unpublished(self, cell: OpenCell, arrival: Arrival, events: int) -> None:
        self._undrafted.setdefault(cell, arrival)
        if self.pace.live:
            self.unshown[cell] = self.unshown.get(cell, 0) + events

    def _resume_publishing(self, cell: OpenCell, arrival: Arrival, sequence: int) -> None:
        # Its last revision is not known. No commit publishes more than one, so this is no lower.
        cell.revision = sequence
        if not self.state.drafted:
            self._mark_unpublished(cell, arrival, 0)

    # Committing

    def has_work(self, now: int, deadline: Deadline, flush: bool) -> bool:
        """Whether something is due for a draft or a snapshot, even if no partial has come."""
        oldest = self.oldest_undrafted
        draft_is_due = oldest is not None and self._is_due_for_draft(oldest, now, flush)
        return draft_is_due or self.snapshots.is_due(deadline) or self._is_due_for_renewal(now)

    def ends_by(self, moment: int) -> bool:
        return self.window is not None and any(self._first_open_window(span)[1] <= moment for span in self.cells.spans)

    def commit(self, commit: Commit, close_through: int) -> Iterator[Publication | StateChange]:
        """Late parts, then finals, drafts and snapshots. What `budget.work_left` has no room for is left for later."""
        self.changed_cells = 0
        yield from self._late_parts()
        yield from self._close_through(close_through, commit)
        to_store = self._choose_snapshots(commit)
        if self.pace.renewal is not None:
            # In step with the snapshots, the lasting topic is at most minutes behind, and costs little.
            yield from self._publish_drafts(to_store, Kind.LASTING_DRAFT, commit)
        yield from self._drafts(commit)
        yield from self._state_changes(to_store, commit)
        self.state.drafted = not self._undrafted
        self.cells.cool_unused(commit.sequence)

    def can_show(self, cell: OpenCell) -> bool:
        return cell in self.unshown

    def live_draft(self, cell: OpenCell, sequence: int) -> Publication:
        del self.unshown[cell]
        return self._publication(Kind.LIVE_DRAFT, self._first_open_window(cell.span, cell.group), cell.group, sequence)

    def horizon_keeping(self, share: float) -> int:
        """How far to close early so that about this share of the memory stays. The newest windows always stay."""
        if self.window is None or self.cells.share.memory < self._budget.reserve:
            return NEVER
        footprints = {span: self.cells.footprint(span) for span in sorted(self.cells.spans)}
        horizon, excess = NEVER, sum(footprints.values()) * (1 - share)
        for span in list(footprints)[: -self._spans_in_use(self.window) - 1]:
            if excess <= 0:
                break
            excess -= footprints[span]
            horizon = max(horizon, self._last_window(span)[1])
        return horizon

    def discard(self) -> None:
        """Gives back all its memory."""
        self.cells.clear()
        self._take_late()

    def _take_late(self) -> dict[tuple[Span, bytes], list[bytes]]:
        late, self._late = self._late, {}
        self._budget.late_bytes -= sum(PARTIAL_OVERHEAD + len(each) for partials in late.values() for each in partials)
        return late

    def _late_parts(self) -> Iterator[Publication]:
        for (span, group), partials in self._take_late().items():
            content = Merged()
            content.add_partials(partials)
            yield Publication(Kind.LATE, span, group, content, revision=1)

    def _close_through(self, moment: int, commit: Commit) -> Iterator[Publication]:
        state = self.state
        if self.window is None and moment != FOREVER:
            return
        moment = max(moment, state.closed_through, state.closing[0] if state.closing else NEVER)
        due = sorted(span for span in self._open_windows(moment) if span[1] <= moment)
        if due:
            self.closes_several = len(due) >= _SEVERAL_WINDOWS
        while due:
            span = heapq.heappop(due)
            state.closed_through = max(state.closed_through, span[1] - 1)
            for group in sorted(self._groups(span), key=lambda group: (group == OVERFLOW, group)):
                if not self._take_work(span, group):
                    return
                final = self._publication(Kind.FINAL, span, group, commit.sequence)
                yield final
                if group != OVERFLOW and span[1] > state.closed_through:
                    state.closing = (span[1], group)
                self._after_final(span, group, commit)
                successor = self._open_empty_successor(final, moment, due)
                if successor and successor[1] <= moment and successor not in due:
                    heapq.heappush(due, successor)
            if state.closing is not None and state.closing[0] <= span[1]:
                state.closing = None
            state.closed_through = max(state.closed_through, span[1])
        state.closed_through, state.closing = moment, None

    def _take_work(self, span: Span, group: bytes) -> bool:
        if self.pace.drafts == 0 and self.cells.find(span, group) in self._undrafted:
            return True  # It would be published as a draft otherwise.
        self._budget.work_left -= 1
        return self._budget.work_left >= 0

    def _after_final(self, span: Span, group: bytes, commit: Commit) -> None:
        if (cell := self.cells.find(span, group)) is not None:
            self._remove(cell)

    def _give_to_borrowers(self, cell: OpenCell) -> None:
        for borrower in self.borrowers:
            borrower.take_over(cell, self.cells, self.closes_several)

    def _remove(self, cell: OpenCell) -> None:
        self._give_to_borrowers(cell)
        self.cells.remove(cell)
        self.snapshots.on_removal(cell)
        self._undrafted.pop(cell, None)
        self.unshown.pop(cell, None)

    def _open_empty_successor(self, closed: Publication, closing_through: int, due: list[Span]) -> Span | None:
        window, group = self.window, closed.group
        if not window or not window.empty or group == OVERFLOW or closing_through == FOREVER:
            return None
        streak = 1 if closed.content.cell.count else closed.content.cell.empty_streak + 1
        successor = window.after(closed.span[0])
        long_ago = successor[1] < closing_through - _LONGEST_EMPTY_RUN * window.hop
        if self.summary.group_by and (long_ago or streak > EMPTY_STREAK):
            return None
        if long_ago:
            # Not past an open window: its successors would be published twice.
            successor = min([window.after(closing_through - window.size), *due[:1]])
        if not self._has_group(successor, group):
            empty = to_stored(Cell(0, {}, empty_streak=streak))
            self.snapshots.store_at_once(self.cells.open(successor, group, empty))
        return successor

    def _is_due_for_draft(self, arrival: Arrival, now: int, flush: bool) -> bool:
        wait, window = self.pace.drafts, self.window
        if flush or wait is None or wait == 0:
            return flush or wait == 0
        if window and window.hop <= wait:
            # Its final is due about as soon, so a draft is needed only if time stalls.
            wait += window.hop + self.summary.grace
        return now - arrival.time >= wait

    def _drafts(self, commit: Commit) -> Iterator[Publication]:
        def is_due(cell: OpenCell) -> bool:
            return self._is_due_for_draft(self._undrafted[cell], commit.here.time, commit.flush)

        if self.pace.drafts == 0:
            return self._publish_drafts(list(self._undrafted), Kind.DRAFT, commit)
        due = self._as_many_as_fit(takewhile(is_due, self._undrafted), with_twins=commit.flush)
        return self._publish_drafts(due, Kind.DRAFT, commit)

    def _publish_drafts(self, cells: list[OpenCell], kind: Kind, commit: Commit) -> Iterator[Publication]:
        for cell in cells:
            self._undrafted.pop(cell, None)
            yield self._publication(kind, cell.span, cell.group, commit.sequence)

    def _publication(self, kind: Kind, span: Span, group: bytes, sequence: int) -> Publication:
        cell = self.cells.spans[span][group]
        if kind is Kind.FINAL:
            content = self.cells.last_content(cell)
        else:
            content = self.cells.content(cell, heat=kind is Kind.LIVE_DRAFT or self.pace.drafts == 0)
        return Publication(kind, span, group, content, cell.revise(sequence))

    def _is_due_for_renewal(self, now: int) -> bool:
        renewal, renewed_at = self.pace.renewal, self.state.renewed_at
        return renewal is not None and (renewed_at is None or now - renewed_at >= renewal)

    def _choose_snapshots(self, commit: Commit) -> list[OpenCell]:
        if self._is_due_for_renewal(commit.here.time):
            self._unrenewed = self._unrenewed or dict.fromkeys(self.cells)
            for cell in list(islice(self._unrenewed, max(self._budget.work_left, 0))):
                del self._unrenewed[cell]
                self.snapshots.store_at_once(cell)
            if not self._unrenewed:
                self.state.renewed_at = commit.here.time
        at_once = self.snapshots.take_at_once()
        due = (cell for cell in self.snapshots.due(commit.deadline) if cell not in at_once)
        chosen = [*at_once, *self._as_many_as_fit(due, with_twins=commit.deadline is EVERYTHING)]
        self._budget.work_left -= len(at_once)
        return chosen

    def _state_changes(self, to_store: list[OpenCell], commit: Commit) -> Iterator[StateChange]:
        for cell in self.snapshots.take_deleted():
            yield StateChange(cell.span, cell.group, None)
        for cell in to_store:
            yield self._snapshot(cell, commit)
        for cell, placeholder in self.snapshots.placeholders(to_store):
            yield StateChange(cell.span, cell.group, placeholder)

    def _snapshot(self, cell: OpenCell, commit: Commit) -> StateChange:
        unpublished = cell in self._undrafted or cell in self.unshown
        return StateChange(cell.span, cell.group, self.snapshots.take(cell, commit.here.offset, unpublished))

    def _as_many_as_fit(self, cells: Iterable[OpenCell], with_twins: bool) -> list[OpenCell]:
        """The folds' cells that are the same as ours go right after them, and need room too. See folded.py."""
        work = 1 + len(self.borrowers) if with_twins else 1
        chosen = list(islice(cells, max(math.ceil(self._budget.work_left / work), 0)))
        self._budget.work_left -= work * len(chosen)
        return chosen

    # How cells make up windows. Here each is a window; see HoppingWindows for panes.

    def _open_windows(self, through: int) -> Iterable[Span]:
        """At least those that end by this time."""
        return self.cells.spans

    def _first_open_window(self, span: Span, group: bytes = OVERFLOW) -> Span:
        return span

    def _last_window(self, span: Span) -> Span:
        return span

    def _groups(self, span: Span) -> Iterable[bytes]:
        return self.cells.spans.get(span, {})

    def _has_group(self, span: Span, group: bytes) -> bool:
        return self.cells.find(span, group) is not None

    def _spans_in_use(self, window: Window) -> int:
        """How many spans one record's windows are made of."""
        return window.overlap
