import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

from ksketch.metrics.base import ItemMetric, Share
from ksketch.metrics.display import Answer, Card, Gauge
from ksketch.metrics.exact import (
    BEYOND_CHANCE,
    ExactItems,
    Finding,
    within_bounds,
)
from ksketch.metrics.report import Entry
from streamsketch import KMV, HyperLogLog, TrailingZeros


class Distinct(ItemMetric):
    listed_at = 2

    type: Literal["distinct"]
    method: Literal["hll", "trailing_zeros", "kmv"] = "hll"
    epsilon: Share = 0.035
    delta: Share = 0.01
    seed: int | None = None

    def new_sketch(self) -> Any:
        if self.method != "trailing_zeros":
            return (HyperLogLog if self.method == "hll" else KMV)(self.epsilon, self.delta, seed=self.seed)
        if "epsilon" in self.model_fields_set:
            raise ValueError("trailing_zeros is always within a factor of 3. Remove 'epsilon'")
        return TrailingZeros(self.delta, seed=self.seed)

    def report(self, sketch: Any) -> dict[str, Any]:
        if not sketch.count:
            return {"estimate": None, "lower": None, "upper": None, "confidence": 1 - self.delta}
        estimate, lower, upper = sketch.estimate_with_bounds()
        return {
            "estimate": round(estimate),
            "lower": math.floor(lower),
            "upper": math.ceil(upper),
            "confidence": 1 - self.delta,
        }

    def to_datasketches(self, sketch: Any, floats: bool) -> bytes | None:
        return sketch.to_datasketches() if isinstance(sketch, HyperLogLog) else None

    @classmethod
    def from_datasketches(cls, image: bytes) -> HyperLogLog:
        return HyperLogLog.from_datasketches(image)

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        return cls.model_construct(type="distinct", delta=1 - (entries[-1]["confidence"] or 0))

    @classmethod
    def headline(cls, entry: Entry) -> list[Answer]:
        return [Answer("", entry["estimate"], (entry["lower"], entry["upper"]))]

    @classmethod
    def gauge(cls) -> Gauge:
        return Gauge("distinct", "A distinct count, or one of its bounds.")

    def cards(self, entry: Entry, sketch: Any) -> list[Card]:
        figure = Answer("in this range", entry["estimate"], (entry["lower"], entry["upper"]))
        return [Card("distinct count", [figure], over_time=True)]

    def audit(self, entry: Entry, exact: ExactItems) -> Iterator[Finding]:
        truth = len(exact.weights)
        if not truth:
            return
        risk: float = 1 - (entry["confidence"] or 1)
        if entry["lower"] == entry["upper"]:
            # Even a count that is exact rests on hashes that could collide.
            risk = min(risk, truth**2 / 2**28)
        lower, upper = max(entry["lower"] or 0, 1), max(entry["upper"] or 0, 1)
        reach = (upper / lower) ** ((BEYOND_CHANCE - 1) / 2)
        if not lower / reach - 1 <= truth <= upper * reach + 1:
            risk = 0
        yield within_bounds("", entry["estimate"], entry["lower"], entry["upper"], truth, risk)
