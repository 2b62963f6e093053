from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator

from ksketch.core.where import Condition
from ksketch.metrics.base import Metric, Source, Takes
from ksketch.metrics.comparable import Proportion
from ksketch.metrics.display import Answer, Card, Gauge
from ksketch.metrics.exact import Finding, Observation, equality
from ksketch.metrics.report import Entry
from streamsketch import Moments


class ExactMatches:
    def __init__(self) -> None:
        self.events = self.matched = 0

    def add(self, observation: Observation) -> None:
        self.events += 1
        self.matched += observation.value


class MatchingShare(Metric):
    """The sketch gets 1 for each event that matches and 0 for any other. Their sum is exact."""

    takes = Takes.MATCHES
    own_fields: ClassVar = {"matched": int, "share": float}
    listed_at = 6

    type: Literal["share"]
    where: Annotated[Condition, BeforeValidator(lambda value: value, Condition | list[Condition])]

    def source(self) -> Source:
        return None

    def condition(self) -> Condition:
        return self.where

    def paths(self) -> list[str]:
        return list(self.where.paths())

    def shape(self) -> dict[str, Any]:
        return {"type": self.type, "where": self.where.meaning()}

    def new_sketch(self) -> Moments:
        return Moments()

    def report(self, sketch: Moments) -> dict[str, Any]:
        matched = round(sketch.sum())
        return {"matched": matched, "share": matched / sketch.count if sketch.count else None}

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        return cls.model_construct(type="share", where=Condition.model_construct())

    def comparable(self, sketch: Moments) -> Proportion:
        return Proportion(sketch.mean() or 0.0)

    @classmethod
    def headline(cls, entry: Entry) -> list[Answer]:
        return [Answer("share", entry["share"])]

    @classmethod
    def figures(cls, entry: Entry) -> list[Answer]:
        return [Answer("share", entry["share"]), Answer("matched", entry["matched"])]

    @classmethod
    def columns(cls, entry: Entry) -> Iterator[tuple[str, Any]]:
        yield ".share", entry["share"]
        yield ".matched", entry["matched"]

    @classmethod
    def gauge(cls) -> Gauge:
        return Gauge("share", "The share of events that match a condition, or their number.")

    @classmethod
    def gauge_values(cls, entry: Entry) -> Iterator[tuple[dict[str, str], float | None]]:
        yield {"answer": "share"}, entry["share"]
        yield {"answer": "matched"}, entry["matched"]

    def cards(self, entry: Entry, sketch: Any) -> list[Card]:
        figures = [Answer("share", entry["share"]), Answer("matched", entry["matched"]), Answer("of", entry["count"])]
        return [Card("share of events that match, exact", figures, over_time=True)]

    def new_exact(self) -> ExactMatches:
        return ExactMatches()

    def audit(self, entry: Entry, exact: ExactMatches) -> Iterator[Finding]:
        yield equality("matched", entry["matched"], exact.matched)
        yield equality("share", entry["share"], exact.matched / exact.events if exact.events else None)
