"""What the merge stage writes, to which topic, and when."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from harness.jobs import make_job, strict_json
from ksketch.core.values import iso_time
from ksketch.stages.merge import live
from ksketch.stages.merge.snapshots import LONGEST_REPLAY
from ksketch.stages.policy import MOST_SKETCH_CELLS
from ksketch.wire.state import StateLog
from tests.support.simulation import Simulation

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
MIDNIGHT = 1_700_006_400_000  # 2023-11-15T00:00:00Z
METRICS = {"q": {"type": "quantiles", "field": "v"}, "s": {"type": "sample", "size": 3}}


def start(window="1m", edition=2, **output):
    summary = {"window": window, "group_by": "g", "metrics": METRICS}
    job = make_job({"s": summary}, edition=edition, input={"timestamp": "ts", "idle": "30d"}, output=output)
    return Simulation(job, partitions=1)


def feed(run, moment, groups=(0,), each=8):
    run.feed({"ts": moment, "g": group, "v": value} for group in groups for value in range(each))


def stream(run, seconds, groups=(0,), step=2):
    for second in range(0, seconds, step):
        feed(run, MIDNIGHT + second * 1000, groups)
        run.step(step)


def published(run, topic):
    return [strict_json(write.value) for write in run.records(topic)]


def stored_cells(run):
    """Of the summary's own windows, as a new owner would find them."""
    keys = []
    for index in range(run.layout.partitions):
        log = StateLog(run.layout.state_size)
        for write in run.logs[run.job.state_topic, index]:
            log.read(write.key, write.value)
        log.take_checkpoint()
        keys += [key for key, _ in log.take_snapshots() if not key.fold]
    return keys


@pytest.mark.parametrize("edition", [1, 2])
def test_a_short_window_never_touches_the_state_topic(edition):
    run = start(edition=edition)
    stream(run, 200)
    assert len(run.final_starts()) == 3
    assert len({write.key for write in run.records(run.job.state_topic)}) == 1, "only the checkpoint"


def test_a_long_window_is_stored_so_that_a_replay_stays_short():
    run = start("1d")
    stream(run, LONGEST_REPLAY // 1000, step=30)
    assert not stored_cells(run)
    stream(run, 60, step=30)
    assert len(stored_cells(run)) == 1
    run.restart_merge()
    assert all(len(run.logs[run.job.partials_topic, i]) - p.position <= 1 for i, p in run.merge.partitions.items())


def test_after_a_hand_over_there_is_nothing_to_replay():
    run = start()
    stream(run, 10, groups=range(5))
    run.hand_over_merge()
    assert len(stored_cells(run)) == 5
    assert not any(partition.replaying for partition in run.merge.partitions.values())


def test_short_windows_are_drafted_only_in_the_live_topic_and_without_bulk():
    run = start()
    stream(run, 130)
    assert [(each["final"], each["count"]) for each in published(run, run.job.summary_topic)] == [(True, 240)]
    drafts = published(run, run.job.live_topic)
    assert [each["count"] for each in drafts[:30]] == list(range(8, 241, 8))
    assert drafts[0].keys() == run.summaries[0].keys()
    assert drafts[29]["metrics"]["q"]["quantiles"] == run.summaries[0]["metrics"]["q"]["quantiles"]
    assert not any("sketch" in metric for each in drafts for metric in each["metrics"].values())
    assert not any(each["metrics"]["s"]["items"] for each in drafts)


@pytest.mark.parametrize("window", ["1h", None])
def test_long_windows_have_a_whole_draft_once_a_minute(window):
    run = start(window)
    stream(run, 190)
    drafts = published(run, run.job.summary_topic)
    counts = [0, *sorted({each["count"] for each in drafts})]
    assert len(drafts) in (3, 4) and counts[-1] >= 8 * 90
    assert max(later - earlier for earlier, later in pairwise(counts)) <= 8 * 32
    assert "sketch" in drafts[0]["metrics"]["q"]


def test_a_short_window_gets_a_whole_draft_when_time_stalls():
    run = start()
    stream(run, 4)
    run.step(120)
    assert not run.summaries
    run.step(20)
    assert [(each["final"], each["count"]) for each in run.summaries] == [(False, 16)]


def test_partials_that_waited_long_are_not_drafted_and_stored_at_every_commit():
    run = start("1d")
    feed(run, MIDNIGHT)
    run.store(run.sketch_writes(run.sketch))
    run.step(3600)
    assert not run.summaries and not stored_cells(run)


def test_partials_are_stored_well_before_they_expire():
    run = start("1d", keep={"partials": "4m"})
    run.layout = replace(run.layout, partials_retention=4 * MINUTE)
    run.restart_merge()
    stream(run, 90, step=30)
    assert len(stored_cells(run)) == 1


def test_past_the_budget_the_groups_that_moved_most_go_first_and_the_rest_follow():
    run = start()
    many = range(1, 3 * live.FLOOR)
    feed(run, MIDNIGHT, many, each=1)
    feed(run, MIDNIGHT, [5000])
    run.step()
    first = published(run, run.job.live_topic)
    assert len(first) == live.FLOOR and first[0]["group"] == {"g": 5000}
    for _ in range(2):
        run.step()
    assert Counter(each["group"]["g"] for each in published(run, run.job.live_topic)) == Counter([*many, 5000])


def test_of_hopping_windows_only_the_next_to_close_is_drafted_until_a_flush():
    run = start({"size": "1h", "every": "1m"})
    stream(run, 20)
    assert {each["window"]["end"] for each in published(run, run.job.live_topic)} == {iso_time(MIDNIGHT + MINUTE)}
    run.hand_over_merge()
    assert len(stored_cells(run)) == 1, "one pane, not sixty windows"
    run.flush()
    assert [each["count"] for each in run.summaries] == [80] * 60


@pytest.mark.parametrize(("edition", "minutes_late", "full"), [(1, 0, True), (2, 0, False), (2, 90, True)])
def test_a_commit_fills_by_the_summaries_that_it_will_publish(edition, minutes_late, full):
    run = start({"size": "1h", "every": "1m"}, edition)
    stream(run, 2)
    feed(run, MIDNIGHT - minutes_late * MINUTE, range(500), each=1)
    assert (run.sketch.load().cells_at_once >= MOST_SKETCH_CELLS) == full


def test_hours_and_days_are_final_once_and_take_late_parts():
    run = start()
    for hour in range(26):
        feed(run, MIDNIGHT + hour * HOUR + 30 * MINUTE)
        run.step()
    feed(run, MIDNIGHT + 5 * MINUTE, each=1)
    run.step()
    hours, days = (published(run, run.job.fold_topic(fold)) for fold in ("1h", "1d"))
    assert [(each["final"], each["late"], each["count"]) for each in hours] == [(True, False, 8)] * 25 + [
        (True, True, 1)
    ]
    assert [(each["window"]["end"], each["late"], each["count"]) for each in days] == [
        (iso_time(MIDNIGHT + DAY), False, 24 * 8),
        (iso_time(MIDNIGHT + DAY), True, 1),
    ]


def test_folded_days_follow_the_windows_zone_across_a_change_of_clocks():
    run = start({"size": "15m", "zone": "Europe/Berlin"})
    sunday = 1_711_839_600_000  # 2024-03-31T00:00:00+01:00, a day of 23 hours
    for hour in range(-1, 25):
        feed(run, sunday + hour * HOUR + MINUTE)
        run.step()
    days = published(run, run.job.fold_topic("1d"))
    assert [(each["window"]["start"], each["window"]["end"], each["count"]) for each in days] == [
        ("2024-03-29T23:00:00Z", "2024-03-30T23:00:00Z", 8),
        ("2024-03-30T23:00:00Z", "2024-03-31T22:00:00Z", 23 * 8),
    ]


def test_an_open_hour_is_drafted_before_its_minutes_expire():
    run = start(keep={"windows": "30m"})
    stream(run, 11 * 60, step=30)
    (draft,) = published(run, run.job.fold_topic("1h"))
    assert not draft["final"] and draft["count"] > 8 * 20


def test_a_quiet_all_time_summary_is_published_again_before_it_expires():
    run = start(None)
    stream(run, 2)
    for _ in range(14):
        before = len(run.records(run.job.summary_topic))
        run.step(3 * DAY / 1000)
        assert len(run.records(run.job.summary_topic)) > before
    assert [each["count"] for each in run.summaries_in(run.job.all_time_topic)] == [8]


def test_an_edition_1_job_writes_to_no_new_topic():
    run = start(edition=1)
    stream(run, 130)
    assert {topic for (topic, _), log in run.logs.items() if log} == {"test-partials", "test-state", "test-summaries"}
