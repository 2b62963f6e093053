"""With `output.compact`, deltas leave out records that have lost, and a sample is published once. It stays the same."""

import random

import msgspec
import pytest

import streamsketch as ss
from harness.jobs import make_job, payload
from ksketch import SummaryRecord, combine
from ksketch.errors import KsketchError
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.ceilings import Ceilings
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup
from ksketch.wire.cell import read_cell
from ksketch.wire.partials import Assembler
from tests.support.simulation import NOW, Simulation

SAMPLE = {"type": "sample", "method": "bottom_k", "size": 5}


def simulation(compact, metric=SAMPLE, layout=None, output=None, limits=None, **summary):
    summaries = {"s": {"group_by": ["g"], "window": "1m", "grace": "0s", "metrics": {"m": metric}, **summary}}
    output = {"compact": compact, **(output or {})}
    return Simulation(make_job(summaries, input={"timestamp": "ts"}, output=output, limits=limits or {}), layout=layout)


def events(count, second=0, group="a"):
    return [{"ts": NOW + 1000 * second, "g": group, "v": index} for index in range(count)]


def records(run, kind=SummaryRecord):
    return [decoder(kind)(payload(each)) for each in run.summaries]


def items_sent(run):
    total = 0
    for partition in range(run.layout.partitions):
        assembler = Assembler()
        for offset, write in enumerate(run.logs[run.job.partials_topic, partition]):
            for partial in assembler.add(offset, write.value).partials.get("s", []):
                total += len(ss.from_bytes(read_cell(partial.cell).metrics["m"].sketch).items())
    return total


def windows(run):
    """Each window's count and sample, over all its parts and groups."""
    spans = {record.span for record in records(run)}
    totals = {span: combine(record for record in records(run) if record.span == span).metrics["m"] for span in spans}
    return {span: (total.count, total.sketch().count, total.items) for span, total in totals.items()}


def test_a_delta_leaves_out_what_has_lost():
    runs = [simulation(compact) for compact in (False, True)]
    for run in runs:
        for second in range(30):
            run.feed(events(50, second))
            run.step()
    assert windows(runs[0]) == windows(runs[1])
    assert items_sent(runs[0]) == 150 and items_sent(runs[1]) < 35  # About 5 (1 + 1/2 + ... + 1/30), which is 20.


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "summary", [{}, {"max_groups": 2}, {"window": {"size": "2m", "every": "1m"}}, {"window": None}], ids=str
)
def test_the_sample_is_the_same_through_aborts_late_parts_overflow_and_two_workers(seed, summary):
    runs = [simulation(compact, **summary) for compact in (False, True)]
    for run in runs:
        chance = random.Random(seed)
        stages = [run.new_sketch_stage(run.job, [index]) for index in range(2)]
        for second in range(0, 240, 6):
            for index in range(2):
                if chance.random() < 0.1:
                    # An aborted commit, after which the input is read again.
                    start = run.ends["in", index]
                    run.feed(events(100, second), index, stages[index])
                    list(stages[index].commit(run.now, {"in": 2}, {}))
                    run.ends["in", index] = start
                    stages[index] = run.new_sketch_stage(run.job, [index])
                stragglers = events(3, second=0)
                batch = [each for group in "abcd" for each in events(chance.randrange(20), second, group)]
                run.feed(stragglers + batch, index, stages[index])
            run.step(6, stages)
            if chance.random() < 0.1:
                run.restart_merge()
    assert windows(runs[0]) == windows(runs[1]) and items_sent(runs[1]) < 0.8 * items_sent(runs[0])
    assert any(each["late"] for each in runs[1].summaries) == (summary != {"window": None})
    assert any(each["overflow"] for each in runs[1].summaries) == ("max_groups" in summary)


def test_no_ceiling_comes_from_a_commit_that_was_not_settled():
    run = simulation(True)
    run.feed(events(1000))
    list(run.sketch.commit(run.now, {"in": 2}, {}))
    run.feed(events(5))
    run.step()
    assert len(run.summaries[0]["metrics"]["m"]["items"]) == 5


def test_a_late_part_of_a_pane_that_was_over_has_a_whole_sample():
    run = simulation(True)
    for second in (0, 70, 0):
        for partition in range(2):
            run.feed(events(3 if run.final_starts() else 500, second), partition)
        run.step(seconds=40)
    (late,) = [each for each in run.summaries if each["late"]]
    assert len(late["metrics"]["m"]["items"]) == 5


def test_ceilings_keep_to_their_memory():
    run = simulation(True, window=None)
    table = run.sketch._tables["s"]
    table.ceilings, sizes = Ceilings(run.job.summaries["s"], 20_000), []
    for commit in range(30):
        run.feed(each for group in range(5 * commit) for each in events(6, group=f"{commit % 7} {group}"))
        run.step()
        sizes.append(table.ceilings.nbytes)
    assert 15_000 < max(sizes) <= 20_000
    assert {len(each["metrics"]["m"]["items"]) for each in run.summaries} == {5}


@pytest.mark.parametrize("format", ["json", "msgpack"])
@pytest.mark.parametrize("method", ["reservoir", "with_replacement", "bottom_k", "largest"])
def test_a_sample_is_published_once_and_joined_again(method, format):
    metric = SAMPLE | {"method": method} | ({"by": "v"} if method == "largest" else {})
    run = simulation(True, metric, output={"format": format})
    run.feed(each | {"text": "needle"} for group in "ab" for each in events(100, group=group))
    run.store(run.sketch_writes(run.sketch))
    run.read_partials()
    values = [write.value for write in run.merge.commit(run.now) if write.topic == run.job.summary_topic]
    whole, counts = ([decoder(kind)(value) for value in values] for kind in (SummaryRecord, CountsRecord))
    rollup = Rollup(run.job.summaries["s"].metrics, {})
    for record, quick in zip(whole, counts, strict=True):
        report = record.metrics["m"]
        assert report.sketch_format == "outline" and b"needle" not in report.sketch_bytes
        assert list(map(msgspec.json.decode, report.sketch().items())) == report.items
        assert (report.sketch().count, len(report.items)) == (100, 5)
        rollup.add(quick)
    total = combine(whole).metrics["m"]
    assert list(map(msgspec.json.decode, rollup.sketch("m").items())) == total.items and total.sketch().count == 200


def test_an_outline_never_outlasts_its_items():
    run = simulation(True, layout=Layout(partitions=2, summary_size=3000))
    run.feed([*events(9, group="small"), *(each | {"text": "x" * 2000} for each in events(9, group="large"))])
    run.step()
    small, large = sorted(records(run), key=lambda record: record.truncated)
    assert large.truncated and large.metrics["m"].sketch_bytes is None and len(large.metrics["m"].items) == 5
    total = combine([small, large])
    assert (total.complete, total.metrics["m"].uncovered, total.metrics["m"].items) == (
        False,
        9,
        small.metrics["m"].items,
    )
    small.metrics["m"].items.pop()
    with pytest.raises(KsketchError, match="outline does not match its items"):
        combine([small])


def test_without_compact_every_sketch_is_of_version_1():
    metrics = {"m": SAMPLE, "d": {"type": "distinct", "field": "v"}, "h": {"type": "heavy_hitters", "field": "v"}}
    for compact, version in ((False, 1), (True, 2)):
        run = simulation(compact, metrics=metrics)
        run.feed(events(2000) + events(100))
        run.step()
        found = records(run)[0].metrics
        assert [found[name].sketch_bytes[0] for name in "dh"] == [version, version]
        assert found["m"].sketch_format == ("outline" if compact else "streamsketch")


def test_edition_2_samples_by_bottom_k():
    summaries = {"s": {"metrics": {"m": {"type": "sample"}}}}
    methods = [make_job(summaries, edition=edition).summaries["s"].metrics["m"].method for edition in (1, 2)]
    assert methods == ["reservoir", "bottom_k"]
