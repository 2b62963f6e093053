"""Rounds, against a consumer that serves one partition for as long as it may, as librdkafka tends to."""

import math
from types import SimpleNamespace

import pytest

from harness.jobs import make_job
from ksketch.job.window import Window
from ksketch.kafka import pacing
from ksketch.kafka.rounds import Rounds
from ksketch.stages.policy import MOST_SKETCH_CELLS, SKETCH_LIMITS, CommitPolicy, Load, Reason
from tests.support.simulation import Simulation

MINUTE = 60_000
GROUPS = 200


def partials_per_cell(paces, minutes, starts=None, first_panes=60):
    """`paces` says how many minutes one poll of each partition covers. Each has every group in every minute."""
    starts = starts or [0] * len(paces)
    rounds, at = Rounds(Window(size="1m"), first_panes), dict(enumerate(starts))
    reached, uncommitted, sent = dict.fromkeys(at, -math.inf), set(), 0
    while True:
        waiting = rounds.ahead(reached, lambda name: at[name] < minutes, len(uncommitted) * GROUPS)
        if rounds.is_over or rounds.commit_is_due or len(uncommitted) * GROUPS >= MOST_SKETCH_CELLS:
            rounds.on_commit(len(uncommitted) * GROUPS)
            sent, uncommitted = sent + len(uncommitted), set()
        if rounds.is_over:
            return sent / minutes
        name = next(name for name in at if name not in waiting and at[name] < minutes)
        uncommitted.update(range(at[name], min(at[name] + paces[name], minutes)))
        at[name] += paces[name]
        reached[name] = at[name] * MINUTE


@pytest.mark.parametrize(
    "case",
    [
        {"paces": [4] * 12},
        {"paces": [1, 2, 3, 10]},
        {"paces": [4] * 6, "starts": [0, 0, 0, 0, 1500, 2900]},
        {"paces": [4] * 12, "first_panes": 1},
    ],
    ids=["even", "uneven", "some start far ahead", "a short first round"],
)
def test_a_cell_is_sent_about_once(case):
    assert partials_per_cell(minutes=3000, **case) < 1.2


def test_a_round_that_is_far_too_long_is_cut_short():
    assert partials_per_cell([4] * 12, 6000, first_panes=2000) < 1.5


def test_the_end_of_a_round_is_the_time_to_commit():
    policy = CommitPolicy(2.0, SKETCH_LIMITS)
    policy.on_commit(100)
    assert policy.decide(100, Load(changed=True, backlog=True, round_has_ended=True), False) is Reason.ROUND


def test_the_first_commit_waits_for_a_round_but_not_for_ever():
    policy = CommitPolicy(2.0, SKETCH_LIMITS)
    policy.on_assignment(100)
    load = Load(changed=True, backlog=True, in_round=True, cells=10_000)
    assert [policy.decide(now, load, False) for now in (101, 109, 110)] == [None, None, Reason.INTERVAL]


class StubConsumer:
    paused, end = frozenset(), 10**6

    def get_watermark_offsets(self, partition, cached):
        return 0, self.end

    def pause(self, partitions):
        self.paused |= {each.partition for each in partitions}

    def resume(self, partitions):
        self.paused -= {each.partition for each in partitions}


@pytest.mark.parametrize("ending", ["the backlog is read", "nothing comes"])
def test_no_partition_stays_paused_after_the_rounds(ending, monkeypatch):
    monkeypatch.setattr(pacing, "BEGIN_AT", 100)
    run = Simulation(make_job({"s": {"window": "1m"}}, input={"timestamp": "ts"}))
    consumer, paced = StubConsumer(), pacing.Pacing(run.job, SimpleNamespace(monotonic=lambda: 0.0))
    run.feed([{"ts": run.now - 10**9 + minute * MINUTE} for minute in range(100)])
    paced.step(consumer, run.sketch, nothing_came=False)
    paced.step(consumer, run.sketch, nothing_came=True)
    assert paced.is_in_rounds and consumer.paused == {0}
    if ending == "the backlog is read":
        consumer.end = 100
    for _ in range(12):
        paced.step(consumer, run.sketch, nothing_came=ending == "nothing comes")
    assert not paced.is_in_rounds and not consumer.paused


@pytest.mark.parametrize("cells", [0, MOST_SKETCH_CELLS], ids=["paced", "in rounds"])
def test_nobody_waits_for_ever_for_a_backlog_that_does_not_come(cells):
    """As behind an open transaction. Tombstones trickle into a third partition, so no poll is empty."""
    consumer, clock = StubConsumer(), SimpleNamespace(now=0.0)
    slow = SimpleNamespace(offset=1, timestamps=lambda: [0])
    ahead = SimpleNamespace(offset=600, timestamps=lambda: [ahead.offset * MINUTE])
    trickle = SimpleNamespace(offset=consumer.end - 5000, timestamps=list)
    stage = SimpleNamespace(
        cursors={("in", 0): slow, ("in", 1): ahead, ("in", 2): trickle},
        finest_window=Window(size="1m"),
        finest_cells=lambda: cells,
        finest_panes=lambda: 10,
    )
    paced = pacing.Pacing(make_job({"s": {"window": "1m"}}), SimpleNamespace(monotonic=lambda: clock.now))

    def paused_in_each_of(seconds, moving):
        found = []
        for _ in range(seconds):
            clock.now += 1
            moving.offset += 1
            ahead.offset += 1 not in consumer.paused
            paced.step(consumer, stage, nothing_came=False)
            found.append(consumer.paused)
        return found

    assert paused_in_each_of(30, moving=slow) == [{1}] * 30
    assert paced.is_in_rounds == bool(cells)
    assert not any(paused_in_each_of(60, moving=trickle)[12:])
    assert paused_in_each_of(30, moving=slow)[-1] == {1}
