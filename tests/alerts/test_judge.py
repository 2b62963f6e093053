"""When alerts fire and resolve, over real summaries, with the time as an argument."""

import random
from pathlib import Path

import msgspec
import pytest

from harness.jobs import make_job, payload, run_locally
from ksketch.alerts.job_progress import JobProgress, progress_of
from ksketch.alerts.judge import Judge, judge_silence, watches
from ksketch.alerts.recent import Recent
from ksketch.alerts.state import State
from ksketch.errors import StateError
from ksketch.wire.alerts import Event, Standing, encode, read_stored
from ksketch.wire.state import Checkpoint, WindowsState
from ksketch.wire.summary import encode_key
from ksketch.wire.summary_key import window_in

T0, MINUTE = 1_700_000_040_000, 60_000
SLOW, FAST = 900, 10
GOLDEN = Path(__file__).parent / "golden"


class Bench:
    """A job whose minutes the test closes one by one."""

    def __init__(self, alert=None, summary=None, method="paired", **sections):
        metrics = {"ms": {"type": "quantiles", "field": "ms", "method": method, "quantiles": [0.5, 0.99]}}
        summary = {"group_by": ["g"], "window": "1m", "grace": 0, "metrics": metrics, **(summary or {})}
        alerts = {"a": {"when": "ms.p50 > 500", **(alert or {})}}
        self.job = make_job({"s": summary}, alerts=alerts, input={"timestamp": "ts"}, **sections)
        self.recent, self.minute, self.events = Recent(self.job), 0, []
        self.recent.keep_from({"s": 0})
        self.state = State(self.job, [Standing(alert="a", watched_since=T0)])
        self.restart()

    def restart(self):
        self.judge = Judge(self.job, self.state.standings["a"], self.state.firing_of("a"), self.recent)

    def publish(self, minute, groups, topic="test-summaries", **changes):
        values = {group: each if isinstance(each, list) else [each] for group, each in groups.items()}
        events = [{"ts": T0 + minute * MINUTE, "g": group, "ms": ms} for group in values for ms in values[group]]
        for record in run_locally(self.job, events)[0]:
            key = encode_key(record := record | changes)
            self.recent.add(window_in(key), (topic, 0), key, payload(record), 0)

    def advance(self, lag=0):
        """What happens with the minutes before `self.minute` closed, as "+group" and "-group"."""
        closed = T0 + self.minute * MINUTE
        events = self.judge.advance(JobProgress(0, {"s": closed}, closed), closed + lag + 1000, True)
        self.state.put(self.judge.standing)
        for event in events:
            self.state.announce(event)
        self.events += events
        return " ".join({"firing": "+", "resolved": "-"}[e.status] + e.group.get("g", e.scope) for e in events)

    def close(self, groups, **changes):
        self.publish(self.minute, groups, **changes)
        self.minute += 1
        return self.advance()

    def follow(self, values):
        return [self.close({} if value is None else {"x": value}) for value in values]


@pytest.mark.parametrize("restarts", [False, True])
def test_it_fires_after_so_many_windows_and_does_not_flap(restarts):
    bench, found = Bench({"windows": 2}), []
    for value in [SLOW, FAST, SLOW, SLOW, FAST, SLOW, FAST, SLOW, FAST, FAST, FAST, SLOW, SLOW]:
        found += bench.follow([value])
        if restarts:
            bench.restart()
            assert bench.advance() == ""
    assert found == ["", "", "", "+x", "", "", "", "", "", "-x", "", "", "+x"]
    firing, resolved, again = bench.events
    assert firing.incident == resolved.incident != again.incident and firing.id != resolved.id
    assert (firing.since, resolved.reason) == ("2023-11-14T22:16:00Z", "cleared")


def test_an_estimate_that_the_bounds_do_not_back_neither_fires_nor_resolves():
    events = [{"ts": T0, "ms": ms} for ms in random.Random(1).sample(range(20_000), 20_000)]
    metrics = run_locally(Bench(method="kll").job, events)[0][0]["metrics"]
    p99 = metrics["ms"]["quantiles"]["p99"]
    alert = {"when": f"ms.p99 > {(p99['lower'] + p99['value']) / 2}", "resolve_after": 1}
    assert Bench(alert | {"on": "estimate"}, method="kll").close({"x": 1}, metrics=metrics) == "+x"
    bench = Bench(alert, method="kll")
    assert [bench.close({"x": 1}, metrics=metrics), bench.close({"x": 30_000})] == ["", "+x"]
    assert [bench.close({"x": 1}, metrics=metrics), bench.close({"x": FAST})] == ["", "-x"]


def test_too_few_values_neither_fire_nor_resolve():
    bench = Bench({"min_count": 3, "resolve_after": 1})
    assert bench.follow([[SLOW] * 2, [SLOW, None, None], [SLOW] * 3, SLOW, FAST]) == ["", "", "+x", "", "-x"]


def test_a_group_that_vanishes_resolves_and_a_gap_breaks_a_run():
    bench = Bench({"windows": 2})
    assert bench.follow([SLOW, None, SLOW, SLOW, None, None]) == ["", "", "", "+x", "", "-x"]
    assert bench.events[-1].reason == "no_data"


def test_over_all_groups_it_merges_their_sketches():
    bench = Bench({"by": [], "groups": ["g=api*"]})
    assert bench.close({"api1": [SLOW] * 2, "api2": [FAST] * 3}) == ""
    assert bench.close({"api1": [SLOW] * 3, "api2": [FAST] * 2, "other": [FAST] * 9}) == "+group"
    assert (bench.events[0].count, bench.events[0].figures["ms.p50"].value) == (5, SLOW)


def test_an_empty_window_counts_as_zero_but_not_before_the_alert_was_watched():
    bench = Bench({"when": "count < 2", "by": [], "windows": 2})
    assert bench.advance() == ""
    assert bench.follow([None, None, [1, 1], [1, 1]]) == ["", "+group", "", "-group"]


def test_a_window_that_the_summary_covered_in_part_proves_nothing():
    bench = Bench({"when": "count < 2"})
    assert [bench.close({"x": 1}, complete=False), bench.close({"x": 1})] == ["", "+x"]


def test_a_late_part_or_a_rebuild_counts_with_the_next_window_and_never_pages_alone():
    bench = Bench({"windows": 2})
    bench.follow([FAST, FAST])
    for minute in (0, 1):
        bench.publish(minute, {"x": [SLOW] * 5}, part=7, late=True)
    assert bench.advance() == "" and bench.follow([SLOW]) == ["+x"]
    for minute in (1, 2):
        bench.publish(minute, {"x": [FAST] * 50})
    assert bench.advance() == "" and bench.follow([FAST]) == ["-x"]


def test_a_late_part_does_not_blind_a_job_that_publishes_no_sketches():
    bench = Bench(output={"sketches": "never"})
    bench.publish(0, {"x": FAST}, part=7, late=True)
    assert bench.follow([[SLOW] * 5]) == ["+x"]


def test_the_overflow_is_watched_too():
    assert Bench(summary={"max_groups": 1}).close({"x": FAST, "y": SLOW}) == "+overflow"


def test_history_does_not_page():
    bench = Bench()
    for minute in range(3):
        bench.publish(minute, {"x": SLOW})
        bench.minute += 1
        assert bench.advance(lag=11 * MINUTE) == "" and "behind" in bench.judge.standing.problem
    # The job catches up, and passes an incident that is over.
    bench.publish(5, {"x": SLOW})
    bench.minute = 8
    assert bench.advance() == "" and bench.judge.standing.problem is None
    assert bench.follow([SLOW]) == ["+x"]


def test_windows_that_closed_during_a_short_absence_are_all_judged():
    bench = Bench()
    bench.follow([FAST])
    for minute in (2, 25):
        bench.publish(minute, {f"at{minute}": SLOW})
    bench.minute = 30
    bench.restart()
    assert bench.advance() == "+at25 -at25"


@pytest.mark.parametrize(("watched_since", "expected"), [(T0, "+x"), (T0 + 90 * MINUTE, "")])
def test_a_long_window_pages_late_only_if_it_was_being_watched(watched_since, expected):
    bench = Bench(summary={"window": "1h"})
    bench.state.put(Standing(alert="a", watched_since=watched_since))
    bench.restart()
    bench.publish(0, {"x": SLOW})
    bench.minute = 90
    assert bench.advance() == expected


def test_a_storm_pages_for_the_largest_groups_and_once_for_the_rest():
    bench = Bench({"when": "count > 0", "max_groups": 2}, {"metrics": {}})
    crowd = {f"g{index}": 1 for index in range(10_000)}
    assert bench.close(crowd | {"big": [1] * 3, "next": [1] * 2}) == "+big +next +others"
    assert bench.events[-1].count == 10_000
    bench.restart()
    few = dict(list(crowd.items())[:5])
    assert [bench.close(few) for _ in range(3)] == ["", "-big -next", ""]
    assert [bench.close({"g1": 1}) for _ in range(2)] == ["+g1", "-others"]


def test_hopping_windows_count_by_their_hops():
    bench = Bench({"windows": 2, "when": "count > 0"}, {"window": {"size": "3m", "every": "1m"}})
    assert bench.follow([SLOW, None, None, None, None]) == ["", "+x", "", "", "-x"]


@pytest.mark.parametrize("drafts", [False, True])
def test_a_live_draft_fires_only_if_asked_and_earlier_windows_do_not_resolve_it(drafts):
    bench = Bench({"drafts": drafts}, output={"live": True})
    bench.follow([FAST, FAST])
    bench.publish(2, {"x": SLOW}, topic="test-live", final=False)
    assert bench.advance() == ("+x" if drafts else "")
    bench.restart()
    assert bench.follow([FAST, FAST]) == ["", "-x" if drafts else ""]


def test_an_all_time_summary_fires_at_once_and_resolves_after_minutes():
    bench = Bench(summary={"window": None})
    assert bench.follow([FAST, SLOW, SLOW, FAST, FAST]) == ["", "+x", "", "", "-x"]
    bench.publish(0, {"x": SLOW})
    assert bench.advance(lag=60 * MINUTE) == ""


def test_a_window_waits_for_every_merge_partition_and_for_the_watermark():
    def checkpoint(closed, watermark):
        return Checkpoint(windows={"s": {"": WindowsState(closed)}}, watermark=watermark)

    job = Bench().job
    assert progress_of(job, [checkpoint(9, 9), checkpoint(5, 9)]).closed_through == {"s": 5}
    assert progress_of(job, [checkpoint(9, 4)]).closed_through == {"s": 4}
    assert progress_of(job, [checkpoint(9, 9), Checkpoint()]).closed_through == {}


def test_silence_goes_by_arrival():
    job = make_job({"s": {}}, alerts={"a": {"silence": "5m"}})
    state, found = State(job, [Standing(alert="a", watched_since=T0)]), []
    for minute, summarised in [(4, 0), (5, 0), (6, 0), (7, 10), (11, 10), (12, None), (13, 0), (14, 1)]:
        now = T0 + minute * MINUTE
        standing, events = judge_silence(job, state.standings["a"], state.firing_of("a"), summarised, now, now)
        state.put(standing)
        for event in events:
            state.announce(event)
            found.append((minute, event.status))
    assert found == [(5, "firing"), (7, "resolved"), (12, "firing"), (14, "resolved")]


def test_an_edit_that_leaves_nothing_to_resolve_an_alert_is_noticed():
    bench = Bench()
    bench.follow([SLOW])
    edits = [Bench({"when": "count > 9"}).job, Bench({"by": []}).job, make_job({"s": {}})]
    assert [watches(job, bench.events[0]) for job in edits] == [True, False, False]


def test_the_formats_are_as_their_golden_files():
    receivers = {"r": {"type": "webhook", "url": "http://127.0.0.1/"}}
    bench = Bench({"labels": {"severity": "page"}, "note": "See the runbook."}, receivers=receivers)
    bench.follow([SLOW])
    stored = [write.value for write in bench.state.take_writes() if write.topic == "test-alerting"]
    bench.follow([FAST, FAST])
    for name, values in (("events-v1.jsonl", list(map(encode, bench.events))), ("state-v1.jsonl", stored)):
        assert values == (GOLDEN / name).read_bytes().splitlines()
    assert [msgspec.json.decode(encode(event), type=Event) for event in bench.events] == bench.events
    state = State(bench.job, [read_stored(value, "t") for value in stored])
    assert state.firing_of("a") == [each.event for each in state.pending] == bench.events[:1]
    with pytest.raises(StateError, match="newer ksketch"):
        read_stored(stored[0].replace(b'"version":1', b'"version":2'), "t")
