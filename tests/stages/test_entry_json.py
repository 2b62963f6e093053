"""The publisher's shortcuts give the same bytes as the metrics' own entries."""

import json
import random

import msgspec
import pytest

from harness.jobs import make_job
from ksketch.stages.merge import publisher
from ksketch.stages.merge.changes import Kind, Publication
from ksketch.stages.merge.merged import Merged
from ksketch.stages.outputs import Layout
from ksketch.wire.cell import Cell, Tally
from ksketch.wire.entry_json import shortcut_for

WITH_SHORTCUTS = {
    "usual": {"type": "quantiles", "field": "v"},
    "coarse": {"type": "quantiles", "field": "v", "size": 64, "delta": 0.2, "quantiles": [1, 0.999, 0, 0.999]},
    "users": {"type": "distinct", "field": "i"},
    "rough": {"type": "distinct", "field": "i", "epsilon": 0.5, "delta": 0.3},
    "top": {"type": "heavy_hitters", "field": "i"},
    "noisy": {"type": "heavy_hitters", "field": "i", "top": 3, "epsilon": 0.2},
    "many": {"type": "heavy_hitters", "field": "i", "top": 50},
    "records": {"type": "sample", "size": 40},
    "reservoir": {"type": "sample", "method": "reservoir"},
}
WITHOUT = {
    "weighted": {"type": "quantiles", "field": "v", "weight": "w"},
    "heaviest": {"type": "heavy_hitters", "field": "i", "weight": "w"},
    "largest": {"type": "sample", "method": "largest", "by": "v"},
    "stats": {"type": "stats", "field": "v"},
}
ITEMS = ["", " ~", 'a"b', "a\\b", "a/b", "\n", "\x7f", "é", "x" * 9000, 0, -(2**63), 2**70, 0.5, True, None, ("a", 1)]
NUMBERS = [0.0, -0.0, 1e-7, 1e16, 1e300, -5e-324, 0.1 + 0.2, 12.0]
SPAN = (0, 60_000)


def job_with(**output):
    return make_job({"s": {"window": "1m", "metrics": WITH_SHORTCUTS | WITHOUT}}, edition=2, output=output)


def filled(metric, size, chance):
    sketch = metric.new_sketch()
    for index in range(size):
        if metric.type == "sample":
            sketch.update(json.dumps({"offset": index, "value": "é" * 50}).encode(), *([index] if metric.by else []))
        elif metric.type in ("quantiles", "stats"):
            sketch.update(chance.choice(NUMBERS) if chance.random() < 0.2 else round(chance.expovariate(0.1), 2))
        else:
            sketch.update(chance.choice(ITEMS) if chance.random() < 0.4 else f"10.0.0.{chance.randrange(600)}")
    return sketch


def content_of(summary, size, doublings=0):
    """With one missing and two invalid values for each metric."""
    chance, content = random.Random(size), Merged()
    sketches = {label: filled(metric, size, chance) for label, metric in summary.metrics.items()}
    for sketch in sketches.values():
        for _ in range(doublings):
            sketch.merge(sketch)
    count = (size << doublings) + 1
    content.add_cell(Cell(count + 3, {label: Tally(count, 1, 2, each.to_bytes()) for label, each in sketches.items()}))
    return content


def published(job, content, kind, layout):
    publication, status = Publication(kind, SPAN, b"{}", content, 1), publisher.Status(0, False, True, "0:1")
    return list(publisher.Publisher(job, layout).publish("s", job.summaries["s"], "", publication, status))


@pytest.mark.parametrize(
    "output", [{}, {"compact": False}, {"sketches": "never"}, {"sketch_format": "datasketches"}], ids=str
)
def test_records_are_the_same_without_shortcuts(output, monkeypatch):
    job = job_with(**output)
    summary = job.summaries["s"]
    contents = [content_of(summary, size) for size in (0, 1, 12, 100, 1500)] + [content_of(summary, 30, 55)]
    contents[2].cell.metrics["users"].count -= 1
    del contents[3].cell.metrics["usual"]
    cases = [
        (content, kind, layout)
        for content in contents
        for kind in (Kind.FINAL, Kind.LIVE_DRAFT)
        for layout in (Layout(), Layout(summary_size=8000, further_size=8000))
    ]
    with_shortcuts = [published(job, *case) for case in cases]
    monkeypatch.setattr(publisher, "shortcut_for", lambda metric: None)
    assert with_shortcuts == [published(job, *case) for case in cases]
    values = b"".join(write.value for writes in with_shortcuts for write in writes)
    assert b'"noise":true' in values and b'"truncated":true' in values and b'"uncovered":1' in values


def test_the_usual_metrics_take_their_shortcuts():
    summary = job_with().summaries["s"]
    content = content_of(summary, 100)
    for label, metric in summary.metrics.items():
        shortcut = shortcut_for(metric)
        assert (shortcut is None) == (label in WITHOUT)
        if shortcut:
            sketch, tally = content.sketches[label], content.cell.metrics[label]
            entry = metric.entry(sketch, content.cell.count, tally.count, tally.missing, tally.invalid)
            assert bytes(shortcut.entry(sketch, tally, {}, False)) == msgspec.json.encode(entry)
            assert shortcut.entry(content.sketches["stats"], tally, {}, False) is None
