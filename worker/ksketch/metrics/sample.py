from typing import Any, Literal

import msgspec
from pydantic import Field

from ksketch.metrics.base import Metric, Source, Takes
from ksketch.options import FieldPath, FieldPaths
from streamsketch import Reservoir


class Sample(Metric):
    """The sketch's items are bytes: the JSON of each entry of the summary's `items`."""

    takes = Takes.RECORDS

    type: Literal["sample"]
    method: Literal["reservoir"] = "reservoir"
    size: int = Field(10, ge=1, le=100_000)
    field: FieldPath | None = None
    fields: FieldPaths = ()

    def source(self) -> Source:
        if self.field and self.fields:
            raise ValueError("give 'field' for one bare value or 'fields' for an object, not both")
        return self.field

    def paths(self) -> list[str]:
        return [*super().paths(), *self.fields]

    def new_sketch(self) -> Reservoir:
        return Reservoir(self.size)

    def report(self, sketch: Reservoir) -> dict[str, Any]:
        return {"items": list(map(msgspec.Raw, sketch.items()))}
