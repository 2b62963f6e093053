import math
from typing import Any, Literal

from ksketch.metrics.base import ItemMetric, Share
from streamsketch import HyperLogLog


class Distinct(ItemMetric):
    type: Literal["distinct"]
    method: Literal["hll"] = "hll"
    epsilon: Share = 0.05
    delta: Share = 0.01

    def new_sketch(self) -> HyperLogLog:
        return HyperLogLog(self.epsilon, self.delta)

    def report(self, sketch: HyperLogLog) -> dict[str, Any]:
        if not sketch.count:
            return {"estimate": None, "lower": None, "upper": None, "confidence": 1 - self.delta}
        estimate, lower, upper = sketch.estimate_with_bounds()
        return {
            "estimate": round(estimate),
            "lower": math.floor(lower),
            "upper": math.ceil(upper),
            "confidence": 1 - self.delta,
        }
