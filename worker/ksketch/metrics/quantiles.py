import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field

from ksketch.core.options import FieldPath, as_list
from ksketch.metrics.base import Metric, Share, Source, Takes, bound_series
from ksketch.metrics.display import Answer, Card, Gauge
from ksketch.metrics.exact import (
    BEYOND_CHANCE,
    ExactNumbers,
    Finding,
    check_extremes,
    within_bounds,
)
from ksketch.metrics.report import Entry
from streamsketch import KLL, DDSketch, EvenOdd, Frugal, SampleQuantiles

_BINS = 40


def _check_quantile(q: float) -> float:
    if not 0 <= q <= 1:
        raise ValueError("a quantile is from 0 to 1: write 0.99 for p99")
    return q


def quantile_label(q: float) -> str:
    """p50, p99, p99_9: names that need no quoting in jq or SQL."""
    return "p" + format((Decimal(repr(q)) * 100).normalize(), "f").replace(".", "_")


def _quantile_of(label: str) -> Fraction:
    return Fraction(label.removeprefix("p").replace("_", ".")) / 100


class Quantiles(Metric):
    takes = Takes.NUMBERS
    listed_at = 1

    type: Literal["quantiles"]
    field: FieldPath
    method: Literal["kll", "even_odd", "sample", "frugal", "ddsketch"] = "kll"
    quantiles: Annotated[
        tuple[Annotated[float, AfterValidator(_check_quantile)], ...], Field(min_length=1), BeforeValidator(as_list)
    ] = (0.5, 0.9, 0.99)
    epsilon: Share = 0.01
    delta: Share = 0.01
    step: float | None = Field(default=None, gt=0)
    adaptive: bool = False

    @cached_property
    def labels(self) -> list[str]:
        return [quantile_label(q) for q in self.quantiles]

    @property
    def carries(self) -> bool:
        return self.method == "frugal"

    def source(self) -> Source:
        return self.field

    def shape(self) -> dict[str, Any]:
        # Only a frugal sketch is tied to its quantiles.
        return self.model_dump(mode="json", exclude=set() if self.carries else {"quantiles"})

    def new_sketch(self) -> Any:
        if self.method == "frugal":
            if self.model_fields_set & {"epsilon", "delta"}:
                raise ValueError("the frugal method has no bound. Remove 'epsilon' and 'delta'")
            return Frugal(self.quantiles, self.step or 1.0, adaptive=self.adaptive, blend=True)
        self.only_with("frugal", "step", "adaptive")
        if self.method == "ddsketch":
            return DDSketch(self.epsilon)
        return {"kll": KLL, "even_odd": EvenOdd, "sample": SampleQuantiles}[self.method](self.epsilon, self.delta)

    def successor(self, sketch: Frugal) -> Frugal:
        return sketch.successor()

    def report(self, sketch: Any) -> dict[str, Any]:
        report: dict[str, Any]
        if self.method == "frugal":
            answers = [(sketch.quantile(q), None, None) for q in self.quantiles]
            report = {"min": None, "max": None, "rank_error": None, "confidence": None, "bounded": False}
        else:
            answers = sketch.quantiles_with_bounds(self.quantiles)
            report = {"min": sketch.min(), "max": sketch.max()}
            if self.method == "ddsketch":
                report.update(rank_error=None, relative_error=sketch.relative_error(), confidence=1.0)
            else:
                report.update(rank_error=sketch.rank_error(), confidence=1 - self.delta)
        report["quantiles"] = {
            label: {"value": value, "lower": lower, "upper": upper}
            for label, (value, lower, upper) in zip(self.labels, answers, strict=True)
        }
        return report

    def to_datasketches(self, sketch: Any, floats: bool) -> bytes | None:
        return sketch.to_datasketches(floats=floats) if isinstance(sketch, KLL) else None

    @classmethod
    def from_datasketches(cls, image: bytes) -> KLL:
        return KLL.from_datasketches(image, integers=False)

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        last = entries[-1]
        # The methods with a rank error all report alike.
        methods: dict[type, Any] = {Frugal: "frugal", DDSketch: "ddsketch"}
        return cls.model_construct(
            type="quantiles",
            field="",
            method=methods.get(type(sketch), "kll"),
            quantiles=tuple(float(_quantile_of(label)) for label in last["quantiles"]),
            epsilon=last["relative_error"] or 0.01,
            delta=1 - (last["confidence"] or 0),
        )

    @classmethod
    def headline(cls, entry: Entry) -> list[Answer]:
        quantiles = entry["quantiles"].items()
        return [Answer(label, each["value"], (each["lower"], each["upper"])) for label, each in quantiles]

    @classmethod
    def gauge(cls) -> Gauge:
        return Gauge("quantile", "A quantile, or one of its bounds.")

    @classmethod
    def gauge_values(cls, entry: Entry) -> Iterator[tuple[dict[str, str], float | None]]:
        return bound_series(cls.headline(entry), "percentile")

    def cards(self, entry: Entry, sketch: Any) -> list[Card]:
        caption = "percentiles, with their bounds" if entry.get("bounded", True) else "percentiles, with no bound"
        figures = [Answer(each.label.replace("_", "."), each.value, each.bounds) for each in self.headline(entry)]
        cards = [Card(caption, figures, over_time=True, figures_are_legend=True)]
        if hasattr(sketch, "histogram"):
            histogram = _histogram(sketch)
            caption = "distribution, logarithmic scale" if histogram["logarithmic"] else "distribution"
            cards.append(Card(caption, [Answer("min", entry["min"]), Answer("max", entry["max"])], histogram=histogram))
        return cards

    def audit(self, entry: Entry, exact: ExactNumbers) -> Iterator[Finding]:
        numbers = sorted(exact.numbers)
        if not numbers or not entry["bounded"]:
            return
        yield from check_extremes(entry, numbers)
        rank_error = entry["rank_error"] or 0
        for label, answer in entry["quantiles"].items():
            q = _quantile_of(label)
            truth = numbers[max(0, math.ceil(q * len(numbers)) - 1)]
            share_below = bisect_left(numbers, answer["value"] or 0) / len(numbers)
            share_through = bisect_right(numbers, answer["value"] or 0) / len(numbers)
            plausible = max(share_below - q, q - share_through) <= BEYOND_CHANCE * rank_error
            risk = 1 - (entry["confidence"] or 1) if rank_error and plausible else 0
            yield within_bounds(label, answer["value"], answer["lower"], answer["upper"], truth, risk)


def _histogram(sketch: Any) -> dict[str, Any]:
    """Positive values that span much get a logarithmic scale. Otherwise the end bins take the outer hundredths."""
    low, high = sketch.min(), sketch.max()
    if logarithmic := low > 0 and high / low > 50:
        edges = [low ** (1 - index / _BINS) * high ** (index / _BINS) for index in range(_BINS + 1)]
    else:
        low, high = sketch.quantiles([0.01, 0.99])
        edges = sorted(low * (1 - index / _BINS) + high * (index / _BINS) for index in range(_BINS + 1))
    bins = zip(pairwise(edges), sketch.histogram(edges[1:-1]), strict=True)
    return {"logarithmic": logarithmic, "bins": [[start, end, round(count)] for (start, end), count in bins]}
