"""What one window says of an alert's condition, in each of the alert's groups."""

import math
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

import msgspec

from ksketch.errors import StateError
from ksketch.job import Summary
from ksketch.job.alert_condition import figures_in, holds
from ksketch.job.alerts import COUNT, Alert, figures_of, metrics_in
from ksketch.metrics.display import Answer
from ksketch.metrics.report import Entry, as_entry
from ksketch.subscriber.choosing import GroupFilter
from ksketch.subscriber.records import SummaryRecord
from ksketch.subscriber.rollup import Rollup
from ksketch.wire.alerts import Figure, encode

OVERFLOW = b"overflow"


class Verdict(Enum):
    PROVED = auto()
    UNSURE = auto()
    """The estimate meets the condition, but the bounds or the count do not back it. It neither fires nor resolves."""
    CLEAR = auto()


class Part(NamedTuple):
    newest: SummaryRecord
    whole: SummaryRecord | None
    """The newest that is not a live draft, which has no sketches to add up."""


class Reading(msgspec.Struct, gc=False):
    group: dict[str, Any]
    verdict: Verdict
    count: int
    figures: dict[str, Figure]


Readings = dict[bytes, Reading]
"""By the group's JSON, or OVERFLOW. A group with no events in the window may be absent."""


class Reader:
    def __init__(self, alert: Alert, summary: Summary) -> None:
        self._alert, self._summary, self._when, self._by = alert, summary, alert.when or "", alert.by or ()
        self._wanted = figures_in(self._when)
        self._metrics = metrics_in(self._when, summary)
        self._filter = GroupFilter(alert.groups, summary.group_by)

    def read(self, parts: Iterable[Part], counts_if_empty: bool) -> Readings:
        """With `counts_if_empty`, an alert over all groups takes a window with no records for a count of 0."""
        by_group: dict[bytes, tuple[dict[str, Any], list[Part]]] = {}
        for part in parts:
            record = part.newest
            if self._filter.matches(record.group):
                group = {} if record.overflow else {field: record.group.get(field) for field in self._by}
                key = OVERFLOW if record.overflow and self._by else encode(group)
                by_group.setdefault(key, (group, []))[1].append(part)
        if not by_group and not self._by and counts_if_empty:
            return {encode({}): self._judged({}, 0, {}, is_complete=True)}
        return {key: self._read_group(*found) for key, found in by_group.items()}

    def _read_group(self, group: dict[str, Any], parts: list[Part]) -> Reading:
        count = sum(part.newest.count for part in parts)
        # An all-time summary that was added to a running job is never complete.
        is_complete = self._summary.window is None or all(part.newest.complete for part in parts)
        if len(parts) > 1 and self._metrics:
            if (added := self._added_up(group, parts)) is not None:
                return self._judged(group, added["count"], added["metrics"], is_complete)
            if self._by != self._summary.group_by:
                return Reading(group, Verdict.UNSURE, count, {})
        # Where sketches are not published, one late record must not blind the alert.
        largest = max((part.newest for part in parts), key=lambda record: record.count)
        entries = {
            name: as_entry(report)
            for name, metric in self._metrics.items()
            if (report := largest.metrics.get(name)) and report.type == metric.type
        }
        return self._judged(group, count, entries, is_complete)

    def _added_up(self, group: dict[str, Any], parts: list[Part]) -> dict[str, Any] | None:
        rollup = Rollup(self._metrics, group)
        try:
            for part in parts:
                if part.whole:
                    rollup.add(part.whole)
            return rollup.record(with_sketches=False) if rollup.count and not rollup.without_sketch else None
        except StateError:
            # The metric was redefined within this window.
            return None

    def _judged(self, group: dict[str, Any], count: int, entries: dict[str, Entry], is_complete: bool) -> Reading:
        answers = {COUNT: Answer(COUNT, count)}
        for name, entry in entries.items():
            answers |= figures_of(name, type(self._metrics[name]), entry)
        figures = {name: _figure(answers[name]) for name in self._wanted if name in answers}
        estimates = {name: (each.value, each.value) for name, each in figures.items() if each.value is not None}
        if not holds(self._when, estimates):
            return Reading(group, Verdict.CLEAR, count, figures)
        bounds = {name: _interval(figures[name]) for name in estimates}
        is_backed = self._alert.on == "estimate" or holds(self._when, bounds)
        has_enough = min([count, *(entry["count"] for entry in entries.values())]) >= self._alert.min_count
        return Reading(
            group, Verdict.PROVED if is_backed and has_enough and is_complete else Verdict.UNSURE, count, figures
        )


def _figure(answer: Answer) -> Figure:
    return Figure(answer.value, *(answer.bounds or (answer.value, answer.value)))


def _interval(figure: Figure) -> tuple[float, float]:
    return -math.inf if figure.lower is None else figure.lower, math.inf if figure.upper is None else figure.upper
