"""Event time on real Kafka, all under one configuration."""

import random
import time
from types import SimpleNamespace

import pytest

from harness.jobs import make_job
from harness.scenario import wait_for
from ksketch.core.values import iso_time
from ksketch.kafka.pacing import Pacing
from tests.support.simulation import Simulation

T0, DAY, WINDOW = 1_700_000_000_000, 86_400_000, 5000


@pytest.fixture
def job(scenario):
    scenario.define(
        {"s": {"window": "5s", "grace": "1s", "group_by": "g", "metrics": {"m": {"type": "stats", "field": "ts"}}}},
        input={"timestamp": "ts", "idle": "3s"},
        limits={"merge_memory": "1MB"},
    )
    scenario.create_topic(3)
    return scenario


def at(*moments, g="a"):
    return [{"ts": T0 + moment, "g": g} for moment in moments]


def parts(job):
    found = [each for each in job.summaries() if each["group"] == {"g": "a"}]
    return sorted((each["window"]["start"], each["count"], each["final"], each["late"]) for each in found)


def by_window(job):
    totals = {}
    for start, count, _, _ in parts(job):
        totals[start] = totals.get(start, 0) + count
    return totals


def test_four_records_and_then_silence(job):
    job.produce(at(100, 200, 300, 400))
    job.start()
    wait_for(lambda: parts(job) == [(iso_time(T0), 4, True, False)], job.logs)


def test_a_partition_with_no_records_does_not_hold_windows_open_but_one_with_a_backlog_does(job):
    # Behind an open transaction, the backlog stays unread for as long as the test needs.
    blocker = job.open_transaction(job.topic, [1])
    job.produce(at(1, 2, 3), partition=1)
    job.start()
    moments = iter(range(0, 10**9, 250))

    def keep_partition_0_busy():
        return job.produce(at(*(next(moments) for _ in range(20))), partition=0)

    wait_for(lambda: keep_partition_0_busy() and len(parts(job)) > 3)
    past_idle = time.monotonic() + 6
    wait_for(lambda: keep_partition_0_busy() and time.monotonic() > past_idle)
    assert not any(final for _, _, final, _ in parts(job))
    blocker.abort_transaction(30)
    wait_for(lambda: keep_partition_0_busy() and parts(job)[0][2], job.logs)
    assert parts(job)[0] == (iso_time(T0), 23, True, False)


def test_one_record_a_day_ahead_or_in_1970_changes_nothing_for_the_others(job):
    job.produce(at(*range(0, 30_000, 100)))
    for partition, stray in ((0, DAY), (1, -T0)):
        job.produce(at(stray, g="stray"), partition)
    job.run_to_end()
    job.produce(at(*range(30_000, 60_000, 100)))
    job.produce(at(DAY, g="stray"), 2)
    job.start()
    wait_for(
        lambda: parts(job) == [(iso_time(T0 + i * WINDOW), 50, True, False) for i in range(12)], lambda: parts(job)
    )
    job.wait_for_total(603)
    assert [each["final"] for each in job.summaries() if each["window"]["start"] == iso_time(T0 + DAY)] == [False]


@pytest.mark.parametrize("replay", [pytest.param("fast", marks=pytest.mark.slow), "slow", "reversed"])
def test_totals_depend_on_neither_pace_nor_order(job, replay):
    events = at(*range(0, 600_000, 250))
    job.start()
    if replay == "fast":
        job.produce(events)
    for first in range(0, len(events), 600) if replay != "fast" else []:
        job.produce((events if replay == "slow" else events[::-1])[first : first + 600])
        job.wait_for_total(first + 600)
        if replay == "slow" and first == 600:
            # Long enough for time to run on past windows that still get records.
            wait_for(lambda: parts(job)[-1][2])
    job.wait_for_total(len(events))
    assert by_window(job) == {iso_time(T0 + i * WINDOW): 20 for i in range(120)}
    assert replay != "reversed" or any(late for *_, late in parts(job))


def test_an_uneven_backfill_of_a_year_stays_within_the_memory_budget(job):
    chance = random.Random(1)
    events = at(*sorted(chance.randrange(365 * DAY) for _ in range(18_000)))
    blocker = job.open_transaction(job.topic, [2])
    job.produce(events[2::3], partition=2)
    worker = job.start()
    for first in range(0, len(events), 1500):
        for partition in (0, 1):
            job.produce(events[first + partition : first + 1500 : 3], partition)
        wait_for(lambda first=first: job.ledger().read == (first + 1500) // 3 * 2, job.logs)
        job.wait_until_merged()
    job.wait_for_total(len(events) // 3 * 2)
    # Each open window is charged over 500 bytes against the 1 MB.
    assert sum(not each["final"] for each in job.summaries()) < 2000 + 1000
    assert "closed early" in worker.log
    blocker.abort_transaction(30)
    job.wait_for_total(len(events))
    assert sum(each["metrics"]["m"]["sum"] for each in job.summaries()) == pytest.approx(
        sum(e["ts"] for e in events), rel=1e-12
    )


def test_a_partition_that_gets_ahead_in_a_backlog_is_paused_until_the_others_catch_up():
    class StubConsumer:
        paused = frozenset()

        def get_watermark_offsets(self, partition, cached):
            return 0, 10**6

        def pause(self, partitions):
            self.paused |= {each.partition for each in partitions}

        def resume(self, partitions):
            self.paused -= {each.partition for each in partitions}

    run = Simulation(make_job({"s": {"window": "1m"}}, input={"timestamp": "ts"}), partitions=3)
    clock = SimpleNamespace()
    consumer, pacing = StubConsumer(), Pacing(run.job, clock)

    def paused_at(seconds, nothing_came=False):
        clock.monotonic = lambda: seconds
        pacing.step(consumer, run.sketch, nothing_came)
        return consumer.paused

    for partition, moment in enumerate((0, 20_000, 40_000)):
        run.feed([*at(*[moment] * 5), *at(DAY)], partition)
    assert paused_at(10) == {2}
    # It is resumed as soon as the slowest is near, while a further pause has to wait.
    run.feed(at(*[15_000] * 64), 0)
    run.feed(at(*[90_000] * 64), 1)
    assert paused_at(10.1) == set()
    assert paused_at(12) == {1}
    assert paused_at(12.1, nothing_came=True) == set()
