from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ksketch.metrics.base import Metric, Share, Source, Takes
from ksketch.options import FieldPath, as_list
from streamsketch import KLL


def _check_quantile(q: float) -> float:
    if not 0 <= q <= 1:
        raise ValueError("a quantile is from 0 to 1: write 0.99 for p99")
    return q


def quantile_label(q: float) -> str:
    """p50, p99, p99_9: names that need no quoting in jq or SQL."""
    return "p" + format((Decimal(repr(q)) * 100).normalize(), "f").replace(".", "_")


class Quantiles(Metric):
    takes = Takes.NUMBERS
    presentation = frozenset({"quantiles"})

    type: Literal["quantiles"]
    field: FieldPath
    method: Literal["kll"] = "kll"
    quantiles: Annotated[
        tuple[Annotated[float, AfterValidator(_check_quantile)], ...], Field(min_length=1), BeforeValidator(as_list)
    ] = (0.5, 0.9, 0.99)
    epsilon: Share = 0.01
    delta: Share = 0.01

    @cached_property
    def labels(self) -> list[str]:
        return [quantile_label(q) for q in self.quantiles]

    def source(self) -> Source:
        return self.field

    def new_sketch(self) -> KLL:
        return KLL(self.epsilon, self.delta)

    def report(self, sketch: KLL) -> dict[str, Any]:
        answers = zip(self.labels, sketch.quantiles_with_bounds(self.quantiles), strict=True)
        return {
            "min": sketch.min(),
            "max": sketch.max(),
            "rank_error": sketch.rank_error(),
            "confidence": 1 - self.delta,
            "quantiles": {
                label: {"value": value, "lower": lower, "upper": upper} for label, (value, lower, upper) in answers
            },
        }
