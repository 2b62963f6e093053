"""Merges published sketches: a day's p99 comes from the minutes' sketches, never from their percentiles."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import msgspec

import streamsketch
from ksketch.core.values import epoch_milliseconds, iso_time
from ksketch.errors import StateError, UsageError
from ksketch.metrics import Metric, metric_type
from ksketch.metrics.report import as_entry
from ksketch.subscriber.records import CountsRecord, SummaryRecord
from ksketch.wire.summary import VERSION, SummaryDict


@dataclass(slots=True)
class _Total:
    sketch: Any = None
    count: int = 0
    missing: int = 0
    invalid: int = 0


class Rollup:
    """The sum of summary records that cover different events."""

    def __init__(self, metrics: Mapping[str, Metric], group: dict[str, Any], overflow: bool = False) -> None:
        self.count = self.without_sketch = 0
        self.final = self.complete = True
        self.group, self._metrics, self._overflow = group, metrics, overflow
        self._totals = {name: _Total() for name in metrics}
        self._first: CountsRecord | SummaryRecord | None = None
        self._window: tuple[Any, Any] | None = None

    def add(self, record: CountsRecord | SummaryRecord) -> None:
        self._first = self._first or record
        self.count += record.count
        self.final &= record.final
        self.complete &= record.complete
        if window := record.window:
            start, end = self._window or (window.start, window.end)
            self._window = (min(start, window.start), max(end, window.end))
        for name, total in self._totals.items():
            metric = record.metrics.get(name)
            if metric is None:
                continue
            _require_type(self._metrics[name].type, metric.type, name, record.summary)
            if metric.sketch_bytes is None:
                self.without_sketch += 1
                continue
            try:
                if total.sketch is not None:
                    total.sketch.merge(metric.sketch())
                else:
                    total.sketch = metric.sketch()
            except (streamsketch.CorruptSketchError, streamsketch.IncompatibleSketchError) as error:
                raise StateError(f"The metric {name!r} of {record.summary!r} cannot be rolled up: {error}.") from None
            total.count += metric.count
            total.missing += metric.missing - metric.uncovered
            total.invalid += metric.invalid

    def sketch(self, name: str) -> Any:
        found = self._totals[name].sketch
        return self._metrics[name].new_sketch() if found is None else found

    def record(self, with_sketches: bool = True) -> SummaryDict:
        """In the form of a published record. Events whose sketch was not published are `uncovered`."""
        if self._first is None:
            raise UsageError("There are no summaries to combine.")
        metrics = {}
        for name, total in self._totals.items():
            metric, sketch = self._metrics[name], self.sketch(name)
            metrics[name] = metric.entry(sketch, self.count, total.count, total.missing, total.invalid)
            if with_sketches:
                metrics[name]["sketch"] = sketch.to_bytes()
        window = None
        if self._window:
            start, end = map(epoch_milliseconds, self._window)
            window = {"start": iso_time(start), "end": iso_time(end)}
        return {
            "version": VERSION,
            "job": self._first.job,
            "summary": self._first.summary,
            "window": window,
            "group": self.group,
            "overflow": self._overflow,
            "part": 0,
            "late": False,
            "revision": 1,
            "final": self.final,
            "complete": self.complete and not any("uncovered" in metric for metric in metrics.values()),
            "count": self.count,
            "metrics": metrics,
        }


def combine(records: Iterable[SummaryRecord]) -> SummaryRecord:
    """Adds up parts, windows or groups of one summary. Of each part, only the newest revision counts.

    The result keeps the group fields that all have in common. Windows that overlap are refused.
    """
    newest: dict[bytes, SummaryRecord] = {}
    for record in records:
        key = msgspec.json.encode(
            [record.job, record.summary, record.window, record.group, record.overflow, record.part]
        )
        newest[key] = max(newest.get(key, record), record, key=lambda each: each.revision)
    parts = list(newest.values())
    if len({(part.job, part.summary) for part in parts}) != 1:
        raise UsageError("combine() needs at least one record, and all from the same summary.")
    spans = sorted({part.span for part in parts})
    if any(later[0] < earlier[1] for earlier, later in pairwise(spans)):
        raise UsageError("These windows overlap, so events would count twice. Choose windows that do not.")
    metrics = {name: _definition(name, parts) for name in parts[-1].metrics}
    rollup = Rollup(metrics, _common_group(parts), all(part.overflow for part in parts))
    for part in parts:
        rollup.add(part)
    return msgspec.json.decode(msgspec.json.encode(rollup.record()), type=SummaryRecord)


def _common_group(parts: list[SummaryRecord]) -> dict[str, Any]:
    """Values are compared by their repr, since 1 and True are different groups."""
    return {
        field: value
        for field, value in parts[0].group.items()
        if all(field in part.group and repr(part.group[field]) == repr(value) for part in parts)
    }


def _definition(name: str, parts: list[SummaryRecord]) -> Metric:
    """A definition that reports as these parts did, for a subscriber that has no job file."""
    reports = [part.metrics[name] for part in parts if name in part.metrics]
    last = reports[-1]
    return metric_type(last.type).from_entries([as_entry(report) for report in reports], last.sketch())


def _require_type(expected: str, published: str, name: str, summary: str) -> None:
    if published != expected:
        raise StateError(
            f"The metric {name!r} of {summary!r} cannot be rolled up: it was published as {published!r} and is now "
            f"{expected!r}. Choose a range in which it has one type."
        )
