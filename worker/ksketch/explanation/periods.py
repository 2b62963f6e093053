"""The two ranges' roll-ups, paired by group."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple

import msgspec

import streamsketch
from ksketch.errors import StateError
from ksketch.job.window import Span
from ksketch.metrics import Metric
from ksketch.subscriber.rollup import Rollup, merged

_GROUPS_THAT_SET_THE_PACE = 50


@dataclass(frozen=True)
class Period:
    """A range in epoch milliseconds, and one roll-up for each group that has events in it."""

    span: Span
    rollups: Sequence[Rollup]

    @property
    def events(self) -> int:
        return sum(rollup.count for rollup in self.rollups)

    @property
    def length(self) -> int:
        return max(1, self.span[1] - self.span[0])

    @property
    def covered(self) -> Span:
        """From the first window that has events to the last."""
        spans = [span for rollup in self.rollups if (span := rollup.span)] or [self.span]
        return max(self.span[0], min(each[0] for each in spans)), min(self.span[1], max(each[1] for each in spans))

    @property
    def is_whole(self) -> bool:
        return all(rollup.final and rollup.complete for rollup in self.rollups)


@dataclass(frozen=True)
class Part:
    """Some groups of one period, taken together. It may have none."""

    rollups: Sequence[Rollup]
    _sketches: dict[str, Any] = field(default_factory=dict)

    @property
    def events(self) -> int:
        return sum(rollup.count for rollup in self.rollups)

    def sketch(self, name: str, metric: Metric) -> Any:
        if name not in self._sketches:
            self._sketches[name] = self._merge(name, metric)
        return self._sketches[name]

    def _merge(self, name: str, metric: Metric) -> Any:
        sketches = [sketch for rollup in self.rollups if (sketch := rollup.sketch(name)).count]
        if len(sketches) < 2:
            return sketches[0] if sketches else metric.new_sketch()
        # Fixed coins, so that the same question gets the same answer.
        total = streamsketch.from_bytes(sketches[0].to_bytes(), seed=0)
        try:
            for sketch in sketches[1:]:
                total = merged(total, sketch)
        except streamsketch.IncompatibleSketchError as error:
            raise StateError(f"The groups of the metric {name!r} cannot be rolled up: {error}.") from None
        return total


class Pair(NamedTuple):
    """A group in both periods. A `group` of None is all groups together."""

    group: dict[str, Any] | None
    overflow: bool
    before: Part
    during: Part


def key_of(rollup: Rollup) -> tuple[bool, bytes]:
    """1 and True are different groups."""
    return rollup.overflow, msgspec.json.encode(rollup.group, order="sorted")


def pairs_of(before: Period, during: Period) -> list[Pair]:
    sides: dict[tuple[bool, bytes], tuple[list[Rollup], list[Rollup]]] = {}
    for side, period in enumerate((before, during)):
        for rollup in period.rollups:
            if rollup.count:
                sides.setdefault(key_of(rollup), ([], []))[side].append(rollup)
    pairs = []
    for _, (earlier, later) in sorted(sides.items()):
        first = (earlier or later)[0]
        pairs.append(Pair(first.group, first.overflow, Part(earlier), Part(later)))
    return pairs


def together(pairs: Sequence[Pair]) -> Pair:
    before = Part([rollup for pair in pairs for rollup in pair.before.rollups])
    return Pair(None, False, before, Part([rollup for pair in pairs for rollup in pair.during.rollups]))


def usual_growth(counts: Iterable[tuple[int, int]]) -> float | None:
    """The median of the large groups' growth, which one group's surge does not move. None if they are too few."""
    largest = sorted(counts, key=sum, reverse=True)[:_GROUPS_THAT_SET_THE_PACE]
    growths = [during / before for before, during in largest if before and during]
    return median(growths) if len(growths) >= max(3, len(largest) / 2) else None
