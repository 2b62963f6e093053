# cython: boundscheck=False, wraparound=False
"""Merges cells."""

from typing import Any

from ksketch.wire.cell import Cell, Tally, read_cell
from streamsketch import from_bytes


class Merged:
    """The sum of cells, with its sketches ready to query."""

    __slots__ = ("_outdated", "cell", "sketches")

    def __init__(self) -> None:
        self.cell = Cell(0, {})
        """Its counts are current. For its sketches' bytes, call `sealed`."""
        self.sketches: dict[str, Any] = {}
        self._outdated: set[str] = set()

    def add_partials(self, partials: list[bytes]) -> None:
        for partial in partials:
            self.add_cell(read_cell(partial))

    def add_cell(self, cell: Cell) -> None:
        self.cell.count += cell.count
        self.cell.empty_streak = max(self.cell.empty_streak, cell.empty_streak)
        theirs: dict[str, Any] = cell.metrics
        for name, tally in theirs.items():
            if name in self.sketches:
                self._merge(name, tally, from_bytes(tally.sketch))
            else:
                self.cell.metrics[name], self.sketches[name] = tally, from_bytes(tally.sketch)

    def add(self, other: "Merged") -> None:
        """`other` is unchanged, and shares nothing with this."""
        self.cell.count += other.cell.count
        self.cell.empty_streak = max(self.cell.empty_streak, other.cell.empty_streak)
        for name, tally in other.cell.metrics.items():
            if name in self.sketches:
                self._merge(name, tally, other.sketches[name])
            else:
                self.cell.metrics[name] = Tally(tally.count, tally.missing, tally.invalid, b"")
                self.sketches[name] = other.sketches[name].copy()
                self._outdated.add(name)

    def sealed(self) -> Cell:
        """The cell, with its sketches' bytes brought up to date."""
        for name in self._outdated:
            self.cell.metrics[name].sketch = self.sketches[name].to_bytes()
        self._outdated.clear()
        return self.cell

    def nbytes(self) -> int:
        """Counting the sketches twice, for their bytes are held too."""
        sizes: list[int] = [sketch.nbytes() for sketch in self.sketches.values()]
        return 2 * sum(sizes)

    def _merge(self, name: str, tally: Any, sketch: Any) -> None:
        known = self.cell.metrics[name]
        known.count += tally.count
        known.missing += tally.missing
        known.invalid += tally.invalid
        self.sketches[name].merge(sketch)
        self._outdated.add(name)
