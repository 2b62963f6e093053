"""How large a group gets, found by filling its sketches with values as large as the sampled ones."""

import math
from dataclasses import dataclass
from typing import Any

import msgspec

from ksketch.decoding.fields import Findings
from ksketch.job import Job, Summary
from ksketch.metrics import Metric, Takes

FEW_EVENTS = 10
MANY_EVENTS = 200_000
_CELL_OVERHEAD = 200
_RECORD_OVERHEAD = 400
_ASSUMED_ITEM, _ASSUMED_RECORD = 20, 200


@dataclass(frozen=True)
class GroupSize:
    memory: int
    """In the merge stage, which is also its size in the state topic."""
    record: int
    """Of its summary record."""


def group_size(job: Job, summary: Summary, findings: Findings, events: int) -> GroupSize:
    memory, record = _CELL_OVERHEAD, _RECORD_OVERHEAD
    metric: Metric
    for name, metric in summary.metrics.items():
        sketch: Any = metric.new_sketch()
        if metric.rank_path():
            for rank, value in enumerate(_values(metric, findings, events)):
                sketch.update(value, -rank)
        else:
            sketch.update_many(_values(metric, findings, events))
        native = sketch.to_bytes()
        exported = {} if job.output.sketches == "never" else metric.export(sketch, native, job.output.sketch_format)
        memory += len(name) + len(native)
        record += len(msgspec.json.encode({name: metric.report(sketch) | exported})) + 80
    return GroupSize(memory, record)


def _values(metric: Metric, findings: Findings, events: int) -> Any:
    if metric.takes == Takes.NUMBERS:
        return (math.exp(5 * math.sin(index)) for index in range(events))
    widths = [_width(findings.values.get(path, []), _ASSUMED_ITEM) + len(path) for path in metric.paths()]
    if metric.takes == Takes.RECORDS:
        width = sum(widths) or _width(findings.events, _ASSUMED_RECORD)
        entry = b'{"topic":"requests","partition":10,"offset":1000000000,"value":"%b"}' % (b"x" * width)
        return (entry for _ in range(events))
    if not metric.holds_items:
        return range(events)
    # The worst case for memory is as many items as there are counters, each seen often.
    distinct = min(events, metric.most_items() or events)
    return (str(index).rjust(sum(widths), "x") for index in range(distinct))


def _width(values: list[Any], assumed: int) -> int:
    sizes = [len(msgspec.json.encode(value)) for value in values]
    return math.ceil(sum(sizes) / len(sizes)) if sizes else assumed
