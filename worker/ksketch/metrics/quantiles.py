from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ksketch.core.options import FieldPath, as_list
from ksketch.metrics.base import Metric, Share, Source, Takes
from streamsketch import KLL, DDSketch, EvenOdd, Frugal, SampleQuantiles


def _check_quantile(q: float) -> float:
    if not 0 <= q <= 1:
        raise ValueError("a quantile is from 0 to 1: write 0.99 for p99")
    return q


def quantile_label(q: float) -> str:
    """p50, p99, p99_9: names that need no quoting in jq or SQL."""
    return "p" + format((Decimal(repr(q)) * 100).normalize(), "f").replace(".", "_")


class Quantiles(Metric):
    takes = Takes.NUMBERS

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
                report.update(rank_error=None, relative_error=self.epsilon, confidence=1.0)
            else:
                report.update(rank_error=sketch.rank_error(), confidence=1 - self.delta)
        report["quantiles"] = {
            label: {"value": value, "lower": lower, "upper": upper}
            for label, (value, lower, upper) in zip(self.labels, answers, strict=True)
        }
        return report
