"""How often a cell is decoded, encoded and drafted on its way. These count work, and never time it."""

from collections import Counter

import pytest

from harness.jobs import make_job
from ksketch.stages.merge import cells, folded
from ksketch.stages.outputs import Layout
from ksketch.stages.policy import MERGE_LIMITS
from ksketch.wire.state import StateLog
from tests.support.simulation import Simulation

MINUTE, HOUR = 60_000, 3_600_000
MIDNIGHT = 1_700_006_400_000  # 2023-11-15T00:00:00Z
GROUPS = 4


def start(window="1m", **sections):
    summary = {"window": window, "group_by": "g", "metrics": {"v": {"type": "stats", "field": "v"}}}
    job = make_job({"s": summary}, edition=2, input={"timestamp": "ts", "idle": "30d"}, **sections)
    return Simulation(job, partitions=1)


def feed(run, minutes):
    run.feed(
        {"ts": MIDNIGHT + minute * MINUTE, "g": group, "v": 1}
        for minute in minutes
        for group in range(GROUPS)
        for _ in range(2)
    )


def commit_backlog(run):
    run.now += 2000
    run.store(run.sketch.commit(run.now, {"in": 1}, {}, backlog=True))
    run.sketch.settle()
    run.read_partials()


def counts(run, fold):
    found = Counter()
    for each in run.summaries_in(run.job.fold_topic(fold)):
        found[each["window"]["start"]] += each["count"]
    return [count for _, count in sorted(found.items())]


@pytest.fixture
def work(monkeypatch):
    done = Counter()

    def count(owner, name, what, times=lambda *_: 1):
        original = getattr(owner, name)

        def counted(*arguments, **named):
            done[what] += times(*arguments)
            return original(*arguments, **named)

        monkeypatch.setattr(owner, name, counted)

    count(cells.Cells, "_take_waiting", "decoded", lambda self, cell: len(self._waiting[cell]))
    count(cells, "from_stored", "decoded")
    count(cells, "to_stored", "stored")
    count(folded, "to_stored", "stored")
    count(folded.BorrowingCells, "add_sum", "folded")
    return done


def test_a_backfill_decodes_a_minute_once_and_folds_it_once(work):
    run, hours = start(), 6
    for first in range(0, hours * 60, 90):
        feed(run, range(first, first + 90))
        commit_backlog(run)
        run.commit_merge()
    minutes = hours * 60 * GROUPS
    assert len(run.summaries) > 0.98 * minutes
    assert work["decoded"] < 1.05 * minutes and work["folded"] < 1.05 * minutes and work["stored"] < 0.05 * minutes
    assert not run.records(run.job.live_topic)
    run.flush()
    assert counts(run, "1h") == [60 * GROUPS * 2] * hours and counts(run, "1d") == [minutes * 2]


def test_live_drafts_resume_when_the_backlog_ends():
    run = start()
    feed(run, range(30))
    commit_backlog(run)
    run.commit_merge()
    run.step()
    assert run.records(run.job.live_topic)


def test_with_no_room_for_live_sketches_the_folds_come_out_the_same(monkeypatch):
    monkeypatch.setattr("ksketch.stages.merge.budget._MOST_HOT_BYTES", 300)
    run = start()
    feed(run, range(150))
    commit_backlog(run)
    run.commit_merge()
    assert run.merge.budget.hot_bytes <= 300
    run.flush()
    assert counts(run, "1h") == [minutes * GROUPS * 2 for minutes in (60, 60, 30)]


@pytest.mark.parametrize(("window", "full"), [("1m", True), ("1d", False)])
def test_a_backlogs_windows_close_before_their_partials_must_be_condensed(window, full, monkeypatch):
    monkeypatch.setattr("ksketch.stages.merge.budget._MOST_WAITING_BYTES", 1000)
    run = start(window)
    feed(run, range(30))
    commit_backlog(run)
    assert MERGE_LIMITS.is_full(run.merge.load(run.now)) == full


def test_a_stop_sums_an_hour_once_for_its_draft_its_snapshot_and_its_days(work):
    run = start()
    for minute in range(4):
        feed(run, [minute])
        run.step()
    work.clear()
    run.flush()
    run.merge.hand_over(run.merge.partitions)
    run.commit_merge()
    assert work["stored"] <= 3 * GROUPS  # Two open minutes, and the hour.
    run.restart_merge()
    feed(run, [4])
    run.step()
    run.flush()
    assert counts(run, "1h") == counts(run, "1d") == [5 * GROUPS * 2]


def test_after_a_restore_the_day_still_takes_sums_of_minutes(work):
    run = start()
    feed(run, [0])
    run.step()
    run.hand_over_merge()
    for _ in range(10):
        feed(run, [1])
        run.step()
    assert not any(
        windows.cells.waiting_bytes
        for each in run.merge.partitions.values()
        for windows in each.windows.values()
        if windows.fold
    )


def test_a_day_whose_midnight_cuts_an_hour_takes_only_its_own_minutes():
    run = start({"size": "1m", "zone": "Asia/Kolkata"})
    feed(run, range(18 * 60, 19 * 60 + 20))  # Midnight there is at 18:30.
    run.step()
    run.flush()
    assert counts(run, "1d") == [30 * GROUPS * 2, 50 * GROUPS * 2]


def test_samples_keep_no_ceilings_for_panes_that_a_backfill_has_passed():
    summary = {"window": "1m", "group_by": "g", "metrics": {"e": {"type": "sample"}}}

    def kept(minutes):
        run = Simulation(make_job({"s": summary}, edition=2, input={"timestamp": "ts"}), partitions=1)
        feed(run, range(minutes))
        run.sketch_writes(run.sketch)
        return run.sketch._tables["s"].ceilings.nbytes

    assert 0 < kept(100) == kept(20)


def test_a_day_does_not_count_a_minute_again_in_an_hour_that_found_room_late(monkeypatch):
    run = start()
    feed(run, [59])
    run.step()
    with monkeypatch.context() as patch:
        patch.setattr(run.merge.budget, "has_room_for_group", lambda share, folded: not folded)
        feed(run, [60])
        run.step()
    feed(run, [60])
    run.step()
    run.flush()
    assert counts(run, "1d") == [3 * GROUPS * 2]


def test_a_stop_reports_once_on_a_minute_that_is_all_of_its_hour_and_day(work):
    run = start(output={"live": False})
    feed(run, [0])
    run.step()
    run.flush()
    assert work["decoded"] == GROUPS
    minutes = {str(each["group"]): each["metrics"] for each in run.summaries}
    for fold in ("1h", "1d"):
        drafts = run.summaries_in(run.job.fold_topic(fold))
        assert {str(each["group"]): each["metrics"] for each in drafts} == minutes and len(minutes) == GROUPS


def test_a_minute_that_must_be_shortened_leaves_its_hour_whole():
    summary = {"window": "1m", "metrics": {"e": {"type": "sample"}}}
    job = make_job({"s": summary}, edition=2, input={"timestamp": "ts"})
    run = Simulation(job, partitions=1, layout=Layout(summary_size=900))
    feed(run, [0])
    run.step()
    run.flush()
    (minute,), (hour,) = run.summaries, run.summaries_in(job.fold_topic("1h"))
    assert minute["truncated"] and "truncated" not in hour and "sketch" in hour["metrics"]["e"]


def test_cells_with_the_same_content_are_stored_side_by_side_however_little_room_a_commit_has(monkeypatch):
    monkeypatch.setattr("ksketch.stages.merge.stage.MOST_MERGE_WORK", 3)
    run = start()
    feed(run, [0])
    run.step()
    run.merge.flushing = True
    run.hand_over_merge()
    stored = 0
    for index in range(run.layout.partitions):
        log = StateLog(run.layout.state_size)
        for write in run.logs[run.job.state_topic, index]:
            log.read(write.key, write.value)
        log.take_checkpoint()
        keys = [key for key, _ in log.take_snapshots()]
        assert [(key.group, key.fold) for key in keys] == [
            (key.group, fold) for key in keys[::3] for fold in ("", "1h", "1d")
        ]
        stored += len(keys)
    assert stored == 3 * GROUPS


@pytest.mark.parametrize("earlier", ["live", "a backlog", "before a stop"])
def test_only_live_input_earns_more_live_drafts_than_the_floor(earlier, monkeypatch):
    monkeypatch.setattr("ksketch.stages.merge.live.FLOOR", 1)
    run = start()
    run.merge.ending = earlier == "before a stop"
    feed(run, [0] * 100)
    run.store(run.sketch.commit(run.now, {"in": 1}, {}, backlog=earlier == "a backlog"))
    run.sketch.settle()
    run.store(run.sketch_writes(run.sketch))
    run.read_partials()
    run.store(run.merge.commit(run.now))
    assert len(run.records(run.job.live_topic)) == (GROUPS if earlier == "live" else 1)


@pytest.mark.parametrize(("room_in_backlog", "stored_at_once"), [(10**6, False), (100, True)])
def test_a_backlog_puts_snapshots_off_until_it_ends(room_in_backlog, stored_at_once, monkeypatch):
    monkeypatch.setattr("ksketch.stages.merge.partition.LARGEST_REPLAY", 100)
    monkeypatch.setattr("ksketch.stages.merge.partition.LARGEST_REPLAY_IN_BACKLOG", room_in_backlog)
    run = start()

    def stored_cells():
        minutes = [cell for each in run.merge.partitions.values() for cell in each.windows["s", ""].cells]
        return sum(cell.stored_through is not None for cell in minutes)

    for _ in range(3):
        feed(run, [0])
        commit_backlog(run)
        run.commit_merge()
    assert stored_cells() == (GROUPS if stored_at_once else 0)
    for _ in range(10):
        feed(run, [0])
        run.step()
    assert stored_cells() == GROUPS
