# cython: boundscheck=False, wraparound=False
"""Merges cells."""

from __future__ import annotations

from typing import Any

import cython

from ksketch.wire.cell import Cell, Tally, read_cell
from streamsketch import from_bytes


@cython.final
@cython.no_gc
@cython.cclass
class Merged:
    """The sum of cells, with its sketches ready to query.

    The counts of `cell` are current. For its sketches' bytes, call `sealed`.
    """

    cell: Cell = cython.declare(object, visibility="readonly")
    sketches: dict[str, Any] = cython.declare(dict, visibility="readonly")

    def __init__(self) -> None:
        self.cell, self.sketches = Cell(0, {}), {}

    def add_partials(self, partials: list[bytes]) -> None:
        for partial in partials:
            self.add_cell(read_cell(partial))

    def add_cell(self, cell: Cell) -> None:
        """It takes over the cell's tallies."""
        ours: dict[str, Any] = self._add_counts(cell)
        theirs: dict[str, Any] = cell.metrics
        for name, tally in theirs.items():
            sketch = from_bytes(tally.sketch)
            if name in ours:
                self._merge(name, ours[name], tally, sketch)
            else:
                ours[name], self.sketches[name] = tally, sketch

    def add(self, other: Merged) -> None:
        """`other` is unchanged, and shares nothing with this that could change."""
        ours: dict[str, Any] = self._add_counts(other.cell)
        theirs: dict[str, Any] = other.cell.metrics
        for name, tally in theirs.items():
            if name in ours:
                self._merge(name, ours[name], tally, other.sketches[name])
            else:
                ours[name] = Tally(tally.count, tally.missing, tally.invalid, tally.sketch)
                self.sketches[name] = other.sketches[name].copy()

    def sealed(self) -> Cell:
        """The cell, with its sketches' bytes brought up to date."""
        tallies: dict[str, Any] = self.cell.metrics
        for name, tally in tallies.items():
            if not tally.sketch:
                tally.sketch = self.sketches[name].to_bytes()
        return self.cell

    def nbytes(self) -> int:
        """Counting the sketches twice, for their bytes are held too."""
        size: cython.Py_ssize_t = 0
        for sketch in self.sketches.values():
            size += sketch.nbytes()
        return int(2 * size)

    @cython.cfunc
    def _add_counts(self, cell: Cell) -> dict[str, Any]:
        """Returns its own tallies."""
        self.cell.count += cell.count
        if cell.empty_streak:
            self.cell.empty_streak = max(self.cell.empty_streak, cell.empty_streak)
        return self.cell.metrics

    @cython.cfunc
    def _merge(self, name: str, known: Tally, tally: Tally, sketch: Any) -> None:
        self.sketches[name].merge(sketch)
        known.sketch = b""  # until it is sealed
        known.count += tally.count
        if tally.missing or tally.invalid:
            known.missing += tally.missing
            known.invalid += tally.invalid
