"""Recomputes published summaries from the input, also while the job runs.

A merge partition's checkpoint names the input offsets that it has applied, and each summary names its checkpoint. So
the summaries up to a checkpoint must equal the input up to its offsets. That holds for closed windows, and for open
ones if the checkpoint says that their drafts are up to date. Folded hours and days are checked in the same way.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ksketch.core.spans import overlap
from ksketch.core.values import iso_time, plain
from ksketch.errors import UsageError
from ksketch.job import Job
from ksketch.job.output import FOREVER
from ksketch.job.window import ALL_TIME, Span, Window
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.letters import PendingLetters, WithoutLetters
from ksketch.kafka.offsets import Partition
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.kafka.state_reader import last_checkpoints
from ksketch.metrics import metric_type
from ksketch.metrics.exact import Finding, Place, equality
from ksketch.metrics.report import as_entry
from ksketch.recovery.kept_input import KeptInput
from ksketch.subscriber.catalog import Catalog, Loss
from ksketch.subscriber.feed import Skipping
from ksketch.subscriber.query import find_summary
from ksketch.subscriber.records import SummaryRecord, decoder
from ksketch.subscriber.rollup import combine
from ksketch.subscriber.survey import partition_of
from ksketch.verification.replay import Replayed, read_ranges, replay
from ksketch.verification.truth import MetricTruth
from ksketch.wire.partials import route
from ksketch.wire.state import NEVER, Checkpoint, WindowsState

FALSE_ALARM_CHANCE = 1e-4
_decode = decoder(SummaryRecord)
_spell = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), sort_keys=True).encode


@dataclass
class _Cell:
    """One group in one window."""

    count: int = 0
    parts: list[SummaryRecord] = field(default_factory=list)
    metrics: dict[str, MetricTruth] = field(default_factory=dict)


class _Window(NamedTuple):
    summary: str
    fold: str
    span: Span


@dataclass
class _Source:
    """A summary's own windows, or those of one of its folds."""

    topic: str
    window: Window | None
    states: list[WindowsState]
    loss: Loss = field(default_factory=Loss)


class Audit:
    def __init__(self, job: Job, names: list[str], start: int | None, end: int | None) -> None:
        self._job, self._start, self._end = job, start, end
        self._summaries = {name: find_summary(job, name) for name in names or job.summaries}
        self._cells: dict[_Window, dict[bytes, _Cell]] = defaultdict(lambda: defaultdict(_Cell))
        self._overflow: dict[_Window, int] = defaultdict(int)
        self._reasons: dict[_Window, str | None] = {}
        self._sampled: set[Place] = set()
        self.not_checked: dict[str, int] = defaultdict(int)
        """By reason, how many windows or groups."""
        self._checkpoints: list[Checkpoint] = []
        self._sources: dict[str, dict[str, _Source]] = {}
        """By summary and fold."""

    def run(self) -> Iterator[tuple[str, Finding]]:
        """Each finding, with the summary, window and group that it is about."""
        self._read_summaries()
        admin = Admin(Connection.of(self._job))
        kept = KeptInput(admin, self._job, self._checkpoints)
        without_letters = WithoutLetters(PendingLetters(admin, self._job, self._checkpoints[0].replay))
        records = without_letters(read_ranges(self._job, kept.ranges, "Reading the input"))
        for each in replay(self._job, records):
            self._count(each)
        for window, cells in sorted(self._cells.items()):
            name, fold, span = window
            title = " ".join(filter(None, [name, fold, iso_time(span[0]) if span != ALL_TIME else "all time"]))
            covered_after = max(each.uncovered_through.get(name, -math.inf) for each in self._checkpoints)
            if reason := self._why_not_published(window):
                self.not_checked[reason] += 1
            elif kept.lost_through is not None and (span == ALL_TIME or span[0] <= kept.lost_through):
                self.not_checked["windows whose input retention has deleted"] += 1
            elif covered_after > -math.inf and (span == ALL_TIME or span[0] <= covered_after) and not _is_whole(cells):
                self.not_checked["windows that the summary covers only in part"] += 1
            elif self._overflow[window]:
                # Which events overflowed is not recorded, so only the window's total can be checked.
                self.not_checked["windows with overflow, checked only by their total"] += 1
                published = self._overflow[window] + sum(p.count for cell in cells.values() for p in cell.parts)
                yield title, equality("total count", published, sum(cell.count for cell in cells.values()))
            else:
                for group, cell in sorted(cells.items()):
                    yield from ((f"{title} {group.decode()}", finding) for finding in self._check(cell))

    def _check(self, cell: _Cell) -> Iterator[Finding]:
        yield equality("count", sum(part.count for part in cell.parts), cell.count)
        if len(cell.parts) > 1 and any(m.sketch_bytes is None for part in cell.parts for m in part.metrics.values()):
            self.not_checked["groups in several parts with no sketches, checked only by count"] += 1
        elif cell.parts:
            total = cell.parts[0] if len(cell.parts) == 1 else combine(cell.parts)
            for name, truth in cell.metrics.items():
                if name in total.metrics and not total.metrics[name].uncovered:
                    yield from truth.check(name, total.metrics[name])
                else:
                    self.not_checked["metrics that cover only part of their window"] += 1

    def _why_not_published(self, window: _Window) -> str | None:
        """Why the topic cannot be expected to hold all of a window, as of the checkpoints."""
        if window not in self._reasons:
            source, span = self._sources[window.summary][window.fold], window.span
            reason = None
            if span != ALL_TIME and span[1] <= max(source.loss.through, source.loss.perhaps_through):
                reason = "windows that are no longer kept"
            elif any(overlap([span], state.gaps) for state in source.states):
                reason = "hours and days from before the job folded them"
            elif open_in := [state for state in source.states if span == ALL_TIME or span[1] > state.closed_through]:
                if not all(state.drafted for state in open_in):
                    reason = "open windows whose drafts are behind the input"
                elif source.loss.drafts_too and span != ALL_TIME:
                    reason = "windows that are no longer kept"
            self._reasons[window] = reason
        return self._reasons[window]

    def _read_checkpoints(self) -> None:
        job, connection = self._job, Connection.of(self._job)
        partitions = Admin(connection).partition_counts([job.state_topic]).get(job.state_topic, 0)
        self._checkpoints = last_checkpoints(connection, job.state_topic, partitions)
        if not any(checkpoint.inputs for checkpoint in self._checkpoints):
            raise UsageError("The job has published nothing yet. Run it first.")
        for name, summary in self._summaries.items():
            stored = [checkpoint.windows.get(name, {}) for checkpoint in self._checkpoints]
            own = [states.get("", WindowsState()) for states in stored]
            self._sources[name] = {"": _Source(job.summary_topic, summary.window, own)}
            for fold in job.output.keep.folds:
                if all(fold in states for states in stored):
                    folded = [states[fold] for states in stored]
                    self._sources[name][fold] = _Source(job.fold_topic(fold), summary.fold_window(fold), folded)

    def _newest_records(self, catalog: Catalog) -> dict[tuple[str, bytes | None], SummaryRecord]:
        """By fold and key. The index must be older than the checkpoints, and the topics' ends newer."""
        catalog.read_index()
        self._read_checkpoints()
        catalog.read_offsets()
        catalog.require_summary_topic()
        starts = [(NEVER if self._start is None else self._start, FOREVER if self._end is None else self._end)]
        wanted: dict[str, dict[str, list[Span]]] = defaultdict(dict)
        folds = {}
        for name, sources in self._sources.items():
            for fold, source in sources.items():
                source.loss = catalog.loss(source.topic, name)
                wanted[source.topic][name], folds[source.topic] = starts, fold
            if self._job.all_time_topic and not self._summaries[name].window:
                wanted[self._job.all_time_topic][name] = starts
        in_partitions: dict[tuple[str, bytes | None], dict[Partition, SummaryRecord]] = defaultdict(dict)
        skipping = Skipping()
        for window, message in catalog.read(catalog.ranges(wanted)):
            key = (folds.get(message.topic() or "", ""), message.key())
            if key[0] not in self._sources.get(window.summary, ()) or not self._has(window.span):
                continue
            if message.value() is None:
                in_partitions[key].pop(partition_of(message), None)
            elif (record := skipping.decoded(message.topic(), message.value(), _decode)) and self._is_wanted(record):
                in_partitions[key][partition_of(message)] = record
        return {
            key: max(records.values(), key=lambda each: (each.final, each.revision))
            for key, records in in_partitions.items()
            if records
        }

    def _read_summaries(self) -> None:
        with Catalog(self._job) as catalog:
            latest = None
            while latest is None:
                with suppress(OffsetsGoneError):
                    latest = self._newest_records(catalog)
        for (fold, _), record in latest.items():
            window = _Window(record.summary, fold, record.span)
            cells = self._cells[window]
            if record.overflow:
                self._overflow[window] += record.count
                continue
            cells[_group_json(record.group)].parts.append(record)
            for report in record.metrics.values():
                # This also refuses a type that cannot be checked here.
                self._sampled.update(metric_type(report.type).quoted_places(as_entry(report)))

    def _is_wanted(self, record: SummaryRecord) -> bool:
        partition, _, sequence = (record.checkpoint or "").partition(":")
        newer = sequence.isdecimal() and any(
            str(index) == partition and int(sequence) > each.sequence for index, each in enumerate(self._checkpoints)
        )
        return (
            record.job == self._job.name and record.summary in self._summaries and not newer and self._has(record.span)
        )

    def _has(self, span: Span) -> bool:
        after_start, before_end = (
            self._start is None or span[0] >= self._start,
            self._end is None or span[1] <= self._end,
        )
        return after_start and before_end and (span != ALL_TIME or (self._start, self._end) == (None, None))

    def _windows_at(self, name: str, moment: int) -> Iterator[_Window]:
        for fold, source in self._sources[name].items():
            for span in filter(self._has, source.window.covering(moment) if source.window else [ALL_TIME]):
                yield _Window(name, fold, span)

    def _count(self, each: Replayed) -> None:
        for name, summary in self._summaries.items():
            if summary.where and not each.values.holds(summary.where):
                continue
            group = _group_json({path: plain(each.values[path]) for path in summary.group_by})
            checkpoint = self._checkpoints[route(name, group, summary.on_one_partition, len(self._checkpoints))]
            known = checkpoint.inputs.get(each.record.topic() or "", {}).get(each.record.partition() or 0)
            if known is None or (each.record.offset() or 0) >= known.offset:
                continue
            for window in self._windows_at(name, each.moment):
                cells = self._cells[window]
                if self._why_not_published(window):
                    continue
                cell = cells[group]
                if not cell.count:
                    cell.metrics = {k: MetricTruth(m, self._job.limits.item_length) for k, m in summary.metrics.items()}
                cell.count += 1
                for truth in cell.metrics.values():
                    truth.add(each, self._sampled)


def _is_whole(cells: dict[bytes, _Cell]) -> bool:
    """As a window is that `rebuild` has filled in."""
    parts = [part for cell in cells.values() for part in cell.parts]
    return bool(parts) and all(part.complete for part in parts)


def allowed_failures(risks: list[float]) -> int:
    """More failures than this among bounds with these risks happen by chance less than once in 10,000 audits."""
    mean, allowed = sum(risks), 0
    if mean <= 0:
        return 0
    log_chance = -mean
    within = math.exp(log_chance)
    while 1 - within > FALSE_ALARM_CHANCE:
        allowed += 1
        log_chance += math.log(mean / allowed)
        within += math.exp(log_chance)
    return allowed


def _group_json(group: dict[str, Any]) -> bytes:
    """As the sketch stage spells it, since it decides the route."""
    return ("{" + ",".join(f"{_spell(path)}:{_spell(_whole(value))}" for path, value in group.items()) + "}").encode()


def _whole(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _whole(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_whole, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value
