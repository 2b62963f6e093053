"""Calendar months and offsets, against a plain calendar."""

import random
import re
from collections import Counter
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from harness.jobs import job_text, ksketch, make_job, run_locally, strict_json
from ksketch.core.values import epoch_milliseconds, iso_time
from ksketch.dashboard.timeline import Timeline
from ksketch.errors import KsketchError, StateError
from ksketch.job import parse_job
from ksketch.job.summary import stored_summary
from ksketch.job.window import Window
from ksketch.subscriber.plan import Level, Plan, Range
from ksketch.wire.state import NEVER
from tests.support.history import METRICS, T0, History
from tests.support.simulation import Simulation

WINDOWS = [
    {"size": "1mo"},
    {"size": "1mo", "zone": "America/New_York", "offset": "14d2h30m"},
    {"size": "3mo", "every": "1mo", "zone": "Australia/Lord_Howe", "offset": "-6h"},
    {"size": "6mo", "every": "2mo", "offset": "1mo"},
    {"size": "1d", "offset": "5h"},
    {"size": "1d", "offset": "2h30m", "zone": "Europe/Berlin"},
    {"size": "1w", "offset": "4d", "zone": "America/Santiago"},
    {"size": "4d", "every": "2d", "offset": "-30h", "zone": "America/Havana"},
    {"size": "8h", "offset": "6h"},
    {"size": "6h", "every": "2h", "offset": "20m"},
    {"size": "1h", "offset": "30m", "zone": "Asia/Kolkata"},
]


def at(text):
    return epoch_milliseconds(datetime.fromisoformat(text))


def summary_with(window):
    return make_job({"s": {"window": window}}, edition=2).summaries["s"]


@pytest.mark.parametrize(
    ("window", "moment", "spans"),
    [
        ("1mo", "2026-03-02T08:15Z", ["2026-03-01 2026-04-01"]),
        ("1 month", "2024-02-29T23:59:59.999Z", ["2024-02-01 2024-03-01"]),
        ("3mo", "1969-12-31", ["1969-10-01 1970-01-01"]),
        ({"size": "1y", "offset": "3mo"}, "2026-03-31", ["2025-04-01 2026-04-01"]),
        ({"size": "1mo", "offset": "14d"}, "2026-03-14T23:59Z", ["2026-02-15 2026-03-15"]),
        ({"size": "2mo", "every": "1mo"}, "2026-01-31", ["2025-12-01 2026-02-01", "2026-01-01 2026-03-01"]),
        ({"size": "1mo", "zone": "Europe/Berlin"}, "2026-02-28T23:00Z", ["2026-03-01T00:00+01 2026-04-01T00:00+02"]),
        ({"size": "1d", "offset": "5h"}, "2026-03-02T04:59Z", ["2026-03-01T05:00 2026-03-02T05:00"]),
        ({"size": "1d", "offset": "-8h"}, "2026-03-02T16:00Z", ["2026-03-02T16:00 2026-03-03T16:00"]),
        ({"size": "1w", "offset": "4d"}, "2026-03-08T12:00Z", ["2026-03-02 2026-03-09"]),
        (
            {"size": "1d", "offset": "5h", "zone": "Europe/Berlin"},
            "2026-03-29T02:59Z",
            ["2026-03-28T05:00+01 2026-03-29T05:00+02"],
        ),
        (
            {"size": "1d", "offset": "2h30m", "zone": "Europe/Berlin"},
            "2026-10-25T02:10+01",
            ["2026-10-25T02:30+02 2026-10-26T02:30+01"],
        ),
    ],
)
def test_a_record_lands_in_its_windows(window, moment, spans):
    job = make_job({"s": {"window": window}}, input={"timestamp": "t"})
    summaries, _, _ = run_locally(job, [{"t": iso_time(at(moment))}])
    assert [(at(each["window"]["start"]), at(each["window"]["end"])) for each in summaries] == [
        tuple(map(at, span.split())) for span in spans
    ]


@pytest.mark.parametrize("zone", ["UTC", "Europe/London", "America/Sao_Paulo", "Pacific/Apia", "Asia/Kathmandu"])
def test_months_and_days_are_those_on_the_wall(zone):
    chance = random.Random(zone)
    months, days = Window(size="1mo", offset="9d6h", zone=zone), Window(size="1d", offset="6h", zone=zone)
    for _ in range(400):
        moment = chance.randrange(at("2005-01-01"), at("2030-01-01"))
        shown = [datetime.fromtimestamp(each // 1000, ZoneInfo(zone)).replace(tzinfo=None) for each in (
            moment, months.pane(moment)[0], days.pane(moment)[0]
        )]  # fmt: skip
        day = (shown[0] - timedelta(hours=6)).replace(hour=6, minute=0, second=0)
        assert shown[1:] == [(day - timedelta(days=9)).replace(day=10), day]


@pytest.mark.parametrize("options", WINDOWS, ids=str)
def test_panes_windows_and_folds_fit_together(options):
    summary, chance = summary_with(options), random.Random(1)
    window = summary.window
    assert stored_summary("s", summary.definition()).shape() == summary.shape()
    for _ in range(200):
        moment = chance.randrange(at("2024-01-01"), at("2027-01-01"))
        pane, spans = window.pane(moment), window.covering(moment)
        assert pane[0] <= moment < pane[1] and window.pane(pane[0]) == window.pane(pane[1] - 1) == pane
        assert len(spans) == window.overlap and all(pane in window.panes(span) for span in spans)
        assert all(window.after(earlier[0]) == later for earlier, later in pairwise(spans))
        assert all(window.in_step(end, start) and window.back_from(end, window.size) == start for start, end in spans)
        for fold in filter(None, map(summary.fold_window, ("1h", "1d"))):
            assert all(window.pane(edge)[0] == edge for edge in fold.pane(moment))


@pytest.mark.parametrize("options", WINDOWS, ids=str)
def test_both_stages_publish_each_window_and_fold_once(options):
    job = make_job({"s": {"window": options}}, edition=2, input={"timestamp": "ts", "idle": "30d"})
    summary, run = job.summaries["s"], Simulation(job, partitions=1)
    step = summary.window.pane_size // 5
    moments = [at("2022-03-28") + index * step for index in range(-80, 80)]
    for first in range(0, len(moments), 8):
        run.feed({"ts": moment} for moment in moments[first : first + 8])
        run.step()
    for topic, window in ((job.summary_topic, summary.window), (job.fold_topic("1d"), summary.fold_window("1d"))):
        records = [strict_json(write.value) for write in run.records(topic)]
        finals = [((at(r["window"]["start"]), at(r["window"]["end"])), r["count"]) for r in records if r["final"]]
        counts = Counter(span for moment in moments for span in window.covering(moment))
        assert finals and finals == sorted(counts.items())[: len(finals)]
        assert finals[-1][0][1] >= window.pane(moments[-9])[0]


@pytest.mark.parametrize("options", WINDOWS, ids=str)
def test_a_plan_with_no_start_takes_a_run_of_windows_with_no_gap(options):
    window = summary_with(options).window
    lost = window.pane(at("2026-03-01"))[0]
    levels = [Level("finest", window, gaps=((NEVER, lost),))]
    (piece,) = Plan(levels, Range(window)).pieces
    spans = [window.after(lost - 1)]
    for _ in range(20):
        spans.append(window.after(spans[-1][0]))
    taken = [span for span in spans if piece.takes(span[0])]
    assert len(taken) >= 7 and all(earlier[1] == later[0] for earlier, later in pairwise(taken))


@pytest.mark.parametrize("options", WINDOWS, ids=str)
def test_a_chart_has_a_point_for_each_window(options):
    window = summary_with(options).window
    starts = [window.after(at("2026-03-01"))[0]]
    for _ in range(59):
        starts.append(window.after(starts[-1])[0])
    timeline = Timeline([Level("finest", window)], [(starts[0], starts[-1] + 1)], (starts[0], starts[-1] + 1))
    assert len(set(map(timeline.point_of, starts))) == 60


def test_empty_months_are_published():
    job = make_job({"s": {"window": {"size": "1mo", "empty": True}}}, input={"timestamp": "ts", "idle": "30d"})
    run = Simulation(job, partitions=1)
    for day in ("2022-01-31", "2022-04-02", "2022-04-03"):
        run.feed([{"ts": day}] * 8)
        run.step()
    records = [strict_json(write.value) for write in run.records(job.summary_topic)]
    assert [(each["window"]["start"][:10], each["count"]) for each in records if each["final"]] == [
        *(("2022-01-01", 8), ("2022-02-01", 0), ("2022-03-01", 0))
    ]


def test_stored_definitions_tell_windows_apart():
    assert summary_with({"size": "1h", "every": "5m", "offset": "0"}).definition() == {
        "window": {"size": "1h", "every": "5m"}
    }
    assert summary_with("1y").definition() == {"window": {"size": "12mo"}}
    for stored, edited in (("1mo", "2629746s"), ("1d", {"size": "1d", "offset": "5h"})):
        with pytest.raises(StateError, match=r"its window (size|offset) was"):
            summary_with(edited).succeeding("s", summary_with(stored))


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ("1M", "1m for a minute, and 1mo"),
        ("1.5mo", "whole calendar months"),
        ("0mo", "at least 1ms"),
        ("101y", "at most 100 years"),
        ({"size": "1mo", "every": "1d"}, "both 'size' and 'every' in months"),
        ({"size": "90d", "offset": "1mo"}, "only if 'size' is"),
        ({"size": "1mo", "offset": "28d"}, "shorter than 28d"),
        ({"size": "1h", "every": "5m", "offset": "-5m"}, "starts every 5m, so 'offset' must be shorter"),
        ({"size": "1h", "offset": "30m", "zone": "Europe/Paris"}, "starts at each midnight"),
    ],
)
def test_mistakes(window, message):
    with pytest.raises(KsketchError, match=re.escape(message)):
        parse_job(job_text({"s": {"window": window}}, edition=2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("window", "start", "end"),
    [
        ({"size": "1mo", "zone": "Europe/Berlin"}, "2024-02-01T00:00+01", "2024-05-01T00:00+02"),
        ({"size": "2mo", "every": "1mo", "offset": "14d"}, "2024-01-15", "2024-05-15"),
        ({"size": "8h", "offset": "6h"}, "2024-01-03T14:00", "2024-04-02T22:00"),
    ],
    ids=str,
)
def test_query_audit_and_check_on_kafka(scenario, window, start, end):
    history = History(scenario, {"s": {"window": window, "group_by": "g", "metrics": METRICS}})
    history.run(0, 260 * 86_400_000, step=7 * 3_600_000)
    assert "1d" in history.check(at(start) - T0, at(end) - T0)
    for command in ("audit", "check"):
        done = ksketch(command, scenario.job_file)
        assert done.returncode == 0, done.stdout + done.stderr
