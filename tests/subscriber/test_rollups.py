"""The same records give the same roll-up, and `combine` reports as the job did."""

import math
import random
import tempfile
import typing

import msgspec
import pytest

from harness.jobs import ksketch, make_job, payload, run_locally
from ksketch import KsketchError, SummaryRecord, combine
from ksketch.metrics import METRIC_TYPES
from ksketch.subscriber import spool
from ksketch.subscriber.query import Query
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup

T0 = 1_700_000_040
OPTIONS = {
    "quantiles": {"field": "v", "quantiles": [0.5, 0.999]},
    "distinct": {"field": "v"},
    "heavy_hitters": {"field": "u", "top": 3, "epsilon": 0.05},
    "stats": {"field": "v"},
    "sample": {"size": 4},
    "share": {"where": {"field": "v", "gt": 2}},
}
FOR_METHOD = {"largest": {"by": "u"}, "sample": {"epsilon": 0.3}, "kll": {"epsilon": 0.05}}


def every_method():
    for name, kind in METRIC_TYPES.items():
        field = kind.model_fields.get("method")
        for method in typing.get_args(field.annotation) if field else [None]:
            chosen = {"method": method, **FOR_METHOD.get(method, {})} if method else {}
            yield f"{name} {method}", {"type": name, **OPTIONS[name], **chosen}


def summaries_of(metrics):
    return {"s": {"group_by": ["g"], "window": "1m", "metrics": metrics}}


def events(count, seed=1, minutes=4, first=0):
    chance = random.Random(seed)
    for index in range(count):
        moment = T0 + 60 * first + index * 60 * minutes // count
        value, user = chance.lognormvariate(0, 2), int(chance.paretovariate(0.4)) % 1000
        # The trailing zero is lost when a sampled record is decoded.
        yield b'{"ts":%d,"g":%d,"v":%r,"u":%d,"price":1.10}' % (moment, index % 3, value, user)


def published(metrics, input_events, **sections):
    job = make_job(summaries_of(metrics), input={"timestamp": "ts"}, **sections)
    return job, list(map(payload, run_locally(job, input_events)[0]))


def combined(values):
    return combine(map(decoder(SummaryRecord), values))


def rolled_up(job, values):
    rollup = Rollup(job.summaries["s"].metrics, {})
    for value in values:
        rollup.add(decoder(CountsRecord)(value))
    return msgspec.json.encode(rollup.record())


def answers(value):
    record = msgspec.to_builtins(decoder(SummaryRecord)(value) if isinstance(value, bytes) else value)
    for entry in record["metrics"].values():
        del entry["sketch"]
    return record


@pytest.mark.parametrize(
    "output", [{}, {"compact": True}, {"sketch_format": "datasketches"}], ids=["plain", "compact", "datasketches"]
)
def test_any_order_and_any_reader_give_one_answer(output):
    job, values = published(dict(every_method()), events(18_000), output=output)
    first, chance = rolled_up(job, values), random.Random(1)
    for _ in range(20):
        chance.shuffle(values)
        assert rolled_up(job, values) == first
    assert answers(combined(values)) == answers(first)
    # The dashboard rolls up each window, and then those.
    spans = {decoder(CountsRecord)(value).span for value in values}
    windows = [rolled_up(job, [each for each in values if decoder(CountsRecord)(each).span == span]) for span in spans]
    assert answers(rolled_up(job, windows)) == answers(first)


@pytest.mark.parametrize("exported", ["datasketches", "datasketches_floats"])
@pytest.mark.parametrize("images_first", [True, False])
def test_a_roll_up_spans_an_edit_of_the_sketch_format(exported, images_first):
    # Both runs start at offset 0, so a sample would take their records for the same.
    metrics = {name: metric for name, metric in every_method() if metric["type"] != "sample"}
    formats, values, numbers = [exported, "streamsketch"][:: 1 if images_first else -1], [], []
    for minute, sketch_format in enumerate(formats):
        some = list(events(6000, seed=minute, minutes=1, first=minute))
        job, records = published(metrics, some, output={"sketch_format": sketch_format})
        values += records
        numbers += [msgspec.json.decode(event)["v"] for event in some]
    total = combined(values)
    assert answers(total) == answers(rolled_up(job, values[::-1]))
    assert total.complete and {metric.count for metric in total.metrics.values()} == {12_000}
    paired = total.metrics["quantiles paired"]
    assert paired.relative_error is None and paired.rank_error < 0.02
    assert paired.quantiles["p50"].lower <= sorted(numbers)[5999] <= paired.quantiles["p50"].upper


def test_twenty_identical_queries_give_one_answer(scenario):
    scenario.define(summaries_of(dict(every_method())), input={"timestamp": "ts"})
    scenario.create_topic(2)
    scenario.produce(events(12_000))
    scenario.run_to_end()
    found = {msgspec.json.encode(Query(scenario.job, "s").run()[0].record()) for _ in range(20)}
    assert len(found) == 1
    in_another_process = ksketch("query", scenario.job_file, "s", "--format", "json").stdout.encode()
    assert answers(in_another_process) == answers(found.pop()) == answers(combined(map(payload, scenario.summaries())))


def test_a_rolled_up_reservoir_is_still_fair():
    """Its coins follow from the data, and must not favour a window."""
    metrics, from_first = {"m": {"type": "sample", "size": 4}}, 0
    for seed in range(100):
        _, values = published(metrics, [*events(15, seed, 1), *events(45, seed, 1, first=1)])
        from_first += sum(item["offset"] < 15 for item in combined(values).metrics["m"].items)
    assert abs(from_first - 100) < 5 * math.sqrt(400 * 0.25 * 0.75)


def test_a_large_roll_up_goes_through_a_temporary_file(monkeypatch, tmp_path):
    job, values = published({"m": {"type": "quantiles", "field": "v"}}, events(3000))
    in_memory = rolled_up(job, values)
    monkeypatch.setattr(spool, "_IN_MEMORY", 100)
    monkeypatch.setattr(spool, "_FULL", -1)
    assert rolled_up(job, values) == in_memory
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(KsketchError, match="Set TMPDIR"):
        rolled_up(job, values)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("added", [True, False], ids=["added", "removed"])
def test_combine_keeps_a_metric_that_only_some_windows_have(order, added):
    stats = {"type": "stats", "field": "v"}
    _, both = published({"a": stats, "b": stats}, events(30, minutes=1, first=int(added)))
    _, one = published({"a": stats}, events(60, minutes=1, first=int(not added)))
    total = combined((both + one)[::order])
    assert (total.complete, total.metrics["a"].count) == (False, 90)
    assert (total.metrics["b"].count, total.metrics["b"].uncovered) == (30, 60)


@pytest.mark.parametrize(("top", "in_a_window"), [(3, 2), (3, 20), (10, 2), (15, 2), (15, 20)])
def test_combine_keeps_the_job_s_top(top, in_a_window):
    items = [{"ts": T0 + 60 * (index // in_a_window), "g": 0, "u": index} for index in range(10 * in_a_window)]
    _, values = published({"m": {"type": "heavy_hitters", "field": "u", "top": top}}, items)
    assert len(combined(values).metrics["m"].items) == top
    if in_a_window > top:
        as_version_0_1_wrote_them = [value.replace(b', "top": %d' % top, b"") for value in values]
        assert as_version_0_1_wrote_them != values
        assert len(combined(as_version_0_1_wrote_them).metrics["m"].items) == top


def test_a_roll_up_of_images_has_the_bounds_of_its_stated_confidence():
    widths = []
    for delta in (0.01, 1e-9):
        metric = {"type": "distinct", "field": "v", "delta": delta, "epsilon": 0.035 if delta == 0.01 else 0.08}
        job, values = published({"m": metric}, events(12_000), output={"sketch_format": "datasketches"})
        for total in (combined(values), decoder(SummaryRecord)(rolled_up(job, values))):
            found = total.metrics["m"]
            assert found.confidence == 1 - delta and found.sketch().precision == 12
            widths.append(math.log(found.upper / found.lower))
    assert widths[2] == widths[3] == pytest.approx(widths[0] * 6.109 / 2.576, rel=0.01)  # The normal's quantiles.


@pytest.mark.parametrize("sketch_format", ["datasketches", "datasketches_floats"])
@pytest.mark.parametrize("item", [404, "404", 4, "\x01\x02\x03\x04"])
def test_a_roll_up_of_images_keeps_the_kind_of_its_items(sketch_format, item):
    items = [{"ts": T0 + 60 * index, "g": 0, "u": item} for index in range(2)]
    _, values = published(
        {"m": {"type": "heavy_hitters", "field": "u"}}, items, output={"sketch_format": sketch_format}
    )
    assert combined(values).metrics["m"].items == [{"item": item, "estimate": 2, "lower": 2, "upper": 2}]
    as_text = str(item).encode() in decoder(SummaryRecord)(values[0]).metrics["m"].sketch_bytes
    assert as_text == (isinstance(item, str) or sketch_format == "datasketches_floats")
