"""Hopping windows kept as panes: a record is held once, and a window's panes are joined when it is published."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import takewhile

from ksketch.job import Summary
from ksketch.job.window import Span, Window
from ksketch.stages.merge.budget import Budget, Share
from ksketch.stages.merge.cells import OpenCell
from ksketch.stages.merge.changes import Commit, Kind, Pace, Publication, StateChange
from ksketch.stages.merge.merged import Merged
from ksketch.stages.merge.pane_cells import SPANS_REMEMBERED, PaneCells
from ksketch.stages.merge.snapshots import Arrival, Deadline
from ksketch.stages.merge.windows import Windows
from ksketch.wire.cell import OVERFLOW
from ksketch.wire.state import WindowsState

_MERGES_PER_WORK = 8
"""So many count as one more cell in a commit's work. After a restore, a group's first window merges every pane."""

_MOST_PANES_DRAFTED = 3000
"""Of one group in one commit."""


class HoppingWindows(Windows):
    """A window is its panes, plus a cell of its own if it is empty or dates from before the job kept panes.

    Only the window that closes next gets drafts, except in a flush or where every commit drafts everything.
    """

    cells: PaneCells

    def __init__(
        self, summary: Summary, state: WindowsState, pace: Pace, partitions: int, budget: Budget, share: Share
    ) -> None:
        assert summary.window is not None
        super().__init__(summary, "", state, pace, partitions, budget, PaneCells(budget, share, summary.window))
        self._later_windows_undrafted = not state.drafted
        self._numbers_covering = lru_cache(SPANS_REMEMBERED)(summary.window.numbers_covering)
        self._numbered = lru_cache(SPANS_REMEMBERED)(summary.window.numbered)

    def has_work(self, now: int, deadline: Deadline, flush: bool) -> bool:
        return (flush and self._later_windows_undrafted) or super().has_work(now, deadline, flush)

    def ends_by(self, moment: int) -> bool:
        return any(span[1] <= moment for span in self._open_windows(moment))

    def commit(self, commit: Commit, close_through: int) -> Iterator[Publication | StateChange]:
        self.cells.shed_sums()
        yield from super().commit(commit, close_through)
        self.state.drafted &= not self._later_windows_undrafted

    def can_show(self, cell: OpenCell) -> bool:
        return super().can_show(cell) and self._budget.work_left > 0

    def live_draft(self, cell: OpenCell, sequence: int) -> Publication:
        draft = super().live_draft(cell, sequence)
        for other in [self.cells.find(draft.span, cell.group), *self.cells.unsettled_panes(draft.span, cell.group)]:
            if other in self.unshown and self._first_open_window(other.span, other.group) == draft.span:
                del self.unshown[other]
        return draft

    # Taking partials

    def _place(self, pane: int, group: bytes, arrival: Arrival) -> tuple[list[Span], list[Span]]:
        numbers = self._numbers_covering(pane)
        still_open = self._still_open(numbers, group)
        closed = list(map(self._numbered, numbers[: len(numbers) - len(still_open)]))
        if not still_open or self.state.panes_from is None or arrival.offset < self.state.panes_from:
            return closed, list(map(self._numbered, still_open))
        return closed, [self.cells.pane_at(pane)]

    def _has_room(self, span: Span, group: bytes) -> bool:
        # In a window that is partly closed this partial is a late part. As overflow it would count there again.
        closing = self.state.closing
        if closing is not None and self.cells.is_pane(span) and group <= closing[1]:
            return True
        return super()._has_room(span, group)

    # Committing

    def _drafts(self, commit: Commit) -> Iterator[Publication]:
        """A group at a time, so that a commit with no room for all of them still finishes those that it starts."""
        at_every_commit = self.pace.drafts == 0
        if self._budget.work_left <= 0 and not at_every_commit:
            return
        every_window = commit.flush or at_every_commit
        if every_window and self._later_windows_undrafted:
            self._mark_every_pane(commit.here)
        for group, cells in self._due_for_draft(commit).items():
            if self._budget.work_left <= 0 and not at_every_commit:
                return
            panes = sorted((cell for cell in cells if self.cells.is_pane(cell.span)), key=lambda cell: cell.span)
            own = [cell for cell in cells if not self.cells.is_pane(cell.span)]
            if not at_every_commit:
                del panes[_MOST_PANES_DRAFTED:]
            for cell in panes + own:
                del self._undrafted[cell]
            if every_window:
                windows = set(self._open_windows_of([pane.span for pane in panes], group))
            else:
                windows = {self._first_open_window(pane.span, group) for pane in panes}
                self._later_windows_undrafted = True
            windows.update(cell.span for cell in own)
            if not at_every_commit:
                self._budget.work_left -= len(windows)
            yield from self._drafts_of(group, sorted(windows), commit.sequence)

    def _mark_every_pane(self, here: Arrival) -> None:
        for span in self.cells.pane_spans:
            for pane in self.cells.spans[span].values():
                self._undrafted.setdefault(pane, here)
                self.cells.unsettle(pane)
        self._later_windows_undrafted = False

    def _due_for_draft(self, commit: Commit) -> dict[bytes, list[OpenCell]]:
        due: dict[bytes, list[OpenCell]] = {}
        for cell, arrival in self._undrafted.items():
            if not self._is_due_for_draft(arrival, commit.here.time, commit.flush):
                break
            due.setdefault(cell.group, []).append(cell)
        return due

    def _drafts_of(self, group: bytes, windows: list[Span], sequence: int) -> Iterator[Publication]:
        """Windows in a row often have the very same panes, and then share one sum."""
        draft, made_of = None, None
        for span in windows:
            parts = self.cells.find(span, group), self.cells.positions(span, group)
            if draft is not None and parts == made_of:
                draft = Publication(Kind.DRAFT, span, group, draft.content, sequence, repeats=True)
            else:
                draft, made_of = self._publication(Kind.DRAFT, span, group, sequence), parts
            yield draft

    def _publication(self, kind: Kind, span: Span, group: bytes, sequence: int) -> Publication:
        if self.state.panes_from is None:
            return super()._publication(kind, span, group, sequence)
        heat = kind is Kind.LIVE_DRAFT or (kind is Kind.DRAFT and self.pace.drafts == 0)
        if heat and (newest := self.cells.newest_pane(span, group)) is not None:
            newest.revised_in = sequence
        merges_before = self._budget.pane_merges
        content = self.cells.join(span, group, heat)
        if kind is not Kind.DRAFT or self.pace.drafts != 0:
            self._budget.work_left -= (self._budget.pane_merges - merges_before) // _MERGES_PER_WORK
        if (own := self.cells.find(span, group)) is not None:
            content, panes = Merged(), content
            content.add(self.cells.content(own))
            content.add(panes)
        # No cell stands for the window, so nothing counts its records. The commit's number rises as well.
        return Publication(kind, span, group, content, revision=sequence)

    def _after_final(self, span: Span, group: bytes, commit: Commit) -> None:
        super()._after_final(span, group, commit)
        for pane in list(takewhile(lambda pane: self._last_window(pane.span) == span, self.cells.panes(span, group))):
            self._remove(pane)
        if (newest := self.cells.newest_pane(span, group)) is None:
            return
        unsettled = self.cells.unsettled_panes(span, group)
        self.cells.settle_before(newest)
        for pane in unsettled:
            # Each snapshot of a fold would otherwise join all the panes that it has borrowed.
            self._give_to_borrowers(pane)
            self.unshown.pop(pane, None)
        # This window is now as good as drafted, and the next one is not.
        if self.pace.live:
            self.unshown[newest] = 1
        if self.pace.drafts != 0:
            for pane in unsettled:
                self._undrafted.pop(pane, None)
            self._undrafted[newest] = commit.here
            self._later_windows_undrafted = True

    # How panes make up windows

    def _still_open(self, numbers: range, group: bytes) -> range:
        def is_open(number: int) -> bool:
            return not self._is_closed(self._numbered(number), group)

        if not numbers or is_open(numbers[0]):
            return numbers
        return numbers[bisect_left(numbers, True, key=is_open) :]

    def _open_windows_of(self, panes: Iterable[Span], group: bytes) -> Iterator[Span]:
        """Each once. Both are oldest first."""
        reached = None
        for pane in panes:
            numbers = self._numbers_covering(pane[0])
            unseen = numbers if reached is None else range(max(reached, numbers.start), numbers.stop)
            yield from map(self._numbered, self._still_open(unseen, group))
            reached = numbers.stop

    def _open_windows(self, through: int) -> Iterable[Span]:
        of_panes = takewhile(lambda span: span[1] <= through, self._open_windows_of(self.cells.pane_spans, OVERFLOW))
        yield from self.cells.window_spans
        yield from (span for span in of_panes if span not in self.cells.window_spans)

    def _first_open_window(self, span: Span, group: bytes = OVERFLOW) -> Span:
        if not self.cells.is_pane(span):
            return span
        return self._numbered(self._still_open(self._numbers_covering(span[0]), group)[0])

    def _last_window(self, span: Span) -> Span:
        return self._numbered(self._numbers_covering(span[0])[-1]) if self.cells.is_pane(span) else span

    def _groups(self, span: Span) -> Iterable[bytes]:
        with_panes = (group for group in self.cells.groups_with_panes(span) if not self._is_closed(span, group))
        return {*super()._groups(span), *with_panes}

    def _has_group(self, span: Span, group: bytes) -> bool:
        return super()._has_group(span, group) or bool(self.cells.positions(span, group))

    def _spans_in_use(self, window: Window) -> int:
        return window.overlap if self.state.panes_from is None else window.size // window.pane_size
