"""What a summary's samples remember between commits, so that a partial leaves out records that have lost."""

import math
from collections.abc import Iterable
from typing import Any

from ksketch.job import Summary

_ENTRY_OVERHEAD = 250

Successors = list[tuple[int, Any]]
"""Empty sketches, each with its metric's position in the summary."""


class Ceilings:
    """Holds the successor of each sample, by pane and group. Forgetting one costs bytes, never a wrong sample.

    A successor leaves out only records that lost to ones in earlier partials of its pane and group. Those are
    committed, so they are in some part of the same windows, and the parts together have the whole sample. That holds
    with any number of workers: the fewer records a worker has seen, the higher its ceiling is.
    """

    def __init__(self, summary: Summary, memory: int) -> None:
        self._positions = [position for position, metric in enumerate(summary.metrics.values()) if metric.thins]
        self._summary, self._memory = summary, memory
        self._over_before = -math.inf
        self._committed: dict[int, dict[bytes, Successors]] = {}
        self._pending: dict[int, dict[bytes, Successors]] = {}
        self._committed_bytes: dict[int, int] = {}
        self._pending_bytes: dict[int, int] = {}

    @property
    def nbytes(self) -> int:
        return sum(self._committed_bytes.values()) + sum(self._pending_bytes.values())

    def hand_over(self, pane: int, group: bytes, sketches: list[Any]) -> None:
        """Puts the successors that it has among a new cell's sketches."""
        if pane in self._committed and (successors := self._committed[pane].pop(group, None)):
            self._committed_bytes[pane] -= _ENTRY_OVERHEAD + len(group)
            for position, successor in successors:
                sketches[position] = successor
                self._committed_bytes[pane] -= successor.nbytes()

    def move_on_to(self, moment: int) -> None:
        """All partitions have reached this time. Panes well before it will hardly have records again."""
        if (window := self._summary.window) is not None:
            self._over_before = moment - self._summary.grace - 2 * window.pane_size

    def note(self, cells: Iterable[Any]) -> None:
        """Takes the cells of a commit. Busy groups tend to come first, so it is the quiet ones that find no room."""
        self._pending, self._pending_bytes = {}, {}
        room = self._memory
        for cell in cells:
            if cell.pane < self._over_before:
                continue
            successors, size = [], _ENTRY_OVERHEAD + len(cell.group)
            for position in self._positions:
                successor = cell.sketches[position].successor()
                successors.append((position, successor))
                size += successor.nbytes()
            room -= size
            if room < 0:
                break
            self._pending.setdefault(cell.pane, {})[cell.group] = successors
            self._pending_bytes[cell.pane] = self._pending_bytes.get(cell.pane, 0) + size

    def confirm(self) -> None:
        """Call it when that commit has succeeded. A pane that the commit had no record of is taken to be over."""
        if not self._pending:
            return
        if self.nbytes > self._memory:
            self._committed, self._committed_bytes = {}, {}
        for pane, groups in self._pending.items():
            self._pending[pane] = self._committed.get(pane, {})
            self._pending[pane].update(groups)
            self._pending_bytes[pane] += self._committed_bytes.get(pane, 0)
        self._committed, self._committed_bytes = self._pending, self._pending_bytes
        self._pending, self._pending_bytes = {}, {}
