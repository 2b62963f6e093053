"""Turns a cell into the summary record that subscribers read."""

from dataclasses import dataclass
from typing import Any

import msgspec

from ksketch.job import Job, Summary
from ksketch.job.window import ALL_TIME
from ksketch.metrics import Metric
from ksketch.stages.outputs import Write
from ksketch.wire import summary as summary_record
from ksketch.wire.cell import OVERFLOW, Cell, Tally
from ksketch.wire.state import StateKey
from streamsketch import Sketch


@dataclass(slots=True)
class Standing:
    """Where a record stands among the parts and revisions of its window."""

    part: int
    late: bool
    final: bool
    closed_early: bool
    covered: bool
    checkpoint: str


class Publisher:
    def __init__(self, job: Job, record_size: int) -> None:
        self._job = job
        self._topic = job.summary_topic
        self._record_size = record_size

    def publish(
        self, key: StateKey, summary: Summary, cell: Cell, sketches: dict[str, Sketch], standing: Standing
    ) -> Write:
        job, span = self._job, (key.start, key.end)
        wanted = job.summaries.get(key.summary, summary).metrics
        with_sketch = job.output.sketches == "always" or (job.output.sketches == "final" and standing.final)
        metrics = {
            name: self._report(metric, cell.count, cell.metrics.get(name), sketches.get(name), with_sketch)
            for name, metric in summary.metrics.items()
            # A window keeps a metric that this worker's job file lacks: it may be the newer file's.
            if name in wanted or (name in cell.metrics and span != ALL_TIME)
        }
        record = {
            "version": summary_record.VERSION,
            "job": job.name,
            "summary": key.summary,
            "window": summary_record.window_field(span),
            "group": msgspec.Raw(key.group or b"{}"),
            "overflow": key.group == OVERFLOW,
            "part": standing.part,
            "late": standing.late,
            "revision": cell.revision,
            "final": standing.final,
            "complete": standing.covered and not any("uncovered" in metric for metric in metrics.values()),
            "checkpoint": standing.checkpoint,
            "count": cell.count,
            "metrics": metrics,
        }
        if standing.closed_early:
            record["closed_early"] = True
        record_key = summary_record.encode_key(record)
        value = summary_record.encode_value(record, job.output.format, self._record_size - len(record_key))
        return Write(self._topic, record_key, value)

    def _report(
        self, metric: Metric, records: int, tally: Tally | None, sketch: Sketch | None, with_sketch: bool
    ) -> dict[str, Any]:
        if tally is None or sketch is None:
            sketch = metric.new_sketch()
            tally = Tally(0, 0, 0, sketch.to_bytes())
        report = metric.entry(sketch, records, tally.count, tally.missing, tally.invalid)
        if with_sketch:
            report.update(metric.export(sketch, tally.sketch, self._job.output.sketch_format))
        return report
