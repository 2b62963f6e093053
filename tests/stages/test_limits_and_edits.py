"""Limits on groups and record sizes, and job files edited under stored state."""

from itertools import zip_longest

import pytest

from harness.jobs import make_job
from ksketch.errors import KsketchError
from ksketch.stages.outputs import Layout
from tests.support.simulation import Simulation

STATS = {"type": "stats", "field": "v"}
SMALL_RECORDS = Layout(2, 5000, 5000, 5000, 5000)


def test_past_max_groups_new_groups_share_one_overflow_summary():
    run = Simulation(make_job({"s": {"group_by": "g", "max_groups": 3}}))
    for _ in range(2):
        run.feed({"g": g} for g in range(10))
        run.step()
        run.restart_merge()
    assert [(each["group"], each["overflow"], each["count"]) for each in run.summaries] == [
        *(({"g": g}, False, 2) for g in range(3)),
        ({}, True, 14),
    ]


@pytest.mark.parametrize(("groups", "overflows"), [(2000, False), (3000, True)])
def test_a_large_max_groups_is_shared_among_the_merge_partitions(groups, overflows):
    run = Simulation(make_job({"s": {"group_by": "g", "max_groups": 2000}}))
    run.feed({"g": g} for g in range(groups))
    run.step()
    assert run.totals() == {None: groups}
    assert 2000 <= sum(not each["overflow"] for each in run.summaries) < 2400
    assert sorted(each["part"] for each in run.summaries if each["overflow"]) == ([0, 1] if overflows else [])


def test_past_the_memory_limit_new_groups_overflow():
    run = Simulation(make_job({"s": {"group_by": "g"}}, limits={"merge_memory": "20KB"}))
    run.feed({"g": g} for g in range(1000))
    run.step()
    assert run.totals() == {None: 1000}
    assert run.merge.budget.memory < 25_000 and any(each["overflow"] for each in run.summaries)


def test_an_overlong_group_overflows_and_an_overlong_item_is_invalid():
    metrics = {"top": {"type": "heavy_hitters", "field": "g"}, "n": {"type": "distinct", "field": "g"}}
    run = Simulation(make_job({"s": {"group_by": "g", "metrics": metrics}}, limits={"item_length": 10}))
    run.feed([{"g": "x" * 10}, {"g": "x" * 11}])
    run.step()
    found = [(s["overflow"], s["metrics"]["top"]["invalid"], s["metrics"]["n"]["estimate"]) for s in run.summaries]
    assert sorted(found) == [(False, 0, 1), (True, 1, 1)]


def test_the_sketch_stage_asks_to_commit_when_its_memory_is_full():
    run = Simulation(make_job({"s": {"group_by": "g", "metrics": {"m": STATS}}}, limits={"sketch_memory": "1MB"}))
    run.feed({"g": g} for g in range(100))
    assert not run.sketch.load().memory_is_full
    run.feed({"g": g} for g in range(5000))
    assert run.sketch.load().memory_is_full
    run.step()
    assert not run.sketch.load().memory_is_full


def test_nothing_written_is_larger_than_a_topic_takes():
    run = Simulation(make_job({"s": {"metrics": {"m": {"type": "sample", "size": 5}}}}), layout=SMALL_RECORDS)
    for size, count in ((9000, 5), (1, 5000), (1, 1)):
        run.feed([{"v": "x" * size}] * count + [b"?" * 9000])
        run.step()
        run.restart_merge()
        (summary,) = run.summaries
        assert len(summary["metrics"]["m"]["items"]) == 5
        assert summary.get("truncated") or size == 1
    assert summary["count"] == 5006
    assert max(len(w.key or b"") + len(w.value or b"") for log in run.logs.values() for w in log) <= 5000
    assert dict(run.logs[run.job.dead_letter_topic, -1][0].headers)["ksketch.truncated"] == "9000"


def test_interleaved_batches_count_once_wherever_the_merge_stage_restarts():
    run = Simulation(make_job({"s": {"group_by": "g"}}), layout=Layout(1, 100, 500))
    stages = [run.new_sketch_stage(run.job, [index]) for index in (0, 1)]
    pieces = []
    for index, stage in enumerate(stages):
        pieces.append([])
        for _ in range(3):
            run.feed(({"g": g} for g in range(100 + 70 * index)), index, stage)
            pieces[-1] += run.sketch_writes(stage)
    assert len(pieces[0]) > 9
    for piece in filter(None, (piece for pair in zip_longest(*pieces) for piece in pair)):
        run.store([piece])
        run.commit_merge()
        run.restart_merge()
    assert {each["group"]["g"]: each["count"] for each in run.summaries} == {g: 6 if g < 100 else 3 for g in range(170)}


def test_a_metric_and_a_summary_added_in_a_rolling_deploy():
    options = {"input": {"timestamp": "ts"}}
    old = make_job({"s": {"window": "1m", "metrics": {"a": STATS}}}, **options)
    new = make_job({"s": {"window": "1m", "metrics": {"a": STATS, "b": STATS}}, "t": {"window": "1m"}}, **options)
    run = Simulation(old)

    def read(jobs, seconds):
        stages = [run.new_sketch_stage(job, [index]) for index, job in enumerate(jobs)]
        for index, stage in enumerate(stages):
            run.feed(({"ts": 1_700_000_040 + second, "v": 1} for second in seconds), index, stage)
        run.step(stages=stages)

    read([old, old], range(20))
    read([old, new], range(20, 40))
    run.restart_merge(new)
    read([new, new], range(40, 120))
    found = {(each["summary"], each["window"]["start"][14:16]): each for each in run.summaries}
    assert {key: (each["count"], each["complete"]) for key, each in found.items()} == {
        ("s", "14"): (120, False),
        ("s", "15"): (120, True),
        ("t", "14"): (60, False),
        ("t", "15"): (120, True),
    }
    added = found["s", "14"]["metrics"]["b"]
    assert (added["count"], added["missing"], added["uncovered"], added["sum"]) == (60, 60, 60, 60)
    assert "uncovered" not in found["s", "14"]["metrics"]["a"]


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        ({"group_by": "h"}, r"summary 's'.*group_by was \['g'\] and is now \['h'\]"),
        ({"window": "2m"}, "summary 's'.*window size was '1m' and is now '2m'"),
        ({"where": {"field": "v", "gt": 1}}, "summary 's'.*where"),
        ({"metrics": {"m": {"type": "quantiles", "field": "w"}}}, "metric 'm' of summary 's'.*field was 'v'"),
        ({"metrics": {"m": {"type": "quantiles", "field": "v", "epsilon": 0.1}}}, "metric 'm'.*epsilon"),
        ({"metrics": {"m": STATS}}, "metric 'm'.*type"),
        ({"grace": "1h", "metrics": {"m": {"type": "quantiles", "field": "v", "quantiles": [0.1]}}}, None),
    ],
)
def test_an_edit_that_cannot_merge_is_refused_by_name(edit, named):
    summary = {"group_by": "g", "window": "1m", "metrics": {"m": {"type": "quantiles", "field": "v"}}}
    run = Simulation(make_job({"s": summary}))
    run.feed([{"v": 1}])
    run.step()
    edited = make_job({"s": summary | edit})
    if named:
        with pytest.raises(KsketchError, match=f"{named}.*new name"):
            run.restart_merge(edited)
    else:
        run.restart_merge(edited)
        run.feed([{"v": 2}])
        run.step()
        assert run.summaries[0]["metrics"]["m"]["quantiles"] == {"p10": {"value": 1, "lower": 1, "upper": 1}}
