"""Turns a cell into the summary record that subscribers read."""

from collections.abc import Iterator

import msgspec

from ksketch.job import Job, Summary
from ksketch.job.window import ALL_TIME
from ksketch.metrics import Takes
from ksketch.metrics.report import Entry
from ksketch.stages.merge.changes import Kind, Publication
from ksketch.stages.outputs import Layout, Write
from ksketch.wire import summary as summary_record
from ksketch.wire.cell import OVERFLOW, Tally


class Status(msgspec.Struct, gc=False):
    """What the partition knows of a record, beyond its cell."""

    part: int
    closed_early: bool
    covered: bool
    checkpoint: str


class Publisher:
    def __init__(self, job: Job, layout: Layout) -> None:
        self._job, self._layout = job, layout

    def publish(
        self, name: str, summary: Summary, fold: str, publication: Publication, status: Status
    ) -> Iterator[Write]:
        job, metrics = self._job, self._entries(name, summary, publication)
        record = {
            "version": summary_record.VERSION,
            "job": job.name,
            "summary": name,
            "window": summary_record.window_field(publication.span),
            "group": msgspec.Raw(publication.group or b"{}"),
            "overflow": publication.group == OVERFLOW,
            "part": status.part,
            "late": publication.kind is Kind.LATE,
            "revision": publication.revision,
            "final": publication.final,
            "complete": status.covered and not any("uncovered" in entry for entry in metrics.values()),
            "checkpoint": status.checkpoint,
            "count": publication.content.cell.count,
            "metrics": metrics,
        }
        if status.closed_early:
            record["closed_early"] = True
        key = summary_record.encode_key(record)
        for topic, room in self._destinations(fold, publication.kind):
            yield Write(topic, key, summary_record.encode_value(record, job.output.format, room - len(key)))

    def _destinations(self, fold: str, kind: Kind) -> list[tuple[str, int]]:
        """Each topic, with the size of record that it takes."""
        job, layout = self._job, self._layout
        if fold:
            return [(job.fold_topic(fold), layout.further_size)]
        if kind is Kind.LIVE_DRAFT and job.live_topic:
            return [(job.live_topic, layout.further_size)]
        if kind is Kind.LASTING_DRAFT and job.all_time_topic:
            return [(job.summary_topic, layout.summary_size), (job.all_time_topic, layout.further_size)]
        return [(job.summary_topic, layout.summary_size)]

    def _entries(self, name: str, summary: Summary, publication: Publication) -> dict[str, Entry]:
        output, content, live = self._job.output, publication.content, publication.kind is Kind.LIVE_DRAFT
        wanted = self._job.summaries.get(name, summary).metrics
        with_sketches = not live and (output.sketches == "always" or (output.sketches == "final" and publication.final))
        cell = content.sealed() if with_sketches else content.cell
        entries = {}
        for label, metric in summary.metrics.items():
            # A window keeps a metric that this worker's job file lacks: it may be the newer file's.
            if (tally := cell.metrics.get(label)) is not None and (label in wanted or publication.span != ALL_TIME):
                sketch = content.sketches[label]
            elif label in wanted:
                sketch = metric.new_sketch()
                tally = Tally(0, 0, 0, sketch.to_bytes())
            else:
                continue
            entries[label] = entry = metric.entry(sketch, cell.count, tally.count, tally.missing, tally.invalid)
            if with_sketches:
                entry |= metric.export(sketch, tally.sketch, output.sketch_format, output.compact)
            if live and metric.takes == Takes.RECORDS and "items" in entry:
                entry["items"] = []
        return entries
