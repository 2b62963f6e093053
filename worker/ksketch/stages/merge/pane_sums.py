"""Joins a group's panes in a few merges, however many a window has.

Time is cut into blocks, each of about the square root of a window's panes. A window starts in one block, spans some
whole ones, and ends in another:

    | . . h h | m m m m | m m m m | t t n . |

- A prefix is the sum of a block's first panes. It grows by a pane as the window's end moves on (t), and in the end is
  the block's total (m).
- A front is the sum from one pane up to the last block (h and m). When the window's start enters a block, the fronts
  of all its panes are made in one pass backwards.
- The newest pane (n) is added last and kept in no sum, since it changes from one draft to the next.

A late partial spoils one block's prefixes, and the fronts. The order of the merges depends only on the window and its
panes, never on which sums were kept.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable
from operator import attrgetter

from ksketch.job.window import Span, Window
from ksketch.stages.merge.budget import Budget
from ksketch.stages.merge.cells import Cells, OpenCell
from ksketch.stages.merge.merged import Merged
from ksketch.wire.cell import from_stored, to_stored

# Shares of `Budget.sums_limit`. With no room for later windows' fronts, a window costs about the root of its panes.
_ROOM_FOR_THIS_WINDOW, _ROOM_FOR_LATER_WINDOWS = 0.9, 0.5
_SUM_OVERHEAD = 150

_SETS_OF_FRONTS = 2
"""One for the window that closes next, and one for the drafts of the newest pane's first window."""

_Sums = dict[int, bytes]

span_of = attrgetter("span")


def position(panes: list[OpenCell], moment: int) -> int:
    """Of the first pane that starts at or after a moment."""
    return bisect_left(panes, (moment,), key=span_of)


def block_length(window: Window) -> int:
    """If it divides the size, a window's start and end change blocks together, and fronts last twice as long."""
    panes = window.size // window.pane_size
    root = math.isqrt(panes)
    return next((each for each in range(root, 2 * root) if panes % each == 0), root) * window.pane_size


class PaneSums:
    """Of one group. They are held as compressed bytes, and can be dropped at any time."""

    def __init__(self, panes: list[OpenCell], cells: Cells, block: int, budget: Budget) -> None:
        """`panes` is the caller's list, oldest first. Call `on_change` when one comes, changes or goes."""
        self._panes, self._cells, self._block, self._budget = panes, cells, block, budget
        self._prefixes: dict[int, _Sums] = {}
        """By their block's start, then by their last pane's."""
        self._fronts: dict[int, _Sums] = {}
        """By their end, then by their start. The set that was used last comes last."""

    def join(self, window: Span, heat: bool) -> Merged:
        """The window must be longer than a block. `heat` is for its newest pane."""
        last_block = self._block_at(window[1] - 1)
        tail, stop = position(self._panes, last_block), position(self._panes, window[1])
        total = self._front(window[0], last_block)
        if tail < stop - 1:
            total = self._sum(total, self._prefix(tail, stop - 1))
        if tail < stop:
            self._add_pane(total, stop - 1, heat)
        return total

    def on_change(self, pane: OpenCell) -> None:
        start = pane.span[0]
        if (prefixes := self._prefixes.get(self._block_at(start))) is not None:
            self._drop(prefixes, (last for last in prefixes if last >= start))
            if not prefixes:
                del self._prefixes[self._block_at(start)]
        for end, fronts in self._fronts.items():
            if start < end:
                self._drop(fronts, (first for first in fronts if first <= start))

    def clear(self) -> None:
        for sums in [*self._prefixes.values(), *self._fronts.values()]:
            self._drop(sums, sums)

    def _front(self, start: int, end: int) -> Merged:
        fronts = self._fronts[end] = self._fronts.pop(end, {})
        if len(self._fronts) > _SETS_OF_FRONTS:
            unused = self._fronts.pop(next(iter(self._fronts)))
            self._drop(unused, unused)
        panes, edge = self._panes, self._block_at(start + self._block - 1)
        first, middle = position(panes, start), position(panes, edge)
        known = next((at for at in range(first, middle) if panes[at].span[0] in fronts), middle)
        if (kept := fronts.get(panes[known].span[0] if known < middle else edge)) is not None:
            total = _load(kept)
        else:
            total = self._whole_blocks(edge, end)
            self._keep(fronts, edge, total, _ROOM_FOR_THIS_WINDOW)
        for at in reversed(range(first, known)):
            self._add_pane(total, at)
            room = _ROOM_FOR_THIS_WINDOW if at == first else _ROOM_FOR_LATER_WINDOWS
            self._keep(fronts, panes[at].span[0], total, room)
        return total

    def _whole_blocks(self, start: int, end: int) -> Merged:
        panes, total = self._panes, Merged()
        first, stop = position(panes, start), position(panes, end)
        while first < stop:
            block = self._block_at(panes[first].span[0])
            following = position(panes, block + self._block)
            total = self._sum(total, self._prefix(first, following))
            if len(prefixes := self._prefixes[block]) > 1:
                self._drop(prefixes, sorted(prefixes)[:-1])
            first = following
        return total

    def _prefix(self, first: int, stop: int) -> Merged:
        """Of the panes at these positions, which open a block. It replaces the prefix that it is made from."""
        panes, last = self._panes, self._panes[stop - 1].span[0]
        prefixes = self._prefixes.setdefault(self._block_at(last), {})
        reached = max((each for each in prefixes if each <= last), default=None)
        if reached == last:
            return _load(prefixes[last])
        total, known = Merged(), first
        if reached is not None:
            total, known = _load(prefixes[reached]), position(panes, reached) + 1
            self._drop(prefixes, [reached])
        for at in range(known, stop):
            self._add_pane(total, at)
        if stop - first > 1:
            self._keep(prefixes, last, total, _ROOM_FOR_THIS_WINDOW)
        return total

    def _block_at(self, moment: int) -> int:
        return moment // self._block * self._block

    def _add_pane(self, total: Merged, at: int, heat: bool = False) -> None:
        self._budget.pane_merges += 1
        total.add(self._cells.content(self._panes[at], heat))

    def _sum(self, total: Merged, more: Merged) -> Merged:
        """It uses up both."""
        if not total.cell.count:
            return more
        self._budget.pane_merges += 1
        total.add(more)
        return total

    def _keep(self, sums: _Sums, moment: int, total: Merged, room: float) -> None:
        if total.cell.count and self._budget.sums_bytes < self._budget.sums_limit * room:
            sums[moment] = to_stored(total.sealed())
            self._budget.sums_bytes += _SUM_OVERHEAD + len(sums[moment])

    def _drop(self, sums: _Sums, moments: Iterable[int]) -> None:
        for moment in list(moments):
            self._budget.sums_bytes -= _SUM_OVERHEAD + len(sums.pop(moment))


def _load(kept: bytes) -> Merged:
    total = Merged()
    total.add_cell(from_stored(kept))
    return total
