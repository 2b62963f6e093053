import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field

from ksketch.core.options import ElementsPath, FieldPath, as_list
from ksketch.metrics.base import Metric, Share, Source, Takes, bound_series
from ksketch.metrics.display import Answer, Card, Gauge
from ksketch.metrics.exact import (
    BEYOND_CHANCE,
    ExactNumbers,
    ExactRanks,
    Finding,
    check_extremes,
    check_total_weight,
    within_bounds,
)
from ksketch.metrics.report import Entry
from ksketch.metrics.share_below import share_below
from streamsketch import KLL, DDSketch, EvenOdd, Frugal, Histogram, Paired, SampleQuantiles

_BINS = 40
_SKETCHES: dict[str, Any] = {
    "paired": Paired,
    "histogram": Histogram,
    "kll": KLL,
    "even_odd": EvenOdd,
    "sample": SampleQuantiles,
    "frugal": Frugal,
    "ddsketch": DDSketch,
}
# A sample of 12 / epsilon**2 * ln(2 / delta) values has a rank error of sqrt(ln(2 / delta) / (2 * size)).
_SAMPLE_ERROR_PER_EPSILON = 1 / math.sqrt(24)
# Above a frugal estimate of p95, only one value in twenty can move it up.
_FRUGAL_TAIL = 0.05
_FRUGAL_WEAKNESS = (
    "Frugal has no bound: in trials it was 43% low on a drifting p99, and 82% low on an incident's p99.9."
)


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
    own_fields: ClassVar = {"total_weight": float}
    listed_at = 1

    type: Literal["quantiles"]
    field: ElementsPath
    method: Literal["kll", "paired", "histogram", "even_odd", "sample", "frugal", "ddsketch"] = Field(
        default="kll", description=f"Choose paired, which is the default from edition 2. {_FRUGAL_WEAKNESS}"
    )
    quantiles: Annotated[
        tuple[Annotated[float, AfterValidator(_check_quantile)], ...], Field(min_length=1), BeforeValidator(as_list)
    ] = (0.5, 0.9, 0.99)
    weight: FieldPath | None = None
    epsilon: Share = 0.01
    delta: Share = 0.01
    size: int | None = Field(default=None, description="The most buckets, for paired, histogram and ddsketch.")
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

    def weight_path(self) -> str | None:
        return self.weight

    def shape(self) -> dict[str, Any]:
        # Only a frugal sketch is tied to its quantiles.
        return self.model_dump(mode="json", exclude=set() if self.carries else {"quantiles"})

    def new_sketch(self) -> Any:
        self._refuse_ignored_options()
        size = {} if self.size is None else {"size": self.size}
        match self.method:
            case "paired":
                return Paired(self.epsilon, self.delta, **size)
            case "histogram":
                return Histogram(**size)
            case "ddsketch":
                return DDSketch(self.epsilon, **size)
            case "frugal":
                return Frugal(self.quantiles, self.step or 1.0, adaptive=self.adaptive, blend=True)
            case _:
                return _SKETCHES[self.method](self.epsilon, self.delta)

    def _refuse_ignored_options(self) -> None:
        states_an_error = bool(self.model_fields_set & {"epsilon", "delta"})
        if self.method == "frugal" and states_an_error:
            raise ValueError("the frugal method has no bound. Remove 'epsilon' and 'delta'")
        if self.method == "histogram" and states_an_error:
            raise ValueError("a histogram's bounds always hold, and 'size' narrows them. Remove 'epsilon' and 'delta'")
        if self.method != "frugal":
            self.only_with("frugal", "step", "adaptive")
        if self.method not in ("paired", "histogram", "ddsketch"):
            self.only_with("paired, histogram or ddsketch", "size")
        if not _SKETCHES[self.method].takes_weights:
            self.only_with("paired, histogram, ddsketch, kll or even_odd", "weight")

    def successor(self, sketch: Frugal) -> Frugal:
        return sketch.successor()

    def warnings(self, sketch_format: str) -> Iterator[str]:
        exported = sketch_format != "streamsketch" and not self.weight
        better = "histogram" if exported else "paired"
        cure = f"Use `method: {better}`, under a new metric name if the job has already run."
        if self.method == "frugal":
            if named := self._quantiles_beyond(_FRUGAL_TAIL):
                yield f"method frugal cannot follow the tail at {named}. {_FRUGAL_WEAKNESS} {cure}"
        elif self.method in ("kll", "even_odd", "sample"):
            error = self.epsilon * (_SAMPLE_ERROR_PER_EPSILON if self.method == "sample" else 1)
            if named := self._quantiles_beyond(error):
                yield (
                    f"method {self.method} cannot follow the tail at {named}. Its rank error of {error:.2g} "
                    f"lets the answer be off by as much as the most extreme value. {cure}"
                )
        elif self.method == "paired" and exported and (named := self._quantiles_beyond(self.epsilon)):
            yield (
                f"with `sketch_format: {sketch_format}`, roll-ups in `query` and the dashboard have only the KLL "
                f"of method paired, which cannot follow the tail at {named}. {cure}"
            )

    def _quantiles_beyond(self, tail: float) -> str:
        """Names those with less than this share of the values beyond them. The minimum and maximum are exact."""
        exact = [(label, _quantile_of(label)) for label in self.labels]
        return ", ".join(label.replace("_", ".") for label, q in exact if 0 < min(q, 1 - q) < Fraction(repr(tail)))

    def report(self, sketch: Any) -> dict[str, Any]:
        """It goes by the sketch alone: a roll-up of DataSketches images has another class and delta than the job."""
        report: dict[str, Any]
        if isinstance(sketch, Frugal):
            answers: list[Any] = [(sketch.quantile(q), None, None) for q in self.quantiles]
            report = {"min": None, "max": None, "rank_error": None, "confidence": None, "bounded": False}
        else:
            answers = sketch.quantiles_with_bounds(self.quantiles)
            report = {"min": sketch.min(), "max": sketch.max(), **_stated_errors(sketch)}
            if self.weight:
                report["total_weight"] = sketch.total_weight
        report["quantiles"] = {
            label: {"value": value, "lower": lower, "upper": upper}
            for label, (value, lower, upper) in zip(self.labels, answers, strict=True)
        }
        return report

    def to_datasketches(self, sketch: Any, floats: bool) -> bytes | None:
        # An image cannot hold weights. A window whose weights are all 1 must still roll up with the others.
        if self.weight or not isinstance(sketch, KLL | Paired):
            return None
        return sketch.to_datasketches(floats=floats)

    @classmethod
    def from_datasketches(cls, image: bytes) -> KLL:
        # With coins that follow from the image, the same records give the same roll-up.
        return KLL.from_datasketches(image, integers=False, seed=zlib.crc32(image))

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        methods: dict[type, Any] = {kind: method for method, kind in _SKETCHES.items()}
        return cls.model_construct(
            type="quantiles",
            field="",
            method=methods.get(type(sketch), "kll"),
            quantiles=tuple(float(_quantile_of(label)) for label in entries[-1]["quantiles"]),
            weight="weight" if any(entry.get("total_weight") is not None for entry in entries) else None,
        )

    @property
    def has_distribution(self) -> bool:
        return self.method != "frugal"

    def with_quantiles(self, quantiles: Iterable[float]) -> Self:
        more = self.model_copy(update={"quantiles": tuple(sorted({*self.quantiles, *map(float, quantiles)}))})
        vars(more).pop("labels", None)
        return more

    def share_below(self, sketch: Any, value: float) -> tuple[float | None, float | None, float | None]:
        return share_below(sketch, value, weighted=bool(self.weight))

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
        if hasattr(sketch, "histogram") and sketch.count:
            histogram = _histogram(sketch)
            caption = "distribution, logarithmic scale" if histogram["logarithmic"] else "distribution"
            cards.append(Card(caption, [Answer("min", entry["min"]), Answer("max", entry["max"])], histogram=histogram))
        return cards

    def audit(self, entry: Entry, exact: ExactNumbers) -> Iterator[Finding]:
        if self.weight:
            yield check_total_weight(entry, exact.weights)
        if not exact.numbers or not entry["bounded"]:
            return
        yield from check_extremes(entry, exact.numbers)
        ranks = ExactRanks(exact)
        rank_error = entry["rank_error"] or 0
        for label, answer in entry["quantiles"].items():
            q, value = _quantile_of(label), answer["value"]
            truth = ranks.quantile(q)
            plausible = ranks.rank_error(value or 0, q) <= BEYOND_CHANCE * rank_error
            risk = 1 - (entry["confidence"] or 1) if rank_error and plausible else 0
            finding = within_bounds(label, value, answer["lower"], answer["upper"], truth, risk)
            # Rounded weights can tip a quantile to the next value, which its bounds allow for.
            if value is not None and not self.weight and _breaks_relative_error(entry, value, truth):
                finding = finding._replace(holds=False, risk=0.0)
            yield finding


def _stated_errors(sketch: Any) -> dict[str, Any]:
    in_rank = hasattr(sketch, "rank_error")
    errors = {"rank_error": sketch.rank_error() if in_rank else None}
    if hasattr(sketch, "relative_error"):
        errors["relative_error"] = sketch.relative_error()
    errors["confidence"] = 1 - sketch.delta if in_rank else 1.0
    return errors


def _breaks_relative_error(entry: Entry, value: float, truth: float) -> bool:
    stated: float | None = entry["relative_error"]
    return stated is not None and abs(value - truth) > stated * abs(truth) + math.ulp(truth)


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
