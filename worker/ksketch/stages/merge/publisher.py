"""Turns a cell into the summary record that subscribers read."""

import msgspec

from ksketch.job import Job, Summary
from ksketch.job.window import ALL_TIME
from ksketch.stages.outputs import Write
from ksketch.wire import summary as summary_record
from ksketch.wire.cell import OVERFLOW, Cell, Tally
from ksketch.wire.state import StateKey
from streamsketch import Sketch


class Status(msgspec.Struct, gc=False):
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
        self._sketch_format = job.output.sketch_format
        self._with_draft_sketch = job.output.sketches == "always"
        self._with_final_sketch = job.output.sketches != "never"

    def publish(
        self, key: StateKey, summary: Summary, cell: Cell, sketches: dict[str, Sketch], status: Status
    ) -> Write:
        job, span = self._job, (key.start, key.end)
        wanted = job.summaries.get(key.summary, summary).metrics
        with_sketch = self._with_final_sketch if status.final else self._with_draft_sketch
        metrics, complete = {}, status.covered
        for name, metric in summary.metrics.items():
            # A window keeps a metric that this worker's job file lacks: it may be the newer file's.
            if (tally := cell.metrics.get(name)) is not None and (name in wanted or span != ALL_TIME):
                sketch = sketches[name]
            elif name in wanted:
                sketch = metric.new_sketch()
                tally = Tally(0, 0, 0, sketch.to_bytes())
            else:
                continue
            metrics[name] = entry = metric.entry(sketch, cell.count, tally.count, tally.missing, tally.invalid)
            if with_sketch:
                entry |= metric.export(sketch, tally.sketch, self._sketch_format)
            complete = complete and "uncovered" not in entry
        record = {
            "version": summary_record.VERSION,
            "job": job.name,
            "summary": key.summary,
            "window": summary_record.window_field(span),
            "group": msgspec.Raw(key.group or b"{}"),
            "overflow": key.group == OVERFLOW,
            "part": status.part,
            "late": status.late,
            "revision": cell.revision,
            "final": status.final,
            "complete": complete,
            "checkpoint": status.checkpoint,
            "count": cell.count,
            "metrics": metrics,
        }
        if status.closed_early:
            record["closed_early"] = True
        record_key = summary_record.encode_key(record)
        value = summary_record.encode_value(record, job.output.format, self._record_size - len(record_key))
        return Write(self._topic, record_key, value)
