"""What the merge stage makes of repeated input, wrong dates, and a summary that takes all the memory."""

import pytest

from harness.jobs import make_job
from ksketch.stages.merge.findings import dated_ahead
from tests.support.simulation import NOW, Simulation

MINUTE, YEAR = 60_000, 365 * 86_400_000
LONG_AGO = 1_700_000_040_000


def simulate(partitions=1, **summaries):
    summaries = summaries or {"s": {"window": "1m", "grace": "5s"}}
    job = make_job(
        summaries, input={"timestamp": "ts", "idle": "10s"}, limits={"merge_memory": "300KB"}, output={"drafts": "1m"}
    )
    return Simulation(job, partitions)


def read_again(run, start, end):
    run.ends["in", 0] = start
    stage = run.new_sketch_stage(run.job, [0])
    run.feed([{"ts": LONG_AGO}] * (end - start), stage=stage)
    run.step(stages=[stage])


def test_input_that_is_sent_twice_is_applied_once_also_after_a_crash():
    run = simulate()
    read_again(run, 0, 100)
    read_again(run, 50, 100)
    read_again(run, 100, 110)
    run.restart_merge()
    run.flush()
    assert [(each["count"], each["complete"]) for each in run.summaries] == [(110, True)]


def test_a_batch_that_is_partly_repeated_is_left_out_and_its_windows_are_marked(caplog):
    run = simulate()
    read_again(run, 0, 100)
    read_again(run, 50, 150)
    read_again(run, 150, 151)
    run.flush()
    assert [(each["count"], each["complete"]) for each in run.summaries] == [(101, False)]
    assert "`ksketch rebuild`" in caplog.text


def test_a_quiet_job_stores_everything_and_so_needs_no_partials():
    run = simulate()
    run.feed([{"ts": LONG_AGO}])
    run.step()
    checkpoints = [each.checkpoint for each in run.merge.partitions.values()]
    assert any(each.stored_offset < each.applied_offset for each in checkpoints)
    run.step(15)
    assert all(each.stored_offset == each.applied_offset for each in checkpoints)


def stream(run, seconds, behind, partitions):
    for _ in range(seconds // 2):
        for partition in partitions:
            run.feed([{"ts": run.now - behind}] * 10, partition)
        run.step()


def pause(run, seconds):
    for _ in range(seconds // 2):
        run.step()


@pytest.mark.parametrize("ahead", [YEAR, 10 * MINUTE, 50_000])
@pytest.mark.parametrize("behind", [0, NOW - LONG_AGO], ids=["live", "old"])
@pytest.mark.parametrize("good_partitions", [[0, 1], [1]])
@pytest.mark.parametrize("before", [0, 60])
def test_records_dated_ahead_then_good_ones_then_a_pause_make_nothing_late(ahead, behind, good_partitions, before):
    if behind and ahead < MINUTE:
        ahead = 2 * YEAR * 2
    run = simulate(partitions=2)
    stream(run, before, behind, [0, 1])
    run.feed([{"ts": run.now - behind + ahead}] * 8, 0)
    run.feed([{"ts": run.now - behind}] * 10, 1)
    run.step()
    stream(run, 8 if good_partitions == [1] else 30, behind, good_partitions)
    stream(run, 20, behind, [1])
    pause(run, 40)
    closed = len(run.final_starts())
    stream(run, 180, behind, [0, 1])
    assert not any(each["late"] for each in run.summaries)
    assert len(run.final_starts()) >= closed + 2
    if ahead > MINUTE:
        assert "in partition 0" in dated_ahead(run.merge.partitions[0].checkpoint)


def test_a_topic_that_is_all_ahead_closes_its_windows_as_the_clock_reaches_them():
    run = simulate()
    stream(run, 120, -10 * MINUTE, [0])
    assert run.final_starts() == []
    pause(run, 11 * 60)
    assert len(run.final_starts()) == 2 and sum(run.totals().values()) == 600


def test_a_partition_that_is_always_ahead_does_not_stall_the_others():
    run = simulate(partitions=2)
    for _ in range(100):
        run.feed([{"ts": run.now + YEAR}] * 10, 0)
        stream(run, 2, 0, [1])
    assert len(run.final_starts()) == 3


@pytest.mark.parametrize("removed", [False, True])
def test_an_all_time_summary_that_fills_the_memory_leaves_room_for_the_others(removed):
    small = {"window": "1m", "group_by": "few"}
    run = simulate(ever={"group_by": "many"}, s=small)
    for first in range(0, 5000, 500):
        run.feed([{"ts": LONG_AGO, "many": many, "few": 0} for many in range(first, first + 500)])
        run.step()
    run.hand_over_merge(job := simulate(s=small).job if removed else run.job)
    run.sketch = run.new_sketch_stage(job, [0])
    groups = 1000 if removed else 50
    run.feed([{"ts": LONG_AGO + MINUTE, "many": 0, "few": few} for few in range(groups)])
    run.step()
    run.flush()
    assert {each["summary"] for each in run.summaries if each["overflow"]} == {"ever"}
    assert not any(each.get("closed_early") for each in run.summaries)
    assert sum(each["summary"] == "s" for each in run.summaries) == 1 + groups
