"""When windows close. tests/kafka/test_time.py shows the same on real Kafka."""

import random

import pytest

from harness.jobs import make_job
from ksketch.core.values import iso_time
from tests.support.simulation import NOW, Simulation

T0 = 1_700_000_040_000  # A whole minute.
MINUTE, DAY = 60_000, 86_400_000


def simulate(partitions=2, window="1m", limits=None, **summary):
    summaries = {"s": {"window": window, "grace": "5s", "group_by": ["g"], **summary}}
    return Simulation(make_job(summaries, input={"timestamp": "ts", "idle": "10s"}, limits=limits or {}), partitions)


def at(*seconds, start=T0, g="a"):
    return [{"ts": start + round(second * 1000), "g": g} for second in seconds]


def minute(index, start=T0):
    return iso_time(start + index * MINUTE)


def wait(run, seconds):
    for _ in range(seconds // 2):
        run.step()


def test_a_window_closes_once_every_partition_is_past_its_end_and_grace():
    run = simulate()
    run.feed(at(*range(70)), 0)
    run.feed(at(*range(65)), 1)
    run.step()
    assert run.final_starts() == []
    run.feed(at(65), 1)
    run.step()
    assert run.final_starts() == [minute(0)]
    assert run.totals() == {minute(0): 120, minute(1): 16}


@pytest.mark.parametrize("spread", [[0, 0, 0, 0], [0, 1, 2, 3]])
def test_after_four_records_time_runs_on_at_the_wall_clocks_pace(spread):
    run = simulate(partitions=4)
    for partition, event in zip(spread, at(1, 2, 3, 20), strict=True):
        run.feed([event], partition)
    run.step()
    wait(run, 44)
    assert run.final_starts() == []
    run.step()
    assert run.final_starts() == [minute(0)]
    assert run.totals() == {minute(0): 4}


def test_an_empty_partition_does_not_hold_windows_open_but_a_backlog_does():
    for backlog, closed in ((0, [minute(0)]), (1, [])):
        run = simulate()
        run.ends["in", 1] = backlog
        for second in range(0, 100, 10):
            run.feed(at(*range(second, second + 10)))
            run.step()
        assert run.final_starts() == closed


def test_a_dead_workers_idle_partition_holds_windows_open():
    run = simulate()
    live, doomed = (run.new_sketch_stage(run.job, [index]) for index in (0, 1))
    run.step(20, [live, doomed])
    for second in range(0, 200, 10):
        run.feed(at(*range(second, second + 10)), 0, live)
        run.step(2, [live])
    assert run.final_starts() == []
    for _ in range(2):
        run.step(2, [doomed, live])
    assert run.final_starts() == [minute(0), minute(1), minute(2)]


@pytest.mark.parametrize("stray", [T0 + DAY, 0, NOW + DAY])
@pytest.mark.parametrize("per_commit", [1, 3, 50])
@pytest.mark.parametrize("position", [0, 1, 30, 99])
@pytest.mark.parametrize("partition", [0, 1])
def test_one_stray_timestamp_changes_nothing_for_the_others(stray, per_commit, position, partition):
    def others(with_stray):
        run = simulate()
        for first in range(0, 100, per_commit):
            for second in range(first, min(first + per_commit, 100)):
                run.feed(at(second))
                if with_stray and second == position:
                    run.feed([{"ts": stray, "g": "stray"}], partition)
            run.step(1)
        wait(run, 12)
        assert sum(run.totals().values()) == 100 + with_stray
        kept = [each for each in run.summaries if each["group"] == {"g": "a"}]
        return [(each["window"]["start"], each["count"], each["final"], each["late"]) for each in kept]

    assert others(True) == others(False) == [(minute(0), 60, True, False), (minute(1), 40, False, False)]


def test_a_producer_with_a_fast_clock_does_not_close_live_windows():
    run, chance = simulate(partitions=1), random.Random(1)
    for _ in range(500):
        run.feed([{"ts": run.now + (3_600_000 if chance.random() < 0.2 else 0), "g": "a"}])
        run.step()
    assert len(run.final_starts()) == 16
    assert not any(each["late"] for each in run.summaries)


def test_a_sparse_live_topic_catches_up_with_the_wall_clock():
    run = simulate(partitions=1)
    run.feed(at(0, 1, 2, 3))
    wait(run, 20)
    run.feed([{"ts": run.now, "g": "a"}])
    wait(run, 70)
    assert run.final_starts() == [minute(0), minute(0, NOW)]


def test_late_records_are_further_parts_with_keys_of_their_own():
    run = simulate(partitions=1)
    run.feed(at(*range(100)))
    run.step()
    for count in (2, 3):
        run.feed(at(*[5] * count))
        run.step()
        run.restart_merge()
    parts = [each for each in run.summaries if each["window"]["start"] == minute(0)]
    assert [(each["count"], each["late"], each["final"]) for each in parts] == [
        (60, False, True),
        (2, True, True),
        (3, True, True),
    ]
    assert parts[0]["part"] == 0 < parts[1]["part"] < parts[2]["part"]


@pytest.mark.parametrize("seed", range(10))
def test_totals_depend_on_neither_order_nor_pace_nor_restarts(seed):
    chance = random.Random(seed)
    events = [event for second in range(600) for event in at(second, g=chance.randrange(5))]
    events = events[::-1] if seed % 3 == 0 else chance.sample(events, 600) if seed % 3 == 1 else events
    run = simulate(partitions=3, window={"size": "1m", "empty": seed % 2 == 0})
    while events:
        size = chance.randrange(1, 40)
        run.feed(events[:size], chance.randrange(3))
        del events[:size]
        run.step(chance.choice([0.1, 2, 30]))
        if chance.random() < 0.3:
            run.restart_merge()
    assert {start: count for start, count in run.totals().items() if count} == {minute(i): 60 for i in range(10)}


def test_an_uneven_backfill_closes_windows_early_to_stay_within_its_memory():
    run = simulate(window="1h", limits={"merge_memory": "200KB"})
    run.ends["in", 1] = 1
    for day in range(365):
        run.feed(at(*range(0, 86_400, 3600), start=T0 + day * DAY))
        run.step()
        assert run.merge.budget.memory <= 200_000
    run.feed(at(0), 1)
    run.step()
    assert sum(run.totals().values()) == 365 * 24 + 1
    assert all(each["closed_early"] for each in run.summaries if each["final"] and not each["late"])
    assert not any(each["overflow"] for each in run.summaries)


def test_hopping_windows_whose_size_is_no_multiple_of_the_hop():
    run = simulate(partitions=1, window={"size": "50s", "every": "20s"})
    run.feed(at(*range(200)))
    run.step()
    starts = range(-40, 200, 20)
    assert run.totals() == {iso_time(T0 + s * 1000): min(s + 50, 200) - max(s, 0) for s in starts}


def test_empty_windows_are_published_for_a_group_that_fell_silent():
    run = simulate(partitions=1, window={"size": "1m", "empty": True}, metrics={"m": {"type": "stats", "field": "ts"}})
    run.feed(at(1, 2, 3))
    wait(run, 100)
    run.restart_merge()
    wait(run, 100)
    assert [(each["window"]["start"], each["count"], each["final"]) for each in run.summaries] == [
        (minute(0), 3, True),
        (minute(1), 0, True),
        (minute(2), 0, True),
    ]
    assert run.summaries[1]["complete"] and run.summaries[1]["metrics"]["m"]["mean"] is None
