from typing import Any, Literal

import msgspec
from pydantic import Field

from ksketch.core.options import FieldPath, FieldPaths
from ksketch.metrics.base import Metric, Source, Takes
from streamsketch import BottomK, Reservoir, WithReplacement


class Sample(Metric):
    """The sketch's items are bytes: the JSON of each entry of the summary's `items`."""

    takes = Takes.RECORDS

    type: Literal["sample"]
    method: Literal["reservoir", "with_replacement", "bottom_k"] = "reservoir"
    size: int = Field(10, ge=1, le=100_000)
    field: FieldPath | None = None
    fields: FieldPaths = ()
    weight: FieldPath | None = None
    seed: int | None = None

    def source(self) -> Source:
        if self.field and self.fields:
            raise ValueError("give 'field' for one bare value or 'fields' for an object, not both")
        return self.field

    def paths(self) -> list[str]:
        return [*super().paths(), *self.fields]

    def weight_path(self) -> str | None:
        return self.weight

    def new_sketch(self) -> Any:
        if self.method == "bottom_k":
            return BottomK(self.size, seed=self.seed)
        # One seed would give every worker the same coins, and bias the merge. Only bottom_k's are per record.
        self.only_with("bottom_k", "seed")
        if self.method == "with_replacement":
            return WithReplacement(self.size)
        self.only_with("bottom_k or with_replacement", "weight")
        return Reservoir(self.size)

    def report(self, sketch: Any) -> dict[str, Any]:
        return {"items": list(map(msgspec.Raw, sketch.items()))}
