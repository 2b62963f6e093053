"""The windows of a fold, which spare themselves the merging that finer windows do anyway.

A fold takes every partial of its summary. But where a finer cell gets all of its partials in common with a folded cell,
the folded cell only borrows it, and takes its sum when it goes. So an hour costs one merge for each minute and group,
and a day one for each hour. This is so only in memory: a snapshot holds what its cell has borrowed.
"""

from functools import lru_cache

from ksketch.job.window import Span
from ksketch.stages.merge.budget import Budget, Share
from ksketch.stages.merge.cells import Cells, OpenCell
from ksketch.stages.merge.changes import Commit, Kind, Pace, Publication, StateChange
from ksketch.stages.merge.merged import Merged
from ksketch.stages.merge.snapshots import Arrival
from ksketch.stages.merge.windows import Windows
from ksketch.wire.cell import OVERFLOW, to_stored
from ksketch.wire.partials import Partial
from ksketch.wire.state import WindowsState

_PANES_REMEMBERED = 1024


class BorrowingCells(Cells):
    def __init__(self, budget: Budget, share: Share) -> None:
        super().__init__(budget, share)
        self.borrowers: dict[OpenCell, OpenCell] = {}
        """By the cell that each has borrowed."""
        self._loans: dict[OpenCell, dict[OpenCell, Cells]] = {}
        """What each cell has borrowed, and from whom."""

    def borrow(self, cell: OpenCell, lent: OpenCell, lender: Cells) -> None:
        self._loans.setdefault(cell, {})[lent] = lender
        self.borrowers[lent] = cell

    def borrows_within(self, cell: OpenCell, span: Span) -> bool:
        return any(span[0] <= lent.span[0] < span[1] for lent in self._loans.get(cell, ()))

    def twin_of(self, lent: OpenCell) -> OpenCell | None:
        """The cell that consists of just this one."""
        cell = self.borrowers.get(lent)
        return cell if cell is not None and self._only_loan(cell) else None

    def take_over(self, lent: OpenCell, lender: Cells, more_follow: bool) -> None:
        if (cell := self.borrowers.pop(lent, None)) is not None:
            del self._loans[cell][lent]
            if not self._loans[cell]:
                del self._loans[cell]
            self.add_sum(cell, lender.last_content(lent), heat=more_follow)

    def is_empty(self, cell: OpenCell) -> bool:
        return cell not in self._loans and super().is_empty(cell)

    def remove(self, cell: OpenCell) -> None:
        self._end_loans(cell)
        super().remove(cell)

    def content(self, cell: OpenCell, heat: bool = False) -> Merged:
        """For a draft. A fold has hardly any but at a stop, where a snapshot follows. So it keeps the sum."""
        if cell not in self._loans or self._only_loan(cell):
            return self.content_for_borrower(cell)
        whole = self._with_borrowed(self._merge(cell), self._end_loans(cell))
        self._keep(cell, whole, heat, changed=True)
        return whole

    def content_for_borrower(self, cell: OpenCell) -> Merged:
        if loan := self._only_loan(cell):
            return loan[1].content_for_borrower(loan[0])
        held = super().content(cell)
        if cell not in self._loans:
            return held
        if held is cell.hot:
            held = Merged()
            held.add(cell.hot)
        return self._with_borrowed(held, self._loans[cell])

    def last_content(self, cell: OpenCell) -> Merged:
        return self._with_borrowed(super().last_content(cell), self._end_loans(cell))

    def stored_form(self, cell: OpenCell) -> bytes:
        if loan := self._only_loan(cell):
            return loan[1].stored_form(loan[0])
        return to_stored(self.content_for_borrower(cell).sealed()) if cell in self._loans else super().stored_form(cell)

    def _only_loan(self, cell: OpenCell) -> tuple[OpenCell, Cells] | None:
        """If that is all that the cell consists of."""
        loans = self._loans.get(cell, {})
        return next(iter(loans.items())) if len(loans) == 1 and super().is_empty(cell) else None

    def _end_loans(self, cell: OpenCell) -> dict[OpenCell, Cells]:
        loans = self._loans.pop(cell, {})
        for lent in loans:
            del self.borrowers[lent]
        return loans

    def _with_borrowed(self, whole: Merged, loans: dict[OpenCell, Cells]) -> Merged:
        for lent, lender in loans.items():
            whole.add(lender.content_for_borrower(lent))
        return whole


class FoldedWindows(Windows):
    """It must be given each batch after the summary's own windows, and after any `finer` fold."""

    cells: BorrowingCells

    def __init__(
        self,
        own: Windows,
        finer: Windows | None,
        fold: str,
        state: WindowsState,
        pace: Pace,
        partitions: int,
        budget: Budget,
    ) -> None:
        super().__init__(own.summary, fold, state, pace, partitions, budget, BorrowingCells(budget, own.cells.share))
        lenders = [own] if finer is None else [finer, own]
        self._lenders = [(each, lru_cache(_PANES_REMEMBERED)(each.window.pane)) for each in lenders if each.window]
        """Coarsest first, each with a function that gives the span of its cell for a partial."""
        for lender in lenders:
            lender.borrowers.append(self.cells)

    def draft_twin(self, lent: OpenCell, content: Merged, sequence: int) -> tuple[OpenCell, Publication] | None:
        """A finer cell has just been drafted. A cell that holds nothing else gets its draft for far less now."""
        cell = self.cells.twin_of(lent)
        # A window that is partly closed goes on closing in this commit.
        if cell is None or cell not in self._undrafted or self.state.closing:
            return None
        del self._undrafted[cell]
        return cell, Publication(Kind.DRAFT, cell.span, cell.group, content, cell.revise(sequence), repeats=True)

    def store_twin(self, lent: OpenCell, commit: Commit) -> tuple[OpenCell, StateChange] | None:
        """A finer cell has just been stored. Right after it, the same bytes compress to almost nothing."""
        cell = self.cells.twin_of(lent)
        if cell is None or not self.snapshots.is_behind(cell):
            return None
        return cell, self._snapshot(cell, commit)

    def _add_to(self, cell: OpenCell, partial: Partial, arrival: Arrival) -> None:
        cells = self.cells
        if self.borrowers and cells.is_empty(cell):
            self.begun_by_last_batch.add(cell)
        self.snapshots.on_partial(cell, arrival)
        for lender, span_of in self._lenders if cell.group != OVERFLOW else ():
            lent = lender.cells.find(span_of(partial.pane), partial.group)
            if lent is None:
                continue
            if lent in cells.borrowers:
                return
            if lent in lender.begun_by_last_batch and (not lender.fold or self._may_borrow_fold(cell, lent)):
                cells.borrow(cell, lent, lender.cells)
                return
        cells.add(cell, partial.cell)

    def _may_borrow_fold(self, cell: OpenCell, lent: OpenCell) -> bool:
        """A zone's midnight may cut an hour. And a minute that is borrowed already would count twice."""
        is_inside = cell.span[0] <= lent.span[0] and lent.span[1] <= cell.span[1]
        return is_inside and not self.cells.borrows_within(cell, lent.span)
