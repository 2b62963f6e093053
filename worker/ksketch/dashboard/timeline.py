"""Cuts a range into the points of a chart, and says which topic answers each."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import replace

from ksketch.core.spans import intersect, union
from ksketch.job.output import FOREVER
from ksketch.job.window import Span
from ksketch.subscriber.plan import Level, Piece
from ksketch.wire.state import NEVER

MOST_POINTS = 120
_FEWEST_POINTS = {"1h": 6, "1d": 14}
"""A chart is of hours or days once it has this many."""


class Timeline:
    """`starts` outlines where windows are known to start. It only places the cuts: other windows count all the same."""

    def __init__(self, levels: list[Level], starts: Iterable[Span], asked: Span) -> None:
        window = levels[0].window
        occupied = intersect(union((start, end - 1 + window.hop) for start, end in starts), [asked])
        self.extent = (occupied[0][0], occupied[-1][1]) if occupied else None
        """From the first window in the range to the last."""
        length = sum(end - start for start, end in occupied)
        self.has_every_window = length <= MOST_POINTS * window.hop
        """Whether each window is a point, also those that overlap."""
        fitting = [level for level in levels[1:] if length >= _FEWEST_POINTS[level.fold] * level.window.size]
        unit = levels[0] if self.has_every_window or not fitting else fitting[-1]
        self.too_coarse = [(level.fold, (NEVER, FOREVER)) for level in levels[levels.index(unit) + 1 :]]
        """The folds for a plan to avoid."""
        size = unit.window.size
        step = window.hop if self.has_every_window else size * math.ceil(length / size / MOST_POINTS)
        self._cuts = sorted({edge for span in occupied for edge in unit.window.edges(span, step)})

    def point_of(self, start: int) -> int:
        return bisect_right(self._cuts, start)

    def span_of(self, point: int) -> Span | None:
        return (self._cuts[point - 1], self._cuts[point]) if 0 < point < len(self._cuts) else None

    def cut(self, pieces: Iterable[Piece]) -> list[Piece]:
        """Into pieces that each belong to one point."""
        shorter = []
        for piece in pieces:
            edges = [piece.start, *self._cuts[self.point_of(piece.start) : bisect_left(self._cuts, piece.end)]]
            ends = [*edges[1:], piece.end]
            shorter += [replace(piece, start=start, end=end) for start, end in zip(edges, ends, strict=True)]
        return [piece for piece in shorter if piece.start < piece.end]
