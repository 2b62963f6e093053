from math import floor
from typing import Any, Literal

from pydantic import Field

from ksketch.core.options import FieldPath
from ksketch.metrics.base import ItemMetric, Share
from streamsketch import MisraGries


class HeavyHitters(ItemMetric):
    holds_items = True
    presentation = frozenset({"top"})

    type: Literal["heavy_hitters"]
    method: Literal["misra_gries"] = "misra_gries"
    top: int = Field(10, ge=1)
    epsilon: Share = 0.005
    weight: FieldPath | None = None

    def weight_path(self) -> str | None:
        return self.weight

    def new_sketch(self) -> MisraGries:
        if self.top * self.epsilon > 1:
            raise ValueError(f"too few items are tracked for a top {self.top}. Set epsilon to {0.1 / self.top:.1g}")
        return MisraGries(self.epsilon)

    def report(self, sketch: MisraGries) -> dict[str, Any]:
        number: Any = float if self.weight else floor
        items = [
            {"item": item, "estimate": (seen := number(lower)), "lower": seen, "upper": number(upper)}
            for item, _, lower, upper in sketch.top(self.top)
        ]
        return {"max_error": number(sketch.max_error()), "items": items}
