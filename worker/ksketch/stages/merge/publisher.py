# cython: boundscheck=False, wraparound=False
"""Turns a cell into the summary record that subscribers read."""

from collections.abc import Iterator
from typing import Any

import cython
import msgspec

from ksketch.job import Job, Summary
from ksketch.job.output import FOLD_SIZES
from ksketch.job.window import ALL_TIME
from ksketch.metrics import Metric, Takes
from ksketch.stages.merge.changes import Kind, Publication
from ksketch.stages.outputs import Layout, Write
from ksketch.wire.cell import OVERFLOW, Tally
from ksketch.wire.entry_json import shortcut_for
from ksketch.wire.summary import VERSION, Value, encode_value, encode_within, key_of, window_field

# Looking up a member of an enum is slow.
_LIVE_DRAFT, _LASTING_DRAFT, _LATE = Kind.LIVE_DRAFT, Kind.LASTING_DRAFT, Kind.LATE

Destinations = list[tuple[str, int]]
"""Topics, each with the size of record that it takes."""


class Status(msgspec.Struct, gc=False):
    """What the partition knows of a record, beyond its cell."""

    part: int
    closed_early: bool
    covered: bool
    checkpoint: str


@cython.final
@cython.cclass
class _Published:
    """One metric of a summary."""

    label: str
    metric: Metric
    in_job_file: cython.bint
    keeps_records: cython.bint
    shortcut: Any
    export: Any

    def __init__(self, label: str, metric: Metric, in_job_file: bool) -> None:
        self.label, self.metric, self.in_job_file = label, metric, in_job_file
        self.keeps_records = metric.takes == Takes.RECORDS
        self.shortcut, self.export = shortcut_for(metric), metric.export


@cython.final
@cython.cclass
class Publisher:
    """It runs for every cell, so it works out beforehand all that follows from the job and the summary."""

    _job: Job
    _name: str
    _format: str
    _sketch_format: str
    _compact: cython.bint
    _sketches_in_drafts: cython.bint
    _sketches_in_finals: cython.bint
    _usual: Destinations
    _live: Destinations
    _lasting: Destinations
    _folded: dict[str, Destinations]
    _metrics: dict[str, tuple[Summary, list[_Published]]]
    _last_entries: dict[str, Any] | None

    def __init__(self, job: Job, layout: Layout) -> None:
        output = job.output
        self._job, self._name, self._metrics = job, job.name, {}
        self._last_entries = None
        self._format, self._sketch_format, self._compact = output.format, output.sketch_format, output.compact
        self._sketches_in_drafts, self._sketches_in_finals = output.sketches == "always", output.sketches != "never"
        self._usual = self._live = self._lasting = [(job.summary_topic, layout.summary_size)]
        if job.live_topic:
            self._live = [(job.live_topic, layout.further_size)]
        if job.all_time_topic:
            self._lasting = [*self._usual, (job.all_time_topic, layout.further_size)]
        self._folded = {fold: [(job.fold_topic(fold), layout.further_size)] for fold in FOLD_SIZES}

    def publish(
        self, name: str, summary: Summary, fold: str, publication: Publication, status: Status
    ) -> Iterator[Write]:
        kind, group, final = publication.kind, publication.group, publication.final
        metrics, by_shortcuts = self._metrics_of(name, summary), self._format == "json"
        entries: dict[str, Any]
        if publication.repeats and self._last_entries is not None:
            entries = self._last_entries
        else:
            entries = self._entries(metrics, publication, final, by_shortcuts)
        complete = status.covered
        for entry in entries.values():
            complete = complete and not (isinstance(entry, dict) and "uncovered" in entry)
        record = Value(
            version=VERSION,
            job=self._name,
            summary=name,
            window=window_field(publication.span),
            group=msgspec.Raw(group or b"{}"),
            overflow=group == OVERFLOW,
            part=status.part,
            late=kind is _LATE,
            revision=publication.revision,
            final=final,
            complete=complete,
            checkpoint=status.checkpoint,
            count=publication.content.cell.count,
            metrics=entries,
            closed_early=status.closed_early,
        )
        key = key_of(record)
        for topic, room in self._destinations(fold, kind):
            value = encode_value(record, self._format)
            if len(key) + len(value) > room:
                if by_shortcuts:
                    record.metrics, by_shortcuts = self._entries(metrics, publication, final, False), False
                value = encode_within(record, self._format, room - len(key))
            yield Write(topic, key, value)
        self._last_entries = None if record.truncated else entries

    @cython.cfunc
    def _destinations(self, fold: str, kind: Kind) -> Destinations:
        if fold:
            return self._folded[fold]
        if kind is _LIVE_DRAFT:
            return self._live
        return self._lasting if kind is _LASTING_DRAFT else self._usual

    @cython.cfunc
    def _metrics_of(self, name: str, summary: Summary) -> list[_Published]:
        known = self._metrics.get(name)
        if known is None or known[0] is not summary:
            wanted = self._job.summaries.get(name, summary).metrics
            metrics = [_Published(label, metric, label in wanted) for label, metric in summary.metrics.items()]
            known = self._metrics[name] = (summary, metrics)
        return known[1]

    @cython.cfunc
    def _entries(
        self, metrics: list[_Published], publication: Publication, final: cython.bint, by_shortcuts: cython.bint
    ) -> dict[str, Any]:
        content = publication.content
        live: cython.bint = publication.kind is _LIVE_DRAFT
        with_sketches: cython.bint = not live and (self._sketches_in_finals if final else self._sketches_in_drafts)
        publishes_native: cython.bint = with_sketches and not self._compact
        cell = content.sealed() if publishes_native else content.cell
        events, tallies, sketches = cell.count, cell.metrics, content.sketches
        entries = {}
        each: _Published
        for each in metrics:
            # A window keeps a metric that this worker's job file lacks: it may be the newer file's.
            if each.label in tallies and (each.in_job_file or publication.span != ALL_TIME):
                tally, sketch = tallies[each.label], sketches[each.label]
            elif each.in_job_file:
                tally, sketch = Tally(0, 0, 0, b""), each.metric.new_sketch()
            else:
                continue
            exported: dict[str, Any] = {}
            if with_sketches:
                native = (tally.sketch or None) if publishes_native else None
                exported = each.export(sketch, native, self._sketch_format, self._compact)
            entry = None
            if by_shortcuts and each.shortcut is not None and tally.count + tally.missing + tally.invalid == events:
                entry = each.shortcut.entry(sketch, tally, exported, live)
            if entry is None:
                entry = each.metric.entry(sketch, events, tally.count, tally.missing, tally.invalid) | exported
                if live and each.keeps_records and "items" in entry:
                    entry["items"] = []
            entries[each.label] = entry
        return entries
