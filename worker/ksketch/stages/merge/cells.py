"""Holds the open cells of one summary, or of one of its folds, and accounts for their memory.

A cell is cold, as compressed bytes, unless it is published often and there is room to keep it hot, as live sketches.
Partials wait beside it until someone needs its content, and are then merged in bulk.
"""

from collections.abc import Iterator

import msgspec

from ksketch.job.window import Span
from ksketch.stages.merge.budget import Budget, Share
from ksketch.stages.merge.merged import Merged
from ksketch.wire.cell import compress, from_stored, to_stored
from ksketch.wire.versions import pack

PARTIAL_OVERHEAD = 50
_CELL_OVERHEAD = 150
_SPAN_OVERHEAD = 400
_COMMITS_UNTIL_COLD = 5


class OpenCell(msgspec.Struct, eq=False, gc=False):
    """One group in one window or pane."""

    span: Span
    group: bytes
    cold: bytes = b""
    """Out of date while the cell is hot."""
    hot: Merged | None = None
    hot_bytes: int = 0
    revision: int = 0
    revised_in: int = 0
    """The commit that last published it, by the checkpoint's sequence."""
    changed_after: int = -1
    """The last commit before its newest partial."""
    stored_through: int | None = None
    """As its snapshot says. None if the state topic does not have it."""

    def revise(self, sequence: int) -> int:
        """Its revision in this commit."""
        if self.revised_in != sequence:
            self.revision, self.revised_in = self.revision + 1, sequence
        return self.revision


class Cells:
    def __init__(self, budget: Budget, share: Share) -> None:
        self.share = share
        self.spans: dict[Span, dict[bytes, OpenCell]] = {}
        self.waiting_bytes = 0
        self._budget = budget
        self._waiting: dict[OpenCell, list[bytes]] = {}
        self._hot: dict[OpenCell, None] = {}

    def __iter__(self) -> Iterator[OpenCell]:
        for groups in self.spans.values():
            yield from groups.values()

    def find(self, span: Span, group: bytes) -> OpenCell | None:
        groups = self.spans.get(span)
        return None if groups is None else groups.get(group)

    def open(self, span: Span, group: bytes, cold: bytes = b"") -> OpenCell:
        if span not in self.spans:
            self.spans[span] = {}
            self._grow(_SPAN_OVERHEAD)
        cell = self.spans[span][group] = OpenCell(span, group, cold)
        self._grow(_footprint(cell))
        return cell

    def remove(self, cell: OpenCell) -> None:
        if cell in self._waiting:
            self._take_waiting(cell)
        self._drop_hot(cell)
        self._grow(-_footprint(cell))
        del self.spans[cell.span][cell.group]
        if not self.spans[cell.span]:
            del self.spans[cell.span]
            self._grow(-_SPAN_OVERHEAD)

    def clear(self) -> None:
        for cell in list(self):
            self.remove(cell)

    def footprint(self, span: Span) -> int:
        return _SPAN_OVERHEAD + sum(map(_footprint, self.spans[span].values()))

    def is_empty(self, cell: OpenCell) -> bool:
        return not cell.cold and cell.hot is None and cell not in self._waiting

    def add(self, cell: OpenCell, partial: bytes) -> None:
        if (waiting := self._waiting.get(cell)) is None:
            self._waiting[cell] = [partial]
        else:
            waiting.append(partial)
        self.waiting_bytes += PARTIAL_OVERHEAD + len(partial)
        self._budget.waiting_bytes += PARTIAL_OVERHEAD + len(partial)

    def add_sum(self, cell: OpenCell, content: Merged, heat: bool) -> None:
        """`heat` says that more are about to come, so that it pays to merge them as they are, with no bytes between."""
        # A cell that outgrows the room turns cold. The margin keeps it from being heated again at once.
        if cell.hot is not None or (heat and self._budget.hot_bytes < self._budget.hot_limit / 2):
            merged = self._merge(cell)
            merged.add(content)
            self._keep(cell, merged, heat=True, changed=True)
        else:
            self.add(cell, pack(content.sealed()))

    def content(self, cell: OpenCell, heat: bool = False) -> Merged:
        """All that the cell holds, not to be changed. `heat` says that it is likely to be asked for again soon."""
        return self._merge_and_keep(cell, heat)

    def content_for_borrower(self, cell: OpenCell) -> Merged:
        return self.content(cell)

    def last_content(self, cell: OpenCell) -> Merged:
        """As `content`, for a cell that is removed next."""
        if cell.hot is None or cell in self._waiting:
            cell.hot, self._hot[cell] = self._merge(cell), None
        return cell.hot

    def stored_form(self, cell: OpenCell) -> bytes:
        self.condense(cell)
        if cell.hot is not None:
            self._set_cold(cell, to_stored(cell.hot.sealed()))
        return cell.cold

    def condense(self, cell: OpenCell) -> None:
        """Merges the partials that wait, to free their memory."""
        if cell not in self._waiting:
            return
        if len(self._waiting[cell]) == 1 and not cell.cold and cell.hot is None:
            # A cell's only partial is the cell already, and no sketch of it need be read.
            self._set_cold(cell, compress(self._take_waiting(cell)[0]))
        else:
            self._merge_and_keep(cell, heat=False)

    def waiting_cells(self) -> list[OpenCell]:
        """Those that have waited longest come first."""
        return list(self._waiting)

    def cool_unused(self, sequence: int) -> None:
        for cell in [cell for cell in self._hot if sequence - cell.revised_in > _COMMITS_UNTIL_COLD]:
            self._keep(cell, self._merge(cell), heat=False, changed=True)

    def _merge_and_keep(self, cell: OpenCell, heat: bool) -> Merged:
        had_waiting = cell in self._waiting
        merged = self._merge(cell)
        if had_waiting or cell.hot is None:
            self._keep(cell, merged, heat or cell.hot is not None, had_waiting)
        return merged

    def _keep(self, cell: OpenCell, merged: Merged, heat: bool, changed: bool) -> None:
        self._drop_hot(cell)
        if heat and self._budget.has_room_for_hot(size := merged.nbytes()):
            cell.hot, cell.hot_bytes, self._hot[cell] = merged, size, None
            self._budget.hot_bytes += size
        elif changed:
            self._set_cold(cell, to_stored(merged.sealed()))

    def _merge(self, cell: OpenCell) -> Merged:
        if (merged := cell.hot) is None:
            merged = Merged()
            if cell.cold:
                merged.add_cell(from_stored(cell.cold))
        if cell in self._waiting:
            merged.add_partials(self._take_waiting(cell))
        return merged

    def _take_waiting(self, cell: OpenCell) -> list[bytes]:
        partials = self._waiting.pop(cell)
        size = PARTIAL_OVERHEAD * len(partials) + sum(map(len, partials))
        self.waiting_bytes -= size
        self._budget.waiting_bytes -= size
        return partials

    def _set_cold(self, cell: OpenCell, cold: bytes) -> None:
        self._grow(len(cold) - len(cell.cold))
        cell.cold = cold

    def _grow(self, size: int) -> None:
        self._budget.memory += size
        self.share.memory += size

    def _drop_hot(self, cell: OpenCell) -> None:
        if cell.hot is not None:
            self._budget.hot_bytes -= cell.hot_bytes
            del self._hot[cell]
            cell.hot, cell.hot_bytes = None, 0


def _footprint(cell: OpenCell) -> int:
    return _CELL_OVERHEAD + len(cell.group) + len(cell.cold)
