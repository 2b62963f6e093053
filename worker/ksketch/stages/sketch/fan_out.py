"""How many summaries the merge stage will publish at once for a table's cells. It limits the size of a commit."""

from typing import Any

from ksketch.job import Job, Summary


class FanOut:
    """A cell of a hopping summary is in many windows. As a pane it counts once, and again for each closed one."""

    def __init__(self, job: Job, summary: Summary) -> None:
        self._summary = summary
        self._as_panes = job.output.panes and not job.output.drafts_at_every_commit
        self._newest_committed: int | None = None
        self._newest: int | None = None
        self._cells_counted = self._total = 0

    def count(self, cells: list[Any]) -> int:
        """`cells` only grows until `on_commit`."""
        window = self._summary.window
        if window is None or window.overlap == 1:
            return len(cells)
        for cell in cells[self._cells_counted :]:
            self._newest = cell.pane if self._newest is None else max(self._newest, cell.pane)
            if self._as_panes and self._newest_committed is not None:
                hops_behind = (self._newest_committed - cell.pane) // window.hop
                self._total += min(window.overlap, 1 + max(hops_behind, 0))
            else:
                self._total += window.overlap
        self._cells_counted = len(cells)
        return self._total

    def on_commit(self) -> None:
        if self._newest is not None:
            self._newest_committed = self._newest
        self._newest, self._cells_counted, self._total = None, 0, 0
