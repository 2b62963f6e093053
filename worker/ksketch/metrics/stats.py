import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

from ksketch.core.options import FieldPath
from ksketch.metrics.base import Metric, Source, Takes
from ksketch.metrics.display import Answer, Card, Gauge
from ksketch.metrics.exact import (
    ExactNumbers,
    Finding,
    check_extremes,
    equality,
)
from ksketch.metrics.report import Entry
from streamsketch import Moments

_STATS = ("sum", "mean", "stddev", "min", "max")
# The square of a larger value may overflow.
_LARGEST_AUDITED = 1e150


class Stats(Metric):
    takes = Takes.NUMBERS
    listed_at = 4

    type: Literal["stats"]
    field: FieldPath

    def source(self) -> Source:
        return self.field

    def new_sketch(self) -> Moments:
        return Moments()

    def report(self, sketch: Moments) -> dict[str, Any]:
        total = sketch.sum() if sketch.count else None
        return {
            "sum": total,
            "mean": sketch.mean(),
            "stddev": sketch.stddev(),
            "min": sketch.min(),
            "max": sketch.max(),
        }

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        return cls.model_construct(type="stats", field="")

    @classmethod
    def headline(cls, entry: Entry) -> list[Answer]:
        return [Answer("mean", entry["mean"])]

    @classmethod
    def columns(cls, entry: Entry) -> Iterator[tuple[str, Any]]:
        for stat in _STATS:
            yield f".{stat}", entry[stat]

    @classmethod
    def gauge(cls) -> Gauge:
        return Gauge("stat", "A sum, mean, standard deviation, minimum or maximum.")

    @classmethod
    def gauge_values(cls, entry: Entry) -> Iterator[tuple[dict[str, str], float | None]]:
        for stat in _STATS:
            yield {"stat": stat}, entry[stat]

    def cards(self, entry: Entry, sketch: Any) -> list[Card]:
        figures = [Answer(stat, entry[stat]) for stat in ("mean", "stddev", "min", "max", "sum")]
        return [Card("mean", figures, over_time=True)]

    def audit(self, entry: Entry, exact: ExactNumbers) -> Iterator[Finding]:
        numbers = exact.numbers
        if not numbers:
            return
        yield from check_extremes(entry, numbers)
        if max(map(abs, numbers)) >= _LARGEST_AUDITED:
            return
        rounding = 1e-12 * math.fsum(map(abs, numbers)) / len(numbers)
        stddev = statistics.stdev(numbers) if len(numbers) > 1 else None
        for stat, truth in (("sum", math.fsum(numbers)), ("mean", statistics.fmean(numbers)), ("stddev", stddev)):
            published = entry[stat]
            if published is None or truth is None:
                yield equality(stat, published, truth)
            else:
                yield Finding(stat, published, None, None, truth, math.isclose(published, truth, abs_tol=rounding))
