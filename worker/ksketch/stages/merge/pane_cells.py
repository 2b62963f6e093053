"""The cells of a hopping summary, with its panes in order for each group, so that nothing walks a whole window."""

from bisect import bisect_left, insort
from collections.abc import Iterator
from functools import lru_cache

import msgspec

from ksketch.job.window import Span, Window
from ksketch.stages.merge.budget import Budget, Share
from ksketch.stages.merge.cells import Cells, OpenCell
from ksketch.stages.merge.merged import Merged
from ksketch.stages.merge.pane_sums import PaneSums, block_length, position, span_of
from ksketch.wire.state import NEVER

SPANS_REMEMBERED = 4096

_FEW_PANES = 4
"""Joining so few costs less than keeping their sums."""

_GROUP_OVERHEAD = 200


class _Group(msgspec.Struct, gc=False):
    panes: list[OpenCell]
    """Oldest first."""
    unsettled_from: int = NEVER
    """Nothing has happened to the panes that start earlier, since the group's last final."""


class PaneCells(Cells):
    def __init__(self, budget: Budget, share: Share, window: Window) -> None:
        super().__init__(budget, share)
        self.pane_spans: list[Span] = []
        """Oldest first."""
        self.window_spans: set[Span] = set()
        """Of the cells that are no panes."""
        self.pane_at = lru_cache(SPANS_REMEMBERED)(window.pane)
        self._block = block_length(window)
        self._groups: dict[bytes, _Group] = {}
        self._sums: dict[bytes, PaneSums] = {}
        self._begun: set[bytes] = set()
        self._begun_before = NEVER

    def is_pane(self, span: Span) -> bool:
        return self.pane_at(span[0]) == span

    def open(self, span: Span, group: bytes, cold: bytes = b"") -> OpenCell:
        is_new_span, cell = span not in self.spans, super().open(span, group, cold)
        if not self.is_pane(span):
            self.window_spans.add(span)
            return cell
        if is_new_span:
            insort(self.pane_spans, span)
        if group not in self._groups:
            self._groups[group] = _Group([])
            self._grow(_GROUP_OVERHEAD)
        insort(self._groups[group].panes, cell, key=span_of)
        if span[0] < self._begun_before:
            self._begun.add(group)
        self._on_change(cell)
        return cell

    def add(self, cell: OpenCell, partial: bytes) -> None:
        super().add(cell, partial)
        if cell.span not in self.window_spans:
            self._on_change(cell)

    def remove(self, cell: OpenCell) -> None:
        super().remove(cell)
        span, group = cell.span, cell.group
        if span in self.window_spans:
            if span not in self.spans:
                self.window_spans.remove(span)
            return
        if span not in self.spans:
            del self.pane_spans[bisect_left(self.pane_spans, span)]
        panes = self._groups[group].panes
        del panes[position(panes, span[0])]
        if len(panes) <= _FEW_PANES:
            self._drop_sums(group)
        elif group in self._sums:
            self._sums[group].on_change(cell)
        if not panes:
            del self._groups[group]
            self._grow(-_GROUP_OVERHEAD)

    def last_content(self, cell: OpenCell) -> Merged:
        """A fold also takes over panes that stay."""
        return super().last_content(cell) if cell.span in self.window_spans else self.content(cell)

    def groups_with_panes(self, window: Span) -> set[bytes]:
        """Ask for windows in their order."""
        spans = self.pane_spans
        for span in spans[bisect_left(spans, (self._begun_before,)) : bisect_left(spans, (window[1],))]:
            self._begun.update(self.spans[span])
        self._begun = {group for group in self._begun if self.positions(window, group)}
        self._begun_before = window[1]
        return self._begun

    def positions(self, window: Span, group: bytes) -> range:
        """Which of a group's panes a window has."""
        if (known := self._groups.get(group)) is None:
            return range(0)
        return range(position(known.panes, window[0]), position(known.panes, window[1]))

    def panes(self, window: Span, group: bytes) -> Iterator[OpenCell]:
        """Oldest first."""
        return (self._groups[group].panes[at] for at in self.positions(window, group))

    def newest_pane(self, window: Span, group: bytes) -> OpenCell | None:
        positions = self.positions(window, group)
        return self._groups[group].panes[positions[-1]] if positions else None

    def unsettled_panes(self, window: Span, group: bytes) -> list[OpenCell]:
        """At least those that have changed, or have had `unsettle`, since `settle_before`."""
        if (known := self._groups.get(group)) is None:
            return []
        return list(self.panes((max(window[0], known.unsettled_from), window[1]), group))

    def settle_before(self, pane: OpenCell) -> None:
        self._groups[pane.group].unsettled_from = pane.span[0]

    def unsettle(self, pane: OpenCell) -> None:
        known = self._groups[pane.group]
        known.unsettled_from = min(known.unsettled_from, pane.span[0])

    def join(self, window: Span, group: bytes, heat: bool) -> Merged:
        """The sum of a window's panes, not to be changed. `heat` is for the newest, as in `content`."""
        if len(self.positions(window, group)) > _FEW_PANES:
            if group not in self._sums:
                self._sums[group] = PaneSums(self._groups[group].panes, self, self._block, self._budget)
            return self._sums[group].join(window, heat)
        panes, total = list(self.panes(window, group)), Merged()
        if len(panes) == 1:
            return self.content(panes[0], heat)
        for pane in panes:
            total.add(self.content(pane, heat and pane is panes[-1]))
        self._budget.pane_merges += len(panes)
        return total

    def shed_sums(self) -> None:
        """Gives way to cells that have grown. The last to come go, so that a fixed share of the groups stays quick."""
        while self._sums and self._budget.sums_bytes > self._budget.sums_limit:
            self._drop_sums(next(reversed(self._sums)))

    def _on_change(self, pane: OpenCell) -> None:
        self.unsettle(pane)
        if pane.group in self._sums:
            self._sums[pane.group].on_change(pane)

    def _drop_sums(self, group: bytes) -> None:
        if (sums := self._sums.pop(group, None)) is not None:
            sums.clear()
