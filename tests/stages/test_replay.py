"""Seeded runs in which the merge stage crashes anywhere. Every window, fold and late part must come out exact."""

import random
from collections import Counter

import pytest

from harness.jobs import make_job
from ksketch.core.values import iso_time
from ksketch.stages.merge import stage as merge_stage
from ksketch.stages.outputs import Layout
from tests.support.simulation import Simulation

START = 1_700_000_000_000
MINUTE = 60_000
IDS = {"ids": {"type": "stats", "field": "id"}}
SUMMARIES = {
    "plain": {"window": "10m", "group_by": "g", "metrics": IDS},
    "hopping": {"window": {"size": "30m", "every": "10m"}, "group_by": "g", "metrics": IDS},
    "uneven": {"window": {"size": "50m", "every": "20m"}, "group_by": "g", "metrics": IDS},
    "crowded": {"window": "10m", "group_by": "g", "max_groups": 3, "metrics": IDS},
    "crowded_hopping": {"window": {"size": "30m", "every": "10m"}, "group_by": "g", "max_groups": 3, "metrics": IDS},
    "filled": {"window": {"size": "20m", "every": "10m", "empty": True}, "group_by": "g", "metrics": IDS},
    "ever": {"group_by": "g", "metrics": IDS},
    "crowded_ever": {"group_by": "g", "max_groups": 3, "metrics": IDS},
}


def job_of(edition):
    return make_job(SUMMARIES, edition=edition, input={"timestamp": "ts"})


class Trial:
    def __init__(self, edition, seed):
        self.chance, self.job = random.Random(seed), job_of(edition)
        self.run = Simulation(self.job, layout=Layout(2, 300, 400))
        self.events, self.event_time = [], START

    def play(self, steps):
        for _ in range(steps):
            self._feed()
            self.run.now += self.chance.choice([2_000, 2_000, 2_000, 70_000, 400_000])
            self.run.store(self.run.sketch_writes(self.run.sketch))
            self.chance.choices(self._moves(), [6, 4, 2, 2, 1, 1])[0]()

    def _moves(self):
        run = self.run
        return [
            run.commit_merge,
            self._one_commit,
            run.restart_merge,
            self._lost_commit,
            run.hand_over_merge,
            run.flush,
        ]

    def _feed(self):
        self.event_time += self.chance.randrange(8 * MINUTE)
        for partition in range(2):
            events = [self._event() for _ in range(self.chance.randrange(3, 9))]
            self.run.feed(events, partition)

    def _event(self):
        delay = self.chance.randrange(200 * MINUTE if self.chance.random() < 0.1 else MINUTE)
        self.events.append({"ts": self.event_time - delay, "g": self.chance.randrange(7), "id": len(self.events)})
        return self.events[-1]

    def _one_commit(self):
        """It may leave a window partly closed."""
        self.run.read_partials()
        self.run.store(self.run.merge.commit(self.run.now))
        if self.chance.random() < 0.5:
            self.run.restart_merge()

    def _lost_commit(self):
        self.run.read_partials()
        list(self.run.merge.commit(self.run.now))
        self.run.restart_merge()

    def check(self, topic, name, window, since=""):
        """Compares the count and the sum of ids of each window, and of each group where none overflows."""
        by_group = not name.startswith("crowded")
        expected, published = Counter(), Counter()
        for event in self.events:
            for start in [iso_time(span[0]) for span in window.covering(event["ts"])] if window else [""]:
                key = start, event["g"] if by_group else None
                expected[key, "count"] += 1
                expected[key, "sum"] += event["id"]
        for summary in self.run.summaries_in(topic):
            if summary["summary"] == name:
                key = summary["window"]["start"] if window else "", summary["group"]["g"] if by_group else None
                published[key, "count"] += summary["count"]
                published[key, "sum"] += summary["metrics"]["ids"]["sum"] or 0
                assert summary["complete"] or key[0] < since
        assert {key: n for key, n in published.items() if n and key[0][0] >= since} == {
            key: n for key, n in expected.items() if n and key[0][0] >= since
        }, (topic, name)

    def check_windows(self):
        self.run.flush()
        for name, summary in self.job.summaries.items():
            self.check(self.job.summary_topic, name, summary.window)

    def check_folds(self, since=""):
        for fold in self.job.output.keep.folds:
            for name, summary in self.job.summaries.items():
                if summary.window:
                    self.check(self.job.fold_topic(fold), name, summary.fold_window(fold), since)


@pytest.fixture(params=[5, 10_000], ids=["little room", "room"])
def room_in_a_commit(request, monkeypatch):
    monkeypatch.setattr(merge_stage, "MOST_MERGE_WORK", request.param)


SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 15))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("edition", [1, 2])
def test_crashes_lose_and_repeat_nothing(edition, seed, room_in_a_commit):
    trial = Trial(edition, seed)
    trial.play(45)
    trial.check_windows()
    trial.check_folds()
    trial.run.merge.release(list(trial.run.merge.partitions))
    budget = trial.run.merge.budget
    assert (budget.memory, budget.hot_bytes, budget.waiting_bytes, budget.late_bytes) == (0, 0, 0, 0)
    summaries = trial.run.summaries
    assert any(each["late"] for each in summaries) and any(each["overflow"] for each in summaries)


@pytest.mark.parametrize("seed", SEEDS)
def test_in_edition_1_a_revision_counts_its_keys_records_through_crashes(seed):
    trial = Trial(1, seed)
    trial.play(30)
    written = Counter(write.key for write in trial.run.records(trial.job.summary_topic))
    assert {key: each["revision"] for key, each in trial.run.latest[trial.job.summary_topic].items()} == written


@pytest.mark.parametrize("seed", SEEDS)
def test_a_job_that_changes_edition_stays_exact(seed, room_in_a_commit):
    trial = Trial(1, seed)
    trial.play(15)
    trial.run.job = trial.job = job_of(2)
    trial.run.restart_merge()
    trial.run.commit_merge()
    changed_at = max(event["ts"] for event in trial.events)
    trial.play(45)
    trial.check_windows()
    topic, window = trial.job.fold_topic("1h"), trial.job.summaries["plain"].fold_window("1h")
    trial.check(topic, "plain", window, since=iso_time(window.after(changed_at)[0]))
    # An earlier hour says that it is complete only if it is.
    hours = [each for each in trial.run.summaries_in(topic) if each["summary"] == "plain"]
    counted, true = Counter(), Counter((iso_time(window.pane(each["ts"])[0]), each["g"]) for each in trial.events)
    for each in hours:
        if each["complete"]:
            counted[each["window"]["start"], each["group"]["g"]] += each["count"]
    assert counted == {key: true[key] for key in counted} and len(counted) < len(true)
