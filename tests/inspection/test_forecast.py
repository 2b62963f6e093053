"""What `check` predicts, against what both stages write when they run for a long time."""

import json
import random
import re
import time
import zlib
from collections import Counter, defaultdict

import pytest

from harness.jobs import job_text, ksketch, make_job
from ksketch.decoding.record import PlainRecord
from ksketch.inspection.costs import Surroundings, check_costs
from ksketch.inspection.forecast import forecast, populations
from ksketch.inspection.probe import BATCH_OVERHEAD, compressed_size
from ksketch.inspection.traffic import Traffic, file_traffic
from ksketch.stages.merge.stage import MergeStage
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.state import StateLog

START = 1_767_571_200_000
METRICS = {
    "latency": {"type": "quantiles", "field": "ms"},
    "users": {"type": "distinct", "field": "user"},
    "examples": {"type": "sample", "size": 5},
}


def events(rate, seconds, groups):
    chance = random.Random(1)
    weights = [1 / (rank + 1) for rank in range(groups)]
    for index, group in enumerate(chance.choices(range(groups), weights, k=round(rate * seconds))):
        yield {
            "ts": START + round(1000 * index / rate),
            "g": f"/page/{group}",
            "ms": round(chance.lognormvariate(3, 1), 2),
            "user": chance.randbytes(8).hex(),
        }


def records_of(made):
    return [PlainRecord(json.dumps(each).encode(), at, "in", 0, each["ts"]) for at, each in enumerate(made)]


def job_with(window, edition=2, metrics=METRICS, where=None, **output):
    summary = {"group_by": "g", "window": window, "grace": "1s", "metrics": metrics, "where": where}
    return make_job({"s": summary}, edition=edition, input={"timestamp": "ts"}, output={"partitions": 2, **output})


def written_by_the_stages(job, records, rate, warm_up, seconds):
    """Bytes a second, by topic."""
    layout, every, written = Layout(job.output.partitions), job.output.every // 1000, Counter()
    sketch, merge = SketchStage(job, layout), MergeStage(job, layout)
    sketch.assign("in", 0, 0, START)
    for index in range(layout.partitions):
        merge.assign(index, StateLog(layout.state_size), START)
    for second in range(every, warm_up + seconds + 1, every):
        now, batches, sizes = START + 1000 * second, defaultdict(list), Counter()
        sketch.add(records[round((second - every) * rate) : round(second * rate)])
        for write in sketch.commit(now, {"in": 1}, {}):
            merge.add(write.partition, merge.partitions[write.partition].position, write.value, now)
            sizes[write.topic] += len(write.value) + BATCH_OVERHEAD
        sketch.settle()
        for write in merge.commit(now):
            by_key = 0 if write.topic == job.live_topic else zlib.crc32(write.key) % layout.partitions
            batches[write.topic, by_key if write.partition < 0 else write.partition].append(write)
        for (topic, _), writes in batches.items():
            sizes[topic] += compressed_size(job, writes) + BATCH_OVERHEAD
        written.update(sizes if second > warm_up else {})
    return {topic: size / seconds for topic, size in written.items()}


@pytest.mark.parametrize(
    ("job", "rate", "groups", "warm_up", "seconds"),
    [
        (job_with("1m", edition=1), 50, 15, 10, 60),
        (job_with("1m"), 100, 60, 10, 120),
        pytest.param(job_with("1m", every="5s"), 200, 1500, 10, 60, marks=pytest.mark.slow),
        (job_with({"size": "1m", "every": "20s"}, edition=1), 50, 10, 60, 60),
        pytest.param(job_with({"size": "20m", "every": "1m"}, every="20s"), 3, 10, 1240, 1200, marks=pytest.mark.slow),
        (job_with("30m", every="30s"), 1, 5, 60, 7200),
        (job_with(None, every="30s", metrics={"ms": {"type": "stats", "field": "ms"}}), 1, 10, 60, 3600),
        (job_with("1m", where={"field": "ms", "gt": 100}), 100, 20, 10, 120),
    ],
    ids=["edition 1", "edition 2", "many groups", "hopping in 1", "hopping in 2", "long", "all time", "filtered"],
)
def test_the_prediction_is_near_a_long_run(job, rate, groups, warm_up, seconds):
    records = records_of(events(rate, warm_up + seconds, groups))
    real, traffic = written_by_the_stages(job, records, rate, warm_up, seconds), Traffic(records, rate)
    predicted = forecast(job, traffic, rate, populations(job, traffic, rate), {"in": 1}).written
    if seconds < 3600:
        del real[job.state_topic]  # The snapshots of hours and days take that long to settle.
    for topic, size in real.items():
        if size > sum(real.values()) / 10:
            assert predicted[topic] == pytest.approx(size, rel=0.3), topic
    assert sum(map(predicted.__getitem__, real)) == pytest.approx(sum(real.values()), rel=0.2)


def test_groups_that_the_sample_lacks_are_estimated():
    chance = random.Random(1)
    records = records_of({"ts": START, "g": chance.randrange(5000)} for _ in range(4000))
    assert populations(job_with("1m"), Traffic(records, 1), 1)["s"].groups == pytest.approx(5000, rel=0.1)


def test_groups_and_filters_on_the_kafka_record_count():
    job = make_job({"s": {"group_by": "$partition", "window": "1m", "where": {"field": "$partition", "gte": 5}}})
    traffic = Traffic([PlainRecord(b"{}", at, "in", at % 8, START) for at in range(800)], 100)
    groups = populations(job, traffic, 100)
    assert groups["s"].groups == 3
    assert forecast(job, traffic, 100, groups, {"in": 8}).finals[job.summary_topic] * 60 > 3 * (BATCH_OVERHEAD + 100)


def test_the_rate_of_a_file_is_not_moved_by_strays(tmp_path):
    made = [{"ts": 0}, *events(40, 50, 3), {"ts": 2 * START}]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, made)))
    traffic = file_traffic(job_with("1m"), str(tmp_path / "in.jsonl"))
    assert traffic.rate == pytest.approx(40, rel=0.02)


def said(job, made, rate, configs=None):
    remarks = check_costs(job, Traffic(records_of(made), rate), None, Surroundings({"in": 1}, configs or {}))
    return "\n".join(f"{level} {text}" for level, text in remarks)


@pytest.mark.parametrize(
    ("job", "rate", "expected"),
    [
        (job_with("1m", edition=1), 20, "writes more than it reads.*run `ksketch upgrade`"),
        (job_with("1m", edition=1), 20, "After `ksketch upgrade` it would write about"),
        (job_with("1m", edition=1), 20, "more than the .* would keep in 7 days.*Set output.keep.windows"),
        (job_with("1m"), 0.1, "cost of committing. Raise output.every"),
        (job_with("2s"), 20, "use longer windows"),
        (job_with("1m"), None, "cannot tell the input's rate.*--rate"),
        (job_with("1m", where={"field": "ms", "lt": 0}), 20, "s counts none of the records sampled"),
    ],
)
def test_advice(job, rate, expected):
    assert re.search(expected, said(job, events(20, 60, 10), rate))


def test_a_job_that_writes_little_draws_no_warning():
    assert "warning" not in said(job_with("1m", metrics={}), events(100, 12, 3), 10_000)


def test_a_sample_that_cannot_tell_says_so():
    text = said(job_with("1m"), ({"ts": START, "g": index} for index in range(300)), 10)
    assert "has only 300 records" in text and "cannot tell how many there are" in text


def test_check_with_a_file(tmp_path):
    (tmp_path / "job.yaml").write_text(job_text({"s": {"group_by": "g", "window": "1m"}}, input={"timestamp": "ts"}))
    lines = "\n".join(map(json.dumps, events(25, 60, 4)))
    done = ksketch("check", tmp_path / "job.yaml", "--file", "-", input=lines)
    assert done.returncode == 0 and "At 25 records a second" in done.stdout and "in about 4 group" in done.stdout
    assert "--rate is a number" in ksketch("check", tmp_path / "job.yaml", "--file", "-", "--rate", "nan").stderr
    for unreadable, status in (("", 0), ('{"g": 1}', 1)):
        assert (
            ksketch("check", tmp_path / "job.yaml", "--file", "-", "--rate", 5, input=unreadable).returncode == status
        )


def test_the_rate_of_a_live_topic_is_that_of_its_last_hour_and_not_of_a_burst(scenario):
    scenario.define({"s": {"window": "1m"}})
    scenario.create_topic(2)
    now = round(time.time() * 1000)
    quiet = range(now - 4_000_000, now - 1000, 1000)
    for index, moment in enumerate([*quiet, *[now] * 21_600]):
        scenario.producer.produce(scenario.topic, b"{}", partition=index % 2, timestamp=moment)
    assert scenario.producer.flush(30) == 0
    assert "At 7 records a second" in ksketch("check", scenario.job_file).stdout
