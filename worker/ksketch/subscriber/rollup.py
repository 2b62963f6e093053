"""Merges published sketches: a day's p99 comes from the minutes' sketches, never from their percentiles.

The same records give the same roll-up, in whatever order they come. Some sketches merge alike in any order, and are
merged at once. The rest toss coins or round, so they are set aside and merged in a fixed order: each window's records,
and then the windows. The coins follow from the data. So a reader that rolls up each window first gets the same too.
"""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, islice, pairwise
from operator import itemgetter
from typing import Any

import mmh3
import msgspec

import streamsketch
from ksketch.core.values import epoch_milliseconds, iso_time
from ksketch.errors import StateError, UsageError
from ksketch.job.window import Span
from ksketch.metrics import Metric, metric_type
from ksketch.metrics.report import MetricCounts, as_entry
from ksketch.subscriber.records import CountsRecord, SummaryRecord
from ksketch.subscriber.spool import Spool, shared_spool
from ksketch.wire.summary import VERSION, SummaryDict

_TICKET = struct.Struct(">q16sQI")  # the window's start, a hash of the record's key, and its place in the spool
_SKETCH_ERRORS = (streamsketch.CorruptSketchError, streamsketch.IncompatibleSketchError)
_pack, _unpack = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(dict[str, bytes]).decode


@dataclass(slots=True)
class _Total:
    sketch: Any = None
    in_order: bool = False
    """Whether its sketches are set aside."""
    count: int = 0
    missing: int = 0
    invalid: int = 0


class Rollup:
    """The sum of summary records that cover different events."""

    def __init__(
        self, metrics: Mapping[str, Metric], group: dict[str, Any], overflow: bool = False, step: Span | None = None
    ) -> None:
        """Its window is `step`, or else reaches from its first record's to its last's."""
        self.step = step
        self.count = self.without_sketch = 0
        self.final = self.complete = True
        self.group, self._metrics, self.overflow = group, metrics, overflow
        self._totals = {name: _Total() for name in metrics}
        self._names: tuple[str, str] | None = None
        """Of the job and the summary."""
        self._window: tuple[Any, Any] | None = None
        self._spool: Spool | None = None
        self._tickets: list[bytes] = []
        self._merged_tickets = 0

    def add(self, record: CountsRecord | SummaryRecord) -> None:
        self._names = self._names or (record.job, record.summary)
        self.count += record.count
        self.final &= record.final
        self.complete &= record.complete
        if window := record.window:
            start, end = self._window or (window.start, window.end)
            self._window = (min(start, window.start), max(end, window.end))
        aside = {}
        for name, total in self._totals.items():
            metric = record.metrics.get(name)
            if metric is None:
                continue
            _require_type(self._metrics[name].type, metric.type, name, record.summary)
            if metric.sketch_bytes is None:
                self.without_sketch += 1
                continue
            try:
                if (data := _take(total, metric)) is not None:
                    aside[name] = data
            except _SKETCH_ERRORS as error:
                raise _refusal(name, record.summary, error) from None
            total.count += metric.count
            total.missing += metric.missing - metric.uncovered
            total.invalid += metric.invalid
        if aside:
            self._spool = self._spool or shared_spool()
            data, digest = _pack(aside), mmh3.hash_bytes(_key(record))
            self._tickets.append(_TICKET.pack(record.span[0], digest, self._spool.append(data), len(data)))

    @property
    def span(self) -> Span | None:
        """From its first record's window to its last's. None if it has none."""
        return (epoch_milliseconds(self._window[0]), epoch_milliseconds(self._window[1])) if self._window else None

    def covered(self) -> dict[str, int]:
        """By metric, how many of the events it has seen."""
        return {name: total.count + total.missing + total.invalid for name, total in self._totals.items()}

    def sketch(self, name: str) -> Any:
        """The merged sketch of a metric."""
        self._merge_set_aside()
        found = self._totals[name].sketch
        return self._metrics[name].new_sketch() if found is None else found

    def record(self, with_sketches: bool = True) -> SummaryDict:
        """In the form of a published record. Events whose sketch was not published are `uncovered`."""
        if self._names is None:
            raise UsageError("There are no summaries to combine.")
        metrics = {}
        for name, total in self._totals.items():
            metric, sketch = self._metrics[name], self.sketch(name)
            metrics[name] = metric.entry(sketch, self.count, total.count, total.missing, total.invalid)
            if with_sketches:
                metrics[name]["sketch"] = sketch.to_bytes()
        window = None
        if span := self.span:
            start, end = self.step or span
            window = {"start": iso_time(start), "end": iso_time(end)}
        return {
            "version": VERSION,
            "job": self._names[0],
            "summary": self._names[1],
            "window": window,
            "group": self.group,
            "overflow": self.overflow,
            "part": 0,
            "late": False,
            "revision": 1,
            "final": self.final,
            "complete": self.complete and not any("uncovered" in metric for metric in metrics.values()),
            "count": self.count,
            "metrics": metrics,
        }

    def _merge_set_aside(self) -> None:
        if self._spool is None or self._names is None or self._merged_tickets == len(self._tickets):
            return
        self._tickets.sort()
        total = _OrderedSum(self._names[1])
        for start, tickets in groupby(map(_TICKET.unpack, self._tickets), key=itemgetter(0)):
            parts = ((digest, _unpack(self._spool.read(position, size))) for _, digest, position, size in tickets)
            total.add(b"%d" % start, _sum_of_one_window(self._names[1], parts))
        for name, sketch in total.sketches.items():
            self._totals[name].sketch = sketch
        self._merged_tickets = len(self._tickets)


def partial_metrics(rollups: Sequence[Rollup], only_counted: int = 0) -> list[str]:
    """A warning for each metric that lacks events, other than the `only_counted`, whose sketches are still to come."""
    count, covered = sum(rollup.count for rollup in rollups) - only_counted, Counter[str]()
    for rollup in rollups:
        covered.update(rollup.covered())
    return [
        f"The metric {name} was in the job for only {events:,} of these {count:,} events."
        for name, events in covered.items()
        if events < count
    ]


class _OrderedSum:
    """Merges sketches by their metrics' names, with coins that follow from the first of each."""

    def __init__(self, summary: str) -> None:
        self.sketches: dict[str, Any] = {}
        self._summary = summary
        self._seeds: dict[str, int] = {}

    def add(self, place: bytes, sketches: dict[str, bytes]) -> None:
        """`place` gives other coins to the same bytes in another window or group."""
        for name, data in sketches.items():
            try:
                if name in self.sketches:
                    self._seeds[name] += 1
                    other = streamsketch.from_bytes(data, seed=self._seeds[name])
                    self.sketches[name] = merged(self.sketches[name], other)
                else:
                    # Written anew, since a sketch has more than one stored form.
                    self._seeds[name] = mmh3.hash128(place + streamsketch.from_bytes(data).to_bytes())
                    self.sketches[name] = streamsketch.from_bytes(data, seed=self._seeds[name])
            except _SKETCH_ERRORS as error:
                raise _refusal(name, self._summary, error) from None


def merged(total: Any, other: Any) -> Any:
    """A Paired is exported as its KLL, so a range across an edit of `sketch_format` has some of each."""
    if type(total) is not type(other) and {type(total), type(other)} == {streamsketch.Paired, streamsketch.KLL}:
        total, other = (each.to_kll() if isinstance(each, streamsketch.Paired) else each for each in (total, other))
    total.merge(other)
    return total


def sum_of_windows(summary: str, name: str, windows: Mapping[int, MetricCounts]) -> Any:
    """The sketch that a Rollup gives of a metric, from its only part in each window, by the window's start."""
    total, ordered = _Total(), _OrderedSum(summary)
    try:
        for start in sorted(windows):
            if (data := _take(total, windows[start])) is not None:
                ordered.add(b"%d" % start, {name: data})
    except _SKETCH_ERRORS as error:
        raise _refusal(name, summary, error) from None
    return ordered.sketches.get(name, total.sketch)


def _sum_of_one_window(summary: str, parts: Iterator[tuple[bytes, dict[str, bytes]]]) -> dict[str, bytes]:
    first_two = list(islice(parts, 2))
    if len(first_two) == 1:
        return first_two[0][1]
    total = _OrderedSum(summary)
    for digest, sketches in chain(first_two, parts):
        total.add(digest, sketches)
    return {name: sketch.to_bytes() for name, sketch in total.sketches.items()}


def _take(total: _Total, metric: MetricCounts) -> bytes | None:
    """Merges the metric's sketch, or gives the bytes to set aside."""
    if total.in_order and metric.sketch_format == "streamsketch":
        return metric.sketch_bytes
    sketch = metric.sketch()
    if total.in_order or (total.sketch is None and not sketch.merges_in_any_order):
        total.in_order = True
        return metric.sketch_bytes if metric.sketch_format == "streamsketch" else sketch.to_bytes()
    if total.sketch is None:
        total.sketch = sketch
    else:
        total.sketch.merge(sketch)
    return None


def _key(record: CountsRecord | SummaryRecord) -> bytes:
    return msgspec.json.encode([record.job, record.summary, record.span, record.group, record.overflow, record.part])


def combine(records: Iterable[SummaryRecord]) -> SummaryRecord:
    """Adds up `records`: parts, windows or groups of one summary. Of each part, only the newest revision counts.

    The bounds of the result hold as those of its parts do, and the order of the records makes no difference. It keeps
    the group fields that all have in common. A metric that some records lack covers only the others, and the result is
    not `complete`. Windows that overlap are refused. A removal takes back the records of its part that came before it.
    """
    newest: dict[bytes, SummaryRecord] = {}
    for record in records:
        key = _key(record)
        if record.removed:
            newest.pop(key, None)
        else:
            newest[key] = max(newest.get(key, record), record, key=_worth)
    parts = [newest[key] for key in sorted(newest, key=lambda key: (newest[key].span, key))]
    if len({(part.job, part.summary) for part in parts}) != 1:
        raise UsageError("combine() needs at least one record, and all from the same summary.")
    spans = sorted({part.span for part in parts})
    if any(later[0] < earlier[1] for earlier, later in pairwise(spans)):
        raise UsageError("These windows overlap, so events would count twice. Choose windows that do not.")
    names = dict.fromkeys(name for part in reversed(parts) for name in part.metrics)
    metrics = {name: _definition(name, parts) for name in names}
    rollup = Rollup(metrics, _common_group(parts), all(part.overflow for part in parts))
    for part in parts:
        rollup.add(part)
    return msgspec.json.decode(msgspec.json.encode(rollup.record()), type=SummaryRecord)


def _worth(record: SummaryRecord) -> tuple[bool, int, int]:
    """A live draft can have the revision of a whole record, but none of its sketches."""
    return record.final, record.revision, sum(metric.sketch_bytes is not None for metric in record.metrics.values())


def _common_group(parts: list[SummaryRecord]) -> dict[str, Any]:
    """Values are compared by their repr, since 1 and True are different groups."""
    return {
        field: value
        for field, value in parts[0].group.items()
        if all(field in part.group and repr(part.group[field]) == repr(value) for part in parts)
    }


def _definition(name: str, parts: list[SummaryRecord]) -> Metric:
    """A definition that reports as the newest of these parts did, for a subscriber that has no job file."""
    reports = [part.metrics[name] for part in parts if name in part.metrics]
    reports = [report for report in reports if report.sketch_bytes is not None] or reports
    last = reports[-1]
    for report in reports:
        _require_type(last.type, report.type, name, parts[0].summary)
    try:
        return metric_type(last.type).from_entries([as_entry(report) for report in reports], last.sketch())
    except _SKETCH_ERRORS as error:
        raise _refusal(name, parts[0].summary, error) from None


def _refusal(name: str, summary: str, error: Exception) -> StateError:
    return StateError(f"The metric {name!r} of {summary!r} cannot be rolled up: {error}.")


def _require_type(expected: str, published: str, name: str, summary: str) -> None:
    if published != expected:
        raise StateError(
            f"The metric {name!r} of {summary!r} cannot be rolled up: it was published as {published!r} and is now "
            f"{expected!r}. Choose a range in which it has one type."
        )
