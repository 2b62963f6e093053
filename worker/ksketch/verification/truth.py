"""Feeds a metric the events of one group's window as the worker would, and has it check a published report."""

from collections.abc import Iterator
from typing import Any

import msgspec

from ksketch.core.paths import Elements
from ksketch.core.values import as_number, plain
from ksketch.metrics import Metric, Takes
from ksketch.metrics.exact import Finding, Observation, Place, equality
from ksketch.metrics.report import as_entry
from ksketch.subscriber.records import MetricReport
from ksketch.verification.replay import Replayed

_LARGEST_WEIGHT = 1e100


class MetricTruth:
    def __init__(self, metric: Metric, longest_item: int) -> None:
        self._metric, self._source = metric, metric.source()
        self._weight = metric.weight_path() or metric.rank_path()
        self._longest_item = longest_item
        self._counts = {"count": 0, "missing": 0, "invalid": 0}
        self._exact = metric.new_exact()

    def add(self, event: Replayed, quoted_places: set[Place]) -> None:
        given = self._value_in(event)
        if isinstance(given, Elements):
            outcomes = {self._observe(element, event, quoted_places) for element in given}
            outcome = "count" if "count" in outcomes else "invalid" if "invalid" in outcomes else "missing"
        else:
            outcome = self._observe(given, event, quoted_places)
        self._counts[outcome] += 1

    def _observe(self, given_value: Any, event: Replayed, quoted_places: set[Place]) -> str:
        """Gives the count that the value belongs in."""
        given_weight = event.values[self._weight] if self._weight else 1
        if given_value is None or given_weight is None:
            return "missing"
        value = plain(given_value)
        if self._metric.takes == Takes.NUMBERS:
            value = as_number(value)
        weight = as_number(plain(given_weight))
        if weight is None or not self._is_valid(value, weight):
            return "invalid"
        place = (event.record.topic(), event.record.partition(), event.record.offset())
        self._exact.add(Observation(value, weight, event.values, place, place in quoted_places))
        return "count"

    def check(self, name: str, report: MetricReport) -> Iterator[Finding]:
        if report.type != self._metric.type:
            yield equality(f"{name} type", report.type, self._metric.type)
            return
        entry = as_entry(report)
        for kind, truth in self._counts.items():
            if kind == "count" or truth or entry[kind]:
                yield equality(f"{name} {kind}", entry[kind], truth)
        for finding in self._metric.audit(entry, self._exact):
            yield finding._replace(what=f"{name} {finding.what}" if finding.what else name)

    def _value_in(self, event: Replayed) -> Any:
        if (condition := self._metric.condition()) is not None:
            return event.values.holds(condition)
        if self._source is None:
            return event.event
        if isinstance(self._source, str):
            return event.values[self._source]
        values = [event.values[path] for path in self._source]
        return values if any(plain(value) is not None for value in values) else None

    def _is_valid(self, value: Any, weight: float) -> bool:
        if self._metric.rank_path():
            return value is not None
        if value is None or not 0 <= weight <= _LARGEST_WEIGHT:
            return False
        # An item of no weight is never stored, so its length does not matter.
        if not weight or not self._metric.holds_items or isinstance(value, int | float):
            return True
        encoded = value.encode() if isinstance(value, str) else msgspec.msgpack.encode(value)
        return len(encoded) <= self._longest_item
