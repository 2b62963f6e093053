from typing import Any, Literal

from ksketch.core.options import FieldPath
from ksketch.metrics.base import Metric, Source, Takes
from streamsketch import Moments


class Stats(Metric):
    takes = Takes.NUMBERS

    type: Literal["stats"]
    field: FieldPath

    def source(self) -> Source:
        return self.field

    def new_sketch(self) -> Moments:
        return Moments()

    def report(self, sketch: Moments) -> dict[str, Any]:
        total = sketch.sum() if sketch.count else None
        return {
            "sum": total,
            "mean": sketch.mean(),
            "stddev": sketch.stddev(),
            "min": sketch.min(),
            "max": sketch.max(),
        }
