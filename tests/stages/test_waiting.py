"""Values that wait, and reach their sketches together, leave each sketch as adding them one by one would."""

import random

import pytest

from harness.jobs import make_job, payload
from ksketch.decoding.record import PlainRecord
from ksketch.errors import UnavailableError
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage

METRICS = {
    "distinct": {"type": "distinct", "field": "item"},
    "smallest": {"type": "distinct", "field": "item", "method": "kmv"},
    "top": {"type": "heavy_hitters", "field": "item", "weight": "weight"},
    "numbers": {"type": "quantiles", "field": "number", "weight": "weight", "method": "histogram"},
}


class Fragile(PlainRecord):
    def value(self):
        if self._value is None:
            raise UnavailableError("not now")
        return self._value


@pytest.mark.parametrize("poll", [1, 63, 64, 65, 5000])
def test_sketches_are_those_of_one_value_at_a_time(poll):
    job = make_job({"s": {"group_by": ["group"], "metrics": METRICS}}, limits={"item_length": 10_000})
    chance = random.Random(poll)
    events = [
        {
            "group": int(chance.paretovariate(1)) % 5,
            "item": str(chance.randrange(3000)).ljust(chance.choices([0, 300, 4096, 4097], [300, 20, 1, 1])[0], "x"),
            "number": chance.random(),
            "weight": chance.choice([1, 1, 2.5]),
        }
        for _ in range(4000)
    ]
    records = [Fragile(payload(event), offset) for offset, event in enumerate(events)]
    # The last record stops its poll, and those before it must have counted all the same.
    records.append(Fragile(None, len(records)))
    stage = SketchStage(job, Layout())
    stage.assign("input", 0, 0, 0)
    with pytest.raises(UnavailableError):
        for start in range(0, len(records), poll):
            stage.add(records[start : start + poll])

    metrics = job.summaries["s"].metrics.values()
    expected = {group: [metric.new_sketch() for metric in metrics] for group in range(5)}
    for event in events:
        distinct, smallest, top, numbers = expected[event["group"]]
        distinct.update(event["item"])
        smallest.update(event["item"])
        top.update(event["item"], event["weight"])
        numbers.update(event["number"], event["weight"])
    assert {cell.group: [each.to_bytes() for each in cell.sketches] for cell in stage._tables["s"].cells} == {
        b'{"group":%d}' % group: [each.to_bytes() for each in sketches] for group, sketches in expected.items()
    }
