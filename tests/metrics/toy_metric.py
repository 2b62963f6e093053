"""The type `positive`: the fraction of values above zero. docs/contributing.md walks through it."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, Self

from ksketch.core.options import FieldPath
from ksketch.metrics.base import Metric, Source, Takes
from ksketch.metrics.display import Answer
from ksketch.metrics.exact import ExactNumbers, Finding, equality
from ksketch.metrics.report import Entry
from streamsketch import DDSketch


class Positive(Metric):
    takes = Takes.NUMBERS
    own_fields: ClassVar = {"fraction": float}

    type: Literal["positive"]
    field: FieldPath

    def source(self) -> Source:
        return self.field

    def new_sketch(self) -> DDSketch:
        return DDSketch(0.01)

    def report(self, sketch: DDSketch) -> dict[str, Any]:
        # This sketch never confuses signs, so the rank of zero is exact.
        return {"fraction": round(1 - sketch.rank(0), 9) if sketch.count else None}

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        return cls.model_construct(type="positive", field="")

    @classmethod
    def headline(cls, entry: Entry) -> list[Answer]:
        return [Answer("fraction", entry["fraction"])]

    def audit(self, entry: Entry, exact: ExactNumbers) -> Iterator[Finding]:
        if exact.numbers:
            positive = sum(number > 0 for number in exact.numbers)
            yield equality("fraction", entry["fraction"], round(positive / len(exact.numbers), 9))
