"""Merges published sketches: a day's p99 comes from the minutes' sketches, never from their percentiles."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import msgspec

import streamsketch
from ksketch.core.values import iso_time
from ksketch.errors import StateError, UsageError
from ksketch.metrics import Distinct, HeavyHitters, Metric, Quantiles, Sample, Stats
from ksketch.subscriber.records import CountsRecord, MetricReport, SummaryRecord
from ksketch.wire.summary import VERSION, Record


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
            if metric is None or metric.sketch_bytes is None:
                self.without_sketch += metric is not None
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

    def record(self, with_sketches: bool = True) -> Record:
        """In the form of a published record. Events whose sketch was not published are `uncovered`."""
        if self._first is None:
            raise UsageError("There are no summaries to combine.")
        metrics = {}
        for name, total in self._totals.items():
            metric, sketch = self._metrics[name], self.sketch(name)
            metrics[name] = metric.entry(sketch, self.count, total.count, total.missing, total.invalid)
            if with_sketches:
                metrics[name]["sketch"] = sketch.to_bytes()
        edges = [iso_time(round(edge.timestamp() * 1000)) for edge in self._window or ()]
        return {
            "version": VERSION,
            "job": self._first.job,
            "summary": self._first.summary,
            "window": dict(zip(("start", "end"), edges, strict=False)) or None,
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
    group = {k: v for k, v in parts[0].group.items() if all(repr(p.group.get(k, ...)) == repr(v) for p in parts)}
    reports = {
        name: [p.metrics[name] for p in parts if name in p.metrics] for part in parts[-1:] for name in part.metrics
    }
    rollup = Rollup({name: _metric_like(each) for name, each in reports.items()}, group, all(p.overflow for p in parts))
    for part in parts:
        rollup.add(part)
    return msgspec.json.decode(msgspec.json.encode(rollup.record()), type=SummaryRecord)


def _metric_like(reports: list[MetricReport]) -> Metric:
    """A definition that reports as these did, for a subscriber that has no job file."""
    last = reports[-1]
    sketch, delta = last.sketch(), 1 - (last.confidence or 0)
    if last.type == "quantiles":
        shares = tuple(round(float(label[1:].replace("_", ".")) / 100, 15) for label in last.quantiles)
        method: Any = {streamsketch.Frugal: "frugal", streamsketch.DDSketch: "ddsketch"}.get(type(sketch), "kll")
        options = {"quantiles": shares, "method": method, "epsilon": last.relative_error or 0.01, "delta": delta}
        return Quantiles.model_construct(None, type=last.type, **options)
    if last.type == "heavy_hitters":
        top, weight = (
            max(10, *(len(each.items) for each in reports)),
            "weight" if type(last.max_error) is float else None,
        )
        return HeavyHitters.model_construct(type=last.type, top=top, weight=weight)
    if last.type == "distinct":
        return Distinct.model_construct(type=last.type, delta=delta)
    return (Stats if last.type == "stats" else Sample).model_construct(type=last.type)
