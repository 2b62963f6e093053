"""The windows of a fold, which spare themselves the merging that the summary's own windows do anyway.

A fold takes every partial of its summary. But where one of the summary's own cells gets all of its partials in common
with a folded cell, the folded cell only borrows it, and takes its sum when it goes. So a fold costs one merge for each
minute and group, not one for each partial. This is so only in memory: a snapshot holds what its cell has borrowed.
"""

from functools import lru_cache

from ksketch.stages.merge.budget import Budget
from ksketch.stages.merge.cells import Cells, OpenCell
from ksketch.stages.merge.changes import Pace
from ksketch.stages.merge.merged import Merged
from ksketch.stages.merge.snapshots import Arrival
from ksketch.stages.merge.windows import Windows
from ksketch.wire.cell import OVERFLOW, to_stored
from ksketch.wire.partials import Partial
from ksketch.wire.state import WindowsState

_PANES_REMEMBERED = 1024


class BorrowingCells(Cells):
    def __init__(self, budget: Budget, lender: Cells) -> None:
        super().__init__(budget, lender.share)
        self._lender = lender
        self._borrowers: dict[OpenCell, OpenCell] = {}

    def borrows(self, lent: OpenCell) -> bool:
        return lent in self._borrowers

    def borrow(self, cell: OpenCell, lent: OpenCell) -> None:
        cell.borrowed += (lent,)
        self._borrowers[lent] = cell

    def take_over(self, lent: OpenCell, partial: bytes) -> None:
        """The lender is about to remove this cell, whose sum the partial is."""
        cell = self._borrowers.pop(lent)
        cell.borrowed = tuple(each for each in cell.borrowed if each is not lent)
        self.add(cell, partial)

    def remove(self, cell: OpenCell) -> None:
        for lent in cell.borrowed:
            del self._borrowers[lent]
        super().remove(cell)

    def content(self, cell: OpenCell, heat: bool = False) -> Merged:
        return self._with_borrowed(cell, super().content(cell, heat))

    def last_content(self, cell: OpenCell) -> Merged:
        return self._with_borrowed(cell, super().last_content(cell))

    def stored_form(self, cell: OpenCell) -> bytes:
        if not cell.borrowed:
            return super().stored_form(cell)
        if len(cell.borrowed) == 1 and self.is_empty(cell):
            return self._lender.stored_form(cell.borrowed[0])
        return to_stored(self.content(cell).sealed())

    def _with_borrowed(self, cell: OpenCell, held: Merged) -> Merged:
        if not cell.borrowed:
            return held
        whole = Merged()
        for part in (held, *map(self._lender.content, cell.borrowed)):
            whole.add(part)
        return whole


class FoldedWindows(Windows):
    """It must be given each batch after the summary's own windows."""

    cells: BorrowingCells

    def __init__(
        self, own: Windows, fold: str, state: WindowsState, pace: Pace, partitions: int, budget: Budget
    ) -> None:
        assert own.summary.window is not None
        super().__init__(own.summary, fold, state, pace, partitions, budget, BorrowingCells(budget, own.cells))
        self._own = own
        self._pane = lru_cache(_PANES_REMEMBERED)(own.summary.window.pane)
        own.borrowers.append(self.cells)

    def _add_to(self, cell: OpenCell, partial: Partial, arrival: Arrival) -> None:
        lent = self._own.cells.find(self._pane(partial.pane), partial.group)
        if lent is None or cell.group == OVERFLOW:
            self.cells.add(cell, partial.cell)
        elif not self.cells.borrows(lent):
            if lent in self._own.begun_by_last_batch:
                self.cells.borrow(cell, lent)
            else:
                self.cells.add(cell, partial.cell)
        self.snapshots.on_partial(cell, arrival)
