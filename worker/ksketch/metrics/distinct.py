import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

from pydantic import ValidationInfo, model_validator

from ksketch.metrics.base import STORED, ItemMetric, Metric, Share
from ksketch.metrics.comparable import Tally
from ksketch.metrics.display import Answer, Card, Gauge
from ksketch.metrics.exact import (
    BEYOND_CHANCE,
    ExactItems,
    Finding,
    within_bounds,
)
from ksketch.metrics.report import Entry
from streamsketch import KMV, HyperLogLog, TrailingZeros
from streamsketch.core.parameters import MIN_DELTA
from streamsketch.distinct.seeds import is_weak


class Distinct(ItemMetric):
    listed_at = 2

    type: Literal["distinct"]
    method: Literal["hll", "trailing_zeros", "kmv"] = "hll"
    epsilon: Share = 0.035
    delta: Share = 0.01
    seed: int | None = None
    hash_version: Literal[1, 2] | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _mends_a_weak_seed(cls, values: Any, validate: Any, info: ValidationInfo) -> Any:
        """Version 0.1 stored no `hash_version`, so a definition without one means 1. A job file without one means 2."""
        metric = validate(values)
        if metric.has_weak_seed and metric.hash_version is None and info.context != STORED:
            return metric.model_copy(update={"hash_version": 2})
        return metric

    @property
    def has_weak_seed(self) -> bool:
        return self.method == "hll" and self.seed is not None and is_weak(self.seed)

    def shape(self) -> dict[str, Any]:
        return super().shape() | {"hash_version": (self.hash_version or 1) if self.has_weak_seed else None}

    def conflict_with(self, stored: Metric) -> str | None:
        if self.shape()["hash_version"] != 2 or stored.shape() != self.shape() | {"hash_version": 1}:
            return None
        return (
            f"that was hashed as ksketch 0.1 did it, which with seed {self.seed} miscounts short items such as "
            "numbers. To count rightly from now on, give the metric a new name. To go on as before, add "
            "`hash_version: 1` to it. Neither loses what is stored."
        )

    def new_sketch(self) -> Any:
        if self.method == "hll":
            return HyperLogLog(self.epsilon, self.delta, seed=self.seed, hash_version=self.hash_version or 1)
        self.only_with("hll", "hash_version")
        if self.method == "kmv":
            return KMV(self.epsilon, self.delta, seed=self.seed)
        if "epsilon" in self.model_fields_set:
            raise ValueError("trailing_zeros is always within a factor of 3. Remove 'epsilon'")
        return TrailingZeros(self.delta, seed=self.seed)

    def report(self, sketch: Any) -> dict[str, Any]:
        if not sketch.count:
            return {"estimate": None, "lower": None, "upper": None, "confidence": 1 - self.delta}
        if isinstance(sketch, HyperLogLog):
            # One that was read from a DataSketches image does not know the job's delta.
            estimate, lower, upper = sketch.estimate_with_bounds(self.delta)
        else:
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
        confidence = entries[-1]["confidence"] or 1 - sketch.delta
        # Subtracting rounds, so the sketch's own delta is the better one where they agree.
        delta = sketch.delta if 1 - sketch.delta == confidence else max(1 - confidence, MIN_DELTA)
        return cls.model_construct(type="distinct", delta=delta)

    def comparable(self, sketch: Any) -> Tally:
        report = self.report(sketch)
        return Tally(report["estimate"] or 0, report["lower"] or 0, report["upper"] or 0)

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
