"""Reads a backlog of many small cells in rounds, so that each cell is sent to the merge stage once.

A commit has room for so many cells. If it covers other stretches of time in each partition, every cell is sent, and
merged, once for each partition. So in a round all partitions are read up to one horizon, and then the stage commits.
"""

import math
from collections.abc import Callable, Mapping

from ksketch.core.options import DAY
from ksketch.job.window import Window
from ksketch.kafka.offsets import Partition
from ksketch.stages.policy import MOST_SKETCH_CELLS

BEGIN_AT = MOST_SKETCH_CELLS // 3
"""Rounds begin when a commit has this many cells."""

_AIM = MOST_SKETCH_CELLS // 2
"""Longer rounds take more memory. Shorter ones have more pauses, and more cells that lie across their ends."""
_WORTH_A_COMMIT = MOST_SKETCH_CELLS // 4
_FAR_TOO_MANY = MOST_SKETCH_CELLS * 2
_LARGEST_CHANGE = 2
_LONGEST = 366 * DAY


class Rounds:
    """It has no clock and no socket. Cells are those of the summaries with the shortest panes."""

    def __init__(self, window: Window, panes: int) -> None:
        """The first round is so many of the window's panes long."""
        self.commit_is_due = False
        self.is_over = False
        """Whether the backlog has ended."""
        self._window = window
        self._length = float(panes * window.pane_size)
        self._horizon: int | None = None
        self._cells_before = 0
        """The round's cells that are committed, less the uncommitted ones of earlier rounds."""

    def ahead(
        self, reached: Mapping[Partition, float], has_backlog: Callable[[Partition], bool], cells: int
    ) -> set[Partition]:
        """The partitions that must wait. `reached` has each one's event time, or -inf, and `cells` is the stage's."""
        if self._horizon is not None:
            in_round = self._cells_before + cells
            if not any(moment < self._horizon and has_backlog(name) for name, moment in reached.items()):
                self.commit_is_due = cells >= _WORTH_A_COMMIT
                self._end(_AIM / max(in_round, 1), cells)
            elif in_round >= _FAR_TOO_MANY:
                self._end(0, cells)
        if self._horizon is None:
            slowest = min((moment for name, moment in reached.items() if has_backlog(name)), default=None)
            if slowest is None:
                self.is_over, self.commit_is_due = True, False
                return set()
            if slowest == -math.inf:
                return {name for name, moment in reached.items() if moment > slowest}
            self._horizon = self._edge_after(int(slowest + max(self._length - self._window.pane_size, 0)))
        return {name for name, moment in reached.items() if moment >= self._horizon}

    def on_commit(self, cells: int) -> None:
        self._cells_before += cells
        self.commit_is_due = False

    def _edge_after(self, moment: int) -> int:
        # A calendar ends, so its edges cannot be found for every moment that a round may reach.
        return self._window.pane(moment)[1] if self._window.is_plain else moment + self._window.pane_size

    def _end(self, growth: float, cells: int) -> None:
        growth = min(max(growth, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        self._length = min(max(self._length * growth, self._window.pane_size), _LONGEST)
        self._horizon, self._cells_before = None, -cells
