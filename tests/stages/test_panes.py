"""Hopping windows of many panes: each is exact whichever sums were kept, and takes a few merges."""

import random
from collections import Counter
from datetime import datetime

import pytest

from harness.jobs import make_job, run_locally, strict_json
from ksketch.core.values import epoch_milliseconds, iso_time
from ksketch.stages.merge import pane_sums
from ksketch.stages.merge import stage as merge_stage
from ksketch.stages.merge.budget import Budget
from ksketch.stages.outputs import Layout
from tests.support.simulation import Simulation

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
START = 1_700_006_400_000
IDS = {"ids": {"type": "stats", "field": "id"}}
WINDOWS = {
    "even": ({"size": "12m", "every": "1m"}, MINUTE),
    "prime": ({"size": "13m", "every": "1m", "offset": "20s"}, MINUTE),
    "uneven": ({"size": "17m", "every": "3m"}, MINUTE),
    "filled": ({"size": "9m", "every": "1m", "empty": True}, MINUTE),
    "days": ({"size": "10d", "every": "1d", "zone": "Europe/Berlin"}, DAY),
    "months": ({"size": "8mo", "every": "1mo"}, 30 * DAY),
}


def start(window, metrics=IDS, summary=(), **sections):
    summaries = {"s": {"window": window, "group_by": "g", "metrics": metrics, **dict(summary)}}
    job = make_job(summaries, edition=2, input={"timestamp": "ts", "idle": "30d"}, **sections)
    return Simulation(job, partitions=1, layout=Layout(partitions=1))


def leave_room_for_sums(monkeypatch, size):
    if size is not None:
        monkeypatch.setattr(Budget, "sums_limit", size)


def exact_totals(window, events, by_group=True):
    totals = Counter()
    for event in events:
        for span in window.covering(event["ts"]):
            key = iso_time(span[0]), event["g"] if by_group else None
            totals.update({(key, "count"): 1, (key, "sum"): event["id"]})
    return totals


def published_totals(summaries, by_group=True):
    totals = Counter()
    for each in summaries:
        key = each["window"]["start"], each["group"]["g"] if by_group else None
        totals.update({(key, "count"): each["count"], (key, "sum"): each["metrics"]["ids"]["sum"] or 0})
    return +totals


def play(run, chance, pane, steps, by_group=True):
    """Late and early records, silences, crashes, flushes and commits that are cut short. Returns the events."""
    window, events, moment = run.job.summaries["s"].window, [], START - 150 * pane
    for _ in range(steps):
        moment += chance.choices([pane // 3, pane, 3 * pane, 25 * pane], [10, 20, 3, 1])[0]
        shifts = chance.choices([0, -pane, -chance.randrange(20 * pane), 4 * pane], [20, 3, 2, 1], k=8)
        for shift in shifts:
            events.append({"ts": moment + shift, "g": min(chance.choices(range(6), k=2)), "id": len(events) + 1})
        run.feed(events[-len(shifts) :])
        run.now += chance.choice([2_000, 2_000, 2_000, 200_000])
        run.store(run.sketch_writes(run.sketch))
        move = chance.choices(["commit", "one commit", "wait", "crash", "flush"], [12, 4, 2, 1, 1])[0]
        if move == "commit":
            shown = len(run.records(run.job.live_topic))
            run.commit_merge()
            if by_group:
                require_exact_drafts(run, events, run.records(run.job.live_topic)[shown:])
        elif move == "one commit":
            run.read_partials()
            run.store(run.merge.commit(run.now))
        elif move == "crash":
            run.restart_merge()
        elif move == "flush":
            run.flush()
            assert published_totals(run.summaries, by_group) == exact_totals(window, events, by_group)
    run.flush()
    assert published_totals(run.summaries, by_group) == exact_totals(window, events, by_group)
    return events


def require_exact_drafts(run, events, writes):
    for draft in (strict_json(write.value) for write in writes):
        first, end = (epoch_milliseconds(datetime.fromisoformat(draft["window"][edge])) for edge in ("start", "end"))
        ids = [each["id"] for each in events if each["g"] == draft["group"]["g"] and first <= each["ts"] < end]
        assert (draft["count"], draft["metrics"]["ids"]["sum"] or 0) == (len(ids), sum(ids))


def require_all_memory_back(run):
    run.merge.release(list(run.merge.partitions))
    budget = run.merge.budget
    assert (budget.memory, budget.hot_bytes, budget.sums_bytes, budget.waiting_bytes) == (0, 0, 0, 0)


SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", WINDOWS)
def test_every_window_and_fold_is_exact(name, seed, monkeypatch):
    chance, (window, pane) = random.Random(f"{name} {seed}"), WINDOWS[name]
    leave_room_for_sums(monkeypatch, chance.choice([None, None, 2500]))
    monkeypatch.setattr(merge_stage, "MOST_MERGE_WORK", chance.choice([4, 10_000]))
    run = start(window, output=chance.choice([{}, {}, {}, {"drafts": "2s"}]))
    events = play(run, chance, pane, 50)
    for fold in run.job.output.keep.folds:
        if folded := run.job.summaries["s"].fold_window(fold):
            assert published_totals(run.summaries_in(run.job.fold_topic(fold))) == exact_totals(folded, events)
    require_all_memory_back(run)


@pytest.mark.parametrize("seed", SEEDS)
def test_overflow_loses_nothing(seed, monkeypatch):
    monkeypatch.setattr(merge_stage, "MOST_MERGE_WORK", 4)
    run = start(WINDOWS["even"][0], summary={"max_groups": 2})
    play(run, random.Random(seed), MINUTE, 50, by_group=False)
    assert any(each["overflow"] for each in run.summaries)
    require_all_memory_back(run)


def test_windows_that_close_early_lose_nothing():
    run, events = start(WINDOWS["even"][0], summary={"grace": "1d"}, limits={"merge_memory": "64KiB"}), []
    for minute in range(70):
        moments = [START + minute * MINUTE, START + max(minute - 35, 0) * MINUTE]
        fresh = [{"ts": moment, "g": group, "id": minute + 1} for moment in moments for group in range(4)]
        events += fresh
        run.feed(fresh)
        run.step()
        budget = run.merge.budget
        assert budget.memory + budget.sums_bytes <= budget.memory_limit
    run.flush()
    window = run.job.summaries["s"].window
    assert published_totals(run.summaries, False) == exact_totals(window, events, False)
    assert any(each.get("closed_early") for each in run.summaries) and any(each["late"] for each in run.summaries)


def feed_minutes(run, minutes, groups=1):
    run.feed({"ts": START + minute * MINUTE + 30_000, "g": g, "id": 1} for minute in minutes for g in range(groups))


def merges_for_each_record(run, action):
    def published():
        return len(run.records(run.job.summary_topic)) + len(run.records(run.job.live_topic))

    records, merges = published(), run.merge.budget.pane_merges
    action()
    return (run.merge.budget.pane_merges - merges) / (published() - records)


def with_full_window(panes, groups=1):
    run = start({"size": f"{panes}m", "every": "1m"}, output={"keep": {"1h": "never", "1d": "never"}})
    feed_minutes(run, range(panes + 1), groups)
    run.step()
    return run


@pytest.mark.parametrize("panes", [60, 211, 1440])
def test_finals_drafts_and_a_flush_take_a_few_merges_whatever_the_overlap(panes):
    run = with_full_window(panes)

    def backfill():
        feed_minutes(run, range(panes + 1, panes + 161))
        run.step()

    def live():
        for minute in range(panes + 161, panes + 241):
            for _ in range(2):
                feed_minutes(run, [minute])
                run.step(0.1)

    assert merges_for_each_record(run, backfill) < 7
    assert merges_for_each_record(run, live) < 5
    written = len(run.records(run.job.summary_topic))
    assert merges_for_each_record(run, run.flush) < 4
    assert len(run.records(run.job.summary_topic)) - written == panes + 1


def test_a_late_partial_costs_about_the_root_of_the_panes():
    run = with_full_window(400)
    for minute in (5, 200, 390):
        merges = run.merge.budget.pane_merges
        feed_minutes(run, [minute])
        run.step()
        assert 0 < run.merge.budget.pane_merges - merges <= 3 * 20
    assert max(each["count"] for each in run.summaries_in(run.job.live_topic)) == 400 + 3


def test_less_room_for_sums_costs_more_merges_by_degrees(monkeypatch):
    def merges_with(room):
        leave_room_for_sums(monkeypatch, room)
        run = with_full_window(100, groups=4)
        feed_minutes(run, range(101, 131), groups=4)
        merges = merges_for_each_record(run, run.step)
        assert run.merge.budget.sums_bytes <= run.merge.budget.sums_limit
        return merges

    ample, half, little, none = map(merges_with, [10**6, 13_000, 6_000, 0])
    assert ample < 7 and ample < half < 20 and half < little < none < 112


def test_sums_give_way_to_cells(monkeypatch):
    run = with_full_window(60, groups=3)
    budget = run.merge.budget
    kept = budget.sums_bytes
    leave_room_for_sums(monkeypatch, kept // 2)
    run.step()
    assert 0 < budget.sums_bytes <= kept // 2


def test_after_a_restore_a_commit_joins_only_as_many_panes_as_it_has_room_for(monkeypatch):
    run = with_full_window(80, groups=20)
    run.hand_over_merge()
    monkeypatch.setattr(merge_stage, "MOST_MERGE_WORK", 30)
    for minute in (80, 81):
        feed_minutes(run, [minute], groups=20)
        run.store(run.sketch_writes(run.sketch))
        run.read_partials()
        merges = run.merge.budget.pane_merges
        run.store(run.merge.commit(run.now))
        assert 0 < run.merge.budget.pane_merges - merges < 5 * 90


def test_a_flush_of_few_panes_fills_a_commit_by_its_windows(monkeypatch):
    monkeypatch.setattr(merge_stage, "MOST_MERGE_WORK", 100)
    run = start({"size": "1h", "every": "1m"})
    feed_minutes(run, [0], groups=10)
    run.step()
    run.merge.flushing = True
    run.store(run.merge.commit(run.now))
    assert len(run.records(run.job.summary_topic)) == 2 * 60
    run.flush()
    assert len(run.records(run.job.summary_topic)) == len(run.summaries) == 10 * 60


def skewed_events(minutes, each):
    chance = random.Random(1)
    return [
        {
            "ts": START + minute * MINUTE + 30_000,
            "g": 0,
            "v": chance.lognormvariate(3, 1),
            "k": int(chance.paretovariate(0.3)),
        }
        for minute in range(minutes)
        for _ in range(each)
    ]


def test_a_window_gets_the_same_answer_whichever_sums_were_kept(monkeypatch):
    # Both round or forget, so both depend on the order of their merges.
    metrics = {
        "v": {"type": "stats", "field": "v"},
        "k": {"type": "heavy_hitters", "field": "k", "epsilon": 0.1, "top": 5},
    }
    events = skewed_events(50, 40)

    def finals(room, restart_every):
        leave_room_for_sums(monkeypatch, room)
        run = start({"size": "20m", "every": "1m"}, metrics)
        for minute in range(50):
            run.feed(events[minute * 40 : minute * 40 + 40])
            run.step()
            if minute % restart_every == 0:
                run.hand_over_merge()
        return {each["window"]["start"]: each["metrics"] for each in run.summaries if each["final"]}

    usual = finals(10**6, 99)
    assert len(usual) == 49
    assert finals(10**6, 7) == usual
    assert finals(0, 99) == usual


def test_bounds_hold_in_every_window():
    metrics = {
        "v": {"type": "quantiles", "field": "v", "quantiles": [0.5, 0.99]},
        "k": {"type": "heavy_hitters", "field": "k", "epsilon": 0.05, "top": 5},
    }
    summary = {"window": {"size": "30m", "every": "1m"}, "metrics": metrics}
    events = skewed_events(60, 150)
    summaries, _, _ = run_locally(make_job({"s": summary}, edition=2, input={"timestamp": "ts"}), events)
    assert len(summaries) == 60 + 29
    for last, published in enumerate(summaries):
        within = events[max(last - 29, 0) * 150 : (last + 1) * 150]
        values, items = sorted(each["v"] for each in within), Counter(each["k"] for each in within)
        for label, rank in (("p50", 50), ("p99", 99)):
            answer = published["metrics"]["v"]["quantiles"][label]
            assert answer["lower"] <= values[-(-len(values) * rank // 100) - 1] <= answer["upper"]
        for item in published["metrics"]["k"]["items"]:
            assert item["lower"] <= items[item["item"]] <= item["upper"]


@pytest.mark.parametrize(("size", "every", "panes"), [("1h", "1m", 10), ("1d", "1m", 40), ("13m", "1m", 3)])
def test_a_block_divides_the_window_where_it_can(size, every, panes):
    window = start({"size": size, "every": every}).job.summaries["s"].window
    assert pane_sums.block_length(window) == panes * MINUTE
