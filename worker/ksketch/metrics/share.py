from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator

from ksketch.core.values import plain
from ksketch.core.where import Condition
from ksketch.metrics.base import Metric, Source, Takes
from ksketch.metrics.display import Answer, Card, Gauge
from ksketch.metrics.exact import Finding, Observation, equality
from ksketch.metrics.report import Entry
from streamsketch import Moments


class ExactMatches:
    def __init__(self, where: Condition) -> None:
        self.events = self.matched = 0
        self._where, self._paths = where, set(where.paths())

    def add(self, observation: Observation) -> None:
        self.events += 1
        self.matched += self._where.holds({path: plain(observation.fields[path]) for path in self._paths})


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
        return list(dict.fromkeys(self.where.paths()))

    def shape(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    def new_sketch(self) -> Moments:
        return Moments()

    def report(self, sketch: Moments) -> dict[str, Any]:
        matched = round(sketch.sum())
        return {"matched": matched, "share": matched / sketch.count if sketch.count else None}

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        return cls.model_construct(type="share", where=Condition.model_construct())

    @classmethod
    def headline(cls, entry: Entry) -> list[Answer]:
        return [Answer("share", entry["share"])]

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
        return ExactMatches(self.where)

    def audit(self, entry: Entry, exact: ExactMatches) -> Iterator[Finding]:
        yield equality("matched", entry["matched"], exact.matched)
        yield equality("share", entry["share"], exact.matched / exact.events if exact.events else None)
