"""The open windows of one summary on one merge partition."""

import heapq
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec

from ksketch.job import Summary
from ksketch.job.window import ALL_TIME, Span
from ksketch.stages.merge.folding import fold, fold_to_stored
from ksketch.wire.cell import OVERFLOW, Cell, to_stored
from ksketch.wire.partials import Partial
from ksketch.wire.versions import pack
from streamsketch import Sketch

NEVER = -(2**62)
FOREVER = 2**62
EMPTY_STREAK = 1440
"""With `empty: true`, a group is forgotten after this many empty windows in a row."""

_LONGEST_EMPTY_RUN = 10_000
_CELL_OVERHEAD = 150
_WINDOW_OVERHEAD = 400
_PARTIAL_OVERHEAD = 50
_NOT_STORED = b""

Arrivals = dict[Span, dict[bytes, list[bytes]]]


@dataclass
class Budget:
    """What the partitions of one merge stage share."""

    memory_limit: int
    memory: int = 0
    closings_left: int = 0
    events: Counter[str] = field(default_factory=Counter)


class Change(msgspec.Struct, gc=False):
    span: Span
    group: bytes
    cell: Cell
    sketches: dict[str, Sketch] | None
    """None when there is nothing to publish yet."""
    state: bytes | None
    """What to store: empty to delete, None to leave the state alone."""
    final: bool = False
    late: bool = False


class Windows:
    """Cells are held serialised, which is compact and makes a restore cheap, and are merged in bulk."""

    def __init__(self, summary: Summary, partitions: int, budget: Budget, closed_through: int) -> None:
        self.summary = summary
        self.closed_through = closed_through
        self.memory = 0
        self.changed_cells = self.waiting_bytes = 0
        self.has_leftover = False
        """Whether windows are due that the last commit had no room to close."""
        self._partitions = partitions
        self._budget = budget
        self._open: dict[Span, dict[bytes, bytes]] = {}
        self._arrivals: Arrivals = {}
        self._late: Arrivals = {}

    @property
    def open_cells(self) -> int:
        return sum(map(len, self._open.values()))

    def ends_by(self, moment: int) -> bool:
        return self.summary.window is not None and any(end <= moment for _, end in self._open)

    def add(self, partials: list[Partial]) -> None:
        window, budget, quota = self.summary.window, self._budget, self._group_quota()
        spans = {pane: window.covering(pane) if window else [ALL_TIME] for pane in {each.pane for each in partials}}
        for partial in partials:
            for span in spans[partial.pane]:
                group, cells, arrivals = partial.group, self._open.get(span, {}), self._arrivals
                if group not in cells and window and span[1] <= self.closed_through:
                    arrivals = self._late
                elif group not in cells:
                    full = len(cells) - (OVERFLOW in cells) >= quota or budget.memory > budget.memory_limit
                    if group == OVERFLOW or (full and self.summary.group_by):
                        group = OVERFLOW
                        budget.events["overflow"] += 1
                    if group not in cells:
                        self.store(span, group, _NOT_STORED)
                waiting = arrivals.setdefault(span, {})
                self.changed_cells += group not in waiting
                waiting.setdefault(group, []).append(partial.cell)
                self.waiting_bytes += _PARTIAL_OVERHEAD + len(partial.cell)

    def condense(self) -> None:
        """Merges what has arrived, to free its memory. The next commit publishes it."""
        for span, groups in self._arrivals.items():
            for group, partials in groups.items():
                if partials:
                    self.store(span, group, fold_to_stored(partials, self._open[span][group]))
                    partials.clear()
        self.waiting_bytes = 0
        for groups in self._late.values():
            for partials in groups.values():
                partials[:] = [pack(fold(partials)[0])]
                self.waiting_bytes += len(partials[0])

    def commit(self, close_through: int) -> Iterator[Change]:
        """Merges what has arrived, and closes windows that end by `close_through`, oldest first."""
        late, arrivals, self._late, self._arrivals = self._late, self._arrivals, {}, {}
        self.changed_cells = self.waiting_bytes = 0
        for span, groups in late.items():
            for group, partials in groups.items():
                cell, sketches = fold(partials)
                cell.revision = 1
                yield Change(span, group, cell, sketches, None, final=True, late=True)

        self.closed_through = max(self.closed_through, close_through)
        self.has_leftover = False
        spans = sorted({*arrivals, *filter(self._is_due, self._open)})
        while spans:
            span = heapq.heappop(spans)
            waiting = arrivals.pop(span, {})
            if self._is_due(span) and not self.has_leftover:
                yield from self._close(span, waiting, spans)
            for group, partials in waiting.items():
                cell, sketches = self._revise(span, group, partials)
                yield Change(span, group, cell, sketches, self.store(span, group, to_stored(cell)))

    def horizon_keeping(self, share: float) -> int:
        """How far to close early so that about this share of the memory stays. The newest windows always stay."""
        horizon, excess = NEVER, self.memory * (1 - share)
        for span in sorted(self._open)[: -self.summary.window.overlap - 1] if self.summary.window else []:
            if excess <= 0:
                break
            excess -= _WINDOW_OVERHEAD + sum(_footprint(*entry) for entry in self._open[span].items())
            horizon = span[1]
        return horizon

    def store(self, span: Span, group: bytes, data: bytes) -> bytes:
        if (cells := self._open.get(span)) is None:
            cells = self._open[span] = {}
            self._account(_WINDOW_OVERHEAD)
        earlier, cells[group] = cells.get(group), data
        self._account(_footprint(group, data) if earlier is None else len(data) - len(earlier))
        return data

    def _close(self, span: Span, waiting: dict[bytes, list[bytes]], spans: list[Span]) -> Iterator[Change]:
        for group in list(self._open.get(span, ())):
            if group not in waiting:
                if self._budget.closings_left <= 0:
                    self.has_leftover = True
                    return
                self._budget.closings_left -= 1
            cell, sketches = self._revise(span, group, waiting.pop(group, []))
            stored = self._open[span].pop(group)
            self._account(-_footprint(group, stored))
            yield Change(span, group, cell, sketches, b"" if stored else None, final=True)
            yield from self._open_empty_successor(span, group, cell, spans)
        if self._open.pop(span, None) is not None:
            self._account(-_WINDOW_OVERHEAD)

    def _open_empty_successor(self, span: Span, group: bytes, closed: Cell, spans: list[Span]) -> Iterator[Change]:
        window = self.summary.window
        if not window or not window.empty or group == OVERFLOW or self.closed_through == FOREVER:
            return
        streak = 1 if closed.count else closed.empty_streak + 1
        successor = window.after(span[0])
        long_ago = successor[1] < self.closed_through - _LONGEST_EMPTY_RUN * window.hop
        if self.summary.group_by and (long_ago or streak > EMPTY_STREAK):
            return
        if long_ago:
            # Not past an open window: its successors would be published twice.
            successor = min([window.after(self.closed_through - window.size), *spans[:1]])
        if group not in self._open.get(successor, ()):
            if successor not in self._open and self._is_due(successor):
                heapq.heappush(spans, successor)
            cell = Cell(0, {}, empty_streak=streak)
            yield Change(successor, group, cell, None, self.store(successor, group, to_stored(cell)))

    def _revise(self, span: Span, group: bytes, partials: list[bytes]) -> tuple[Cell, dict[str, Sketch]]:
        cell, sketches = fold(partials, self._open[span][group])
        cell.revision += 1
        return cell, sketches

    def _is_due(self, span: Span) -> bool:
        return self.closed_through == FOREVER if span == ALL_TIME else span[1] <= self.closed_through

    def _group_quota(self) -> float:
        if self.summary.on_one_partition or self._partitions == 1:
            return self.summary.max_groups
        # Hashing spreads groups unevenly. The margin keeps one partition from overflowing ahead of the limit.
        share = self.summary.max_groups / self._partitions
        return share + 5 * math.sqrt(share)

    def _account(self, size: int) -> None:
        self.memory += size
        self._budget.memory += size


def _footprint(group: bytes, data: bytes) -> int:
    return _CELL_OVERHEAD + len(group) + len(data)
