"""Hopping windows kept as panes: a record is held once, and a window's panes are joined when it is published."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from functools import lru_cache

import msgspec

from ksketch.job import Summary
from ksketch.job.window import Span, Window
from ksketch.stages.merge.budget import Budget
from ksketch.stages.merge.cells import Cells, OpenCell
from ksketch.stages.merge.changes import Commit, Kind, Pace, Publication, StateChange
from ksketch.stages.merge.merged import Merged
from ksketch.stages.merge.snapshots import Arrival, Deadline
from ksketch.stages.merge.windows import Windows
from ksketch.wire.cell import OVERFLOW
from ksketch.wire.partials import Partial
from ksketch.wire.state import WindowsState

_SPANS_REMEMBERED = 4096


class _Joined(msgspec.Struct, gc=False):
    """The sum of a group's older panes. Only the newest changes from one draft to the next."""

    panes: set[OpenCell]
    content: Merged
    nbytes: int = 0


class HoppingWindows(Windows):
    """A window is its panes, plus a cell of its own if it is empty or dates from before the job kept panes.

    Only the window that closes next gets drafts, except in a flush or where every commit drafts everything.
    """

    def __init__(
        self, summary: Summary, state: WindowsState, pace: Pace, partitions: int, budget: Budget, cells: Cells
    ) -> None:
        super().__init__(summary, "", state, pace, partitions, budget, cells)
        assert summary.window is not None
        self._hopping = window = summary.window
        self._joined: dict[bytes, _Joined] = {}
        self._later_windows_undrafted = not state.drafted
        self._windows_of_pane = lru_cache(_SPANS_REMEMBERED)(lambda pane: window.covering(pane[0]))
        self._panes_of_window = lru_cache(_SPANS_REMEMBERED // 64)(window.panes)
        self._is_pane = lru_cache(_SPANS_REMEMBERED)(lambda span: window.pane(span[0]) == span)

    def has_work(self, now: int, deadline: Deadline, flush: bool) -> bool:
        return (flush and self._later_windows_undrafted) or super().has_work(now, deadline, flush)

    def commit(self, commit: Commit, close_through: int) -> Iterator[Publication | StateChange]:
        if self._later_windows_undrafted and self._drafts_all(commit):
            # By group, so that a commit with no room for all of them still finishes the groups that it starts.
            panes = (cell for cell in self.cells if self._is_pane(cell.span))
            for cell in sorted(panes, key=lambda cell: cell.group):
                self._undrafted[cell] = self._undrafted.pop(cell, commit.here)
            self._later_windows_undrafted = False
        yield from super().commit(commit, close_through)
        self.state.drafted &= not self._later_windows_undrafted

    def live_draft(self, cell: OpenCell, sequence: int) -> Publication:
        draft = super().live_draft(cell, sequence)
        for other in [self.cells.find(draft.span, cell.group), *self._panes(draft.span, cell.group)]:
            if other in self.unshown and self._first_open_window(other.span, other.group) == draft.span:
                del self.unshown[other]
        return draft

    def discard(self) -> None:
        super().discard()
        for group in list(self._joined):
            self._forget_joined(group)

    def _holders(self, pane: int, open_windows: list[Span], arrival: Arrival) -> list[Span]:
        if not open_windows or self.state.panes_from is None or arrival.offset < self.state.panes_from:
            return open_windows
        return [self._hopping.pane(pane)]

    def _has_room(self, span: Span, group: bytes) -> bool:
        # In a window that is partly closed this partial is a late part. As overflow it would count there again.
        closing = self.state.closing
        if closing is not None and self._is_pane(span) and group <= closing[1]:
            return True
        return super()._has_room(span, group)

    def _add_to(self, cell: OpenCell, partial: Partial, arrival: Arrival) -> None:
        super()._add_to(cell, partial, arrival)
        if (joined := self._joined.get(cell.group)) is not None and cell in joined.panes:
            self._forget_joined(cell.group)

    def _drafts_all(self, commit: Commit) -> bool:
        return commit.flush or self.pace.drafts == 0

    def _publish_drafts(self, cells: list[OpenCell], kind: Kind, commit: Commit) -> Iterator[Publication]:
        wanted: dict[bytes, set[Span]] = {}
        for cell in cells:
            del self._undrafted[cell]
            spans = self._open_windows_of(cell.span, cell.group)
            if not self._drafts_all(commit):
                self._later_windows_undrafted = True
                spans = spans[:1]
            wanted.setdefault(cell.group, set()).update(spans)
        for group, windows in wanted.items():
            # Newest first: each window then has the panes of the one before, and a few more.
            for span in sorted(windows, reverse=True):
                yield self._publication(kind, span, group, commit.sequence)

    def _publication(self, kind: Kind, span: Span, group: bytes, sequence: int) -> Publication:
        if self.state.panes_from is None:
            return super()._publication(kind, span, group, sequence)
        content, panes = Merged(), self._panes(span, group)
        if (own := self.cells.find(span, group)) is not None:
            content.add(self.cells.content(own))
        if len(panes) > 1:
            content.add(self._join(group, panes[:-1]))
        if panes:
            panes[-1].revised_in = sequence
            content.add(self.cells.content(panes[-1], heat=kind is not Kind.FINAL))
        # No cell stands for the window, so nothing counts its records. The commit's number rises as well.
        return Publication(kind, span, group, content, revision=sequence)

    def _join(self, group: bytes, panes: list[OpenCell]) -> Merged:
        joined = self._forget_joined(group)
        if joined is None or not joined.panes.issubset(panes):
            joined = _Joined(set(), Merged())
        for pane in panes:
            if pane not in joined.panes:
                joined.content.add(self.cells.content(pane))
                joined.panes.add(pane)
        joined.nbytes = joined.content.nbytes()
        if self._joined and not self._budget.has_room_for_hot(joined.nbytes):
            # The last to come goes: with too many groups, a fixed share of them then stays quick.
            self._forget_joined(next(reversed(self._joined)))
        self._joined[group] = joined
        self._budget.hot_bytes += joined.nbytes
        return joined.content

    def _forget_joined(self, group: bytes) -> _Joined | None:
        if (joined := self._joined.pop(group, None)) is not None:
            self._budget.hot_bytes -= joined.nbytes
        return joined

    def _after_final(self, span: Span, group: bytes, commit: Commit) -> None:
        super()._after_final(span, group, commit)
        self._forget_joined(group)
        staying = []
        for pane in self._panes(span, group):
            if self._last_window(pane.span) == span:
                self._remove(pane)
            else:
                staying.append(pane)
        if staying and self.pace.drafts != 0:
            # This window is now as good as drafted, and the next one is not.
            for pane in staying:
                self._undrafted.pop(pane, None)
                self.unshown.pop(pane, None)
            self._mark_unpublished(staying[-1], commit.here, 1)
            self._later_windows_undrafted = True

    def _panes(self, span: Span, group: bytes) -> list[OpenCell]:
        """Oldest first."""
        if self.state.panes_from is None:
            return []
        found = map(self.cells.spans.get, self._panes_of_window(span))
        return [groups[group] for groups in found if groups and group in groups]

    def _open_windows_of(self, span: Span, group: bytes) -> list[Span]:
        if not self._is_pane(span):
            return [span]
        windows = self._windows_of_pane(span)
        windows = windows[bisect_right(windows, self.state.closed_through, key=lambda window: window[1]) :]
        return windows[1:] if windows and self._is_closed(windows[0], group) else windows

    def _open_windows(self, through: int) -> Iterable[Span]:
        begun = [span for span in self.cells.spans if span[0] < through]
        return {window for span in begun for window in self._open_windows_of(span, OVERFLOW)}

    def _first_open_window(self, span: Span, group: bytes = OVERFLOW) -> Span:
        return self._open_windows_of(span, group)[0]

    def _last_window(self, span: Span) -> Span:
        return self._windows_of_pane(span)[-1] if self._is_pane(span) else span

    def _groups(self, span: Span) -> Iterable[bytes]:
        groups = set(super()._groups(span))
        for pane in self._panes_of_window(span) if self.state.panes_from is not None else ():
            groups.update(group for group in self.cells.spans.get(pane, ()) if not self._is_closed(span, group))
        return groups

    def _has_group(self, span: Span, group: bytes) -> bool:
        return super()._has_group(span, group) or bool(self._panes(span, group))

    def _spans_in_use(self, window: Window) -> int:
        return window.overlap if self.state.panes_from is None else window.size // window.pane_size
