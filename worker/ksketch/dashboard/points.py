"""Records that belong together, and their sum as `query` would make it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from ksketch.dashboard.store import OVERFLOW, Part
from ksketch.dashboard.sums import Sum
from ksketch.job.window import Span
from ksketch.metrics import Metric
from ksketch.metrics.display import Card, page_text
from ksketch.metrics.report import Entry
from ksketch.subscriber.feed import as_dict
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup, partial_metrics
from ksketch.wire.summary import SummaryDict

Json = dict[str, Any]
_decode = decoder(CountsRecord)


@dataclass(slots=True)
class Point:
    """Records that cover different events."""

    whole: list[bytes] = field(default_factory=list)
    live: list[Part] = field(default_factory=list)
    """The parts whose live draft is ahead of what `whole` has of them."""
    parts: int = 0
    """How many there are in all. A sum from the archive counts as two, as it may be of many."""
    lacks_sketches: bool = False
    span: Span | None = None

    @classmethod
    def of(cls, points: Iterable["Point"]) -> "Point":
        total = cls()
        for point in points:
            total.add(point)
        return total

    def add(self, other: "Point") -> None:
        self.whole += other.whole
        self.live += other.live
        self.parts += other.parts
        self.lacks_sketches |= other.lacks_sketches
        if other.span:
            self.cover(other.span)

    def add_sum(self, found: Sum) -> None:
        self.add(Point([found.record], [], 2, found.lacks_sketches, found.span))

    def add_parts(self, parts: Iterable[Part]) -> None:
        for part in parts:
            self.parts += 1
            if part.whole:
                self.whole.append(part.whole)
            if part.live:
                self.live.append(part)

    def cover(self, span: Span) -> None:
        self.span = (min(span[0], self.span[0]), max(span[1], self.span[1])) if self.span else span


@dataclass
class Added:
    """The sum of a point."""

    metrics: Mapping[str, Metric]
    record: SummaryDict
    rollup: Rollup
    lacks_sketches: bool
    in_live_drafts: int
    """Events that the roll-up counts, but has no sketches of yet."""
    only_counted: int = 0
    """Events that are in the record's count, but in none of its metrics yet."""

    @property
    def has_answers(self) -> bool:
        """A sum or a distinct count of nothing is 0, which is no answer for events that are only counted."""
        return not 0 < self.only_counted == self.record["count"]

    def entries_for_page(self) -> dict[str, Entry]:
        return {label: metric.for_page(self.record["metrics"][label]) for label, metric in self.metrics.items()}

    def cards(self) -> dict[str, list[Card]]:
        return {
            label: self.metrics[label].cards(entry, self.rollup.sketch(label)) if entry["count"] else []
            for label, entry in self.entries_for_page().items()
        }

    def notes(self) -> list[str]:
        if self.lacks_sketches or self.rollup.without_sketch:
            return ["Some summaries were published without sketches, so their events are left out of the metrics."]
        if partial := partial_metrics([self.rollup], self.in_live_drafts):
            return partial
        return [] if self.rollup.complete else ["The summary, or a metric, was in the job for only part of this range."]


def roll_up(metrics: Mapping[str, Metric], values: Iterable[bytes], group: Json | None = None) -> Rollup:
    rollup = Rollup(metrics, group or {})
    for record in filter(None, map(_decode, values)):
        rollup.add(record)
    return rollup


def count_live_drafts(rollup: Rollup, point: Point) -> int:
    """Adds the events that only live drafts have to the roll-up's count, and says how many they are."""
    before = rollup.count
    for part in point.live:
        if draft := _decode(part.live):
            draft.count, draft.metrics = max(0, part.count - part.whole_count), {}
            rollup.add(draft)
    return rollup.count - before


def add_up(metrics: Mapping[str, Metric], point: Point) -> Added:
    """Live drafts have no sketches. So one stands for a point of one part, and otherwise only adds to the count."""
    rollup = roll_up(metrics, point.whole)
    complete, only_counted = rollup.complete, count_live_drafts(rollup, point)
    record = rollup.record(with_sketches=False)
    rollup.complete = complete
    if point.parts == 1 and point.live and (live := as_dict(point.live[0].live)):
        for label, entry in record["metrics"].items():
            if (newer := live["metrics"].get(label)) and newer["type"] == entry["type"]:
                # A live draft has no sampled records either.
                kept = {"items": entry["items"]} if newer.get("items") == [] else {}
                record["metrics"][label] = newer | kept
        return Added(metrics, record | {"complete": live["complete"]}, rollup, point.lacks_sketches, only_counted)
    return Added(metrics, record, rollup, point.lacks_sketches, only_counted, only_counted)


def fields_of(group: str) -> Json:
    """The fields of a group's id. The overflow, and all groups together, have none."""
    return {} if group in ("", OVERFLOW) else msgspec.json.decode(group, type=dict)


def label_of(group: str) -> str:
    if group in ("", OVERFLOW):
        return "Overflow" if group else "All groups"
    return " · ".join(map(page_text, fields_of(group).values())) or "Everything"
