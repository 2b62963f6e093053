import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, Self

from ksketch.core.options import ElementsPath, FieldPath
from ksketch.metrics.base import Metric, Source, Takes
from ksketch.metrics.comparable import Mean
from ksketch.metrics.display import Answer, Card, Gauge
from ksketch.metrics.exact import (
    ExactNumbers,
    Finding,
    check_extremes,
    check_total_weight,
    equality,
)
from ksketch.metrics.report import Entry
from streamsketch import Moments

_STATS = ("sum", "mean", "stddev", "min", "max")
# The square of a larger value may overflow.
_LARGEST_AUDITED = 1e150


class Stats(Metric):
    takes = Takes.NUMBERS
    own_fields: ClassVar = {"total_weight": float}
    listed_at = 4

    type: Literal["stats"]
    field: ElementsPath
    weight: FieldPath | None = None

    def source(self) -> Source:
        return self.field

    def weight_path(self) -> str | None:
        return self.weight

    def new_sketch(self) -> Moments:
        return Moments()

    def report(self, sketch: Moments) -> dict[str, Any]:
        total = sketch.sum() if sketch.count else None
        report = {
            "sum": total,
            "mean": sketch.mean(),
            "stddev": sketch.stddev(),
            "min": sketch.min(),
            "max": sketch.max(),
        }
        if self.weight:
            report["total_weight"] = sketch.total_weight
        return report

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        weighted = any(entry.get("total_weight") is not None for entry in entries)
        return cls.model_construct(type="stats", field="", weight="weight" if weighted else None)

    def comparable(self, sketch: Moments) -> Mean:
        return Mean(sketch.mean() or 0.0, sketch.stddev() or 0.0)

    @classmethod
    def headline(cls, entry: Entry) -> list[Answer]:
        return [Answer("mean", entry["mean"])]

    @classmethod
    def figures(cls, entry: Entry) -> list[Answer]:
        return [Answer(stat, entry[stat]) for stat in _stats_in(entry)]

    @classmethod
    def columns(cls, entry: Entry) -> Iterator[tuple[str, Any]]:
        for stat in _stats_in(entry):
            yield f".{stat}", entry[stat]

    @classmethod
    def gauge(cls) -> Gauge:
        return Gauge("stat", "A sum, mean, standard deviation, minimum or maximum.")

    @classmethod
    def gauge_values(cls, entry: Entry) -> Iterator[tuple[dict[str, str], float | None]]:
        for stat in _stats_in(entry):
            yield {"stat": stat}, entry[stat]

    def cards(self, entry: Entry, sketch: Any) -> list[Card]:
        figures = [Answer(stat, entry[stat]) for stat in ("mean", "stddev", "min", "max", "sum")]
        return [Card("mean", figures, over_time=True)]

    def audit(self, entry: Entry, exact: ExactNumbers) -> Iterator[Finding]:
        numbers = exact.numbers
        if self.weight:
            yield check_total_weight(entry, exact.weights)
        if not numbers:
            return
        yield from check_extremes(entry, numbers)
        if max(map(abs, numbers)) >= _LARGEST_AUDITED:
            return
        total_weight = math.fsum(exact.weights)
        terms = [number * weight for number, weight in zip(numbers, exact.weights, strict=True)]
        total = math.fsum(terms)
        rounding = 1e-12 * math.fsum(map(abs, terms))
        truths = [
            ("sum", total, rounding),
            ("mean", total / total_weight, rounding / total_weight),
            ("stddev", _stddev(exact, total / total_weight, total_weight), rounding / total_weight),
        ]
        for stat, truth, tolerance in truths:
            published = entry[stat]
            if published is None or truth is None:
                yield equality(stat, published, truth)
            else:
                yield Finding(stat, published, None, None, truth, math.isclose(published, truth, abs_tol=tolerance))


def _stats_in(entry: Entry) -> tuple[str, ...]:
    return _STATS if entry.get("total_weight") is None else (*_STATS, "total_weight")


def _stddev(exact: ExactNumbers, mean: float, total_weight: float) -> float | None:
    if total_weight <= 1:
        return None
    pairs = zip(exact.numbers, exact.weights, strict=True)
    return math.hypot(*((number - mean) * math.sqrt(weight / (total_weight - 1)) for number, weight in pairs))
