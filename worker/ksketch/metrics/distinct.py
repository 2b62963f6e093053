import math
from typing import Any, Literal

from ksketch.metrics.base import ItemMetric, Share
from streamsketch import KMV, HyperLogLog, TrailingZeros


class Distinct(ItemMetric):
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
