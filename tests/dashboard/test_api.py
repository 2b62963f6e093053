"""Version 1 of the JSON API, held against the events that it summarises."""

import json
import random
import re
import threading

import pytest

from harness.jobs import make_job, run_locally
from harness.scenario import CHECKOUT, wait_for
from ksketch.core.values import iso_time
from ksketch.dashboard.panels import Panel
from ksketch.dashboard.server import Dashboard
from ksketch.errors import AccessError, ClusterError, UsageError
from ksketch.wire.summary import encode_key
from tests.support.dashboard import LocalApi
from tests.support.history import DAY, HOUR, MINUTE, MINUTES, T0, History, ask

METRICS = {
    "ms": {"type": "quantiles", "field": "ms", "method": "histogram", "quantiles": [0.5, 0.99]},
    "size": {"type": "stats", "field": "ms"},
    "errors": {"type": "share", "where": "failed"},
    "count": {"type": "distinct", "field": "ms"},
}


def summarised(events, window="1m", metrics=METRICS):
    job = make_job({"s": {"group_by": "g", "window": window, "metrics": metrics}}, input={"timestamp": "ts"})
    return job, run_locally(job, events)[0]


def group(name):
    return json.dumps({"g": name}, separators=(",", ":"))


def column(table, key, field="value"):
    return {row["label"]: row["figures"].get(key, {}).get(field) for row in table["rows"]}


@pytest.fixture(scope="module")
def ten_minutes():
    """From minute 5, `small` is ten times as slow and `gone` is silent."""
    events = [
        {"ts": T0 + minute * MINUTE, "g": name, "ms": (ms + index % 3) * (10 if name == "small" and minute >= 5 else 1)}
        for minute in range(10)
        for name, count, ms in (("large", 90, 20), ("middle", 60, 30), ("small", 30, 10), ("gone", 45, 5))
        for index in range(0 if name == "gone" and minute >= 5 else count)
    ]
    return summarised(events)


def test_the_table_follows_the_range_and_sorts_by_any_figure_or_its_change(ten_minutes):
    api = LocalApi(*ten_minutes)
    keys = [figure["key"] for figure in api("job")["summaries"][0]["figures"]]
    assert keys == ["count", "ms.p50", "ms.p99", "size.mean", "errors.share", "count.value"]
    assert column(api("groups"), "count") == {"large": 900, "middle": 600, "small": 300, "gone": 225}
    assert api("groups")["compared"] is None

    table = api("groups", range="5m", trend="ms.p50")
    assert list(column(table, "count").items()) == [("large", 450), ("middle", 300), ("small", 150), ("gone", 0)]
    assert table["compared"]["before"] == {"start": iso_time(T0), "end": iso_time(T0 + 5 * MINUTE)}
    assert column(table, "ms.p99", "change")["small"] == {
        "before": 12,
        "during": 120,
        "relative": 9,
        "stands_out": True,
    }
    assert column(table, "count", "change")["gone"] == {"before": 225, "during": 0, "relative": -1, "stands_out": True}
    assert table["rows"][2]["trend"] == [[T0 + at * MINUTE, T0 + (at + 1) * MINUTE, 110] for at in range(5, 10)]

    def order(**parameters):
        orders = [
            list(column(api("groups", range="5m", figures=each, **parameters), "count")) for each in ("all", "sorted")
        ]
        assert orders[0] == orders[1]
        return orders[0]

    assert order(sort="size.mean") == ["small", "middle", "large", "gone"]
    assert order(sort="ms.p50", order="asc") == ["large", "middle", "small", "gone"]
    assert order(sort="ms.p99", by="change") == ["small", "large", "middle", "gone"]
    assert order(by="change", order="asc", limit=1) == ["gone"]
    assert order(sort="ms.p50", offset=1, limit=2) == ["middle", "large"]
    assert order(search="G") == ["large", "gone"]


def test_an_open_window_is_counted_but_makes_nothing_seem_to_fall(ten_minutes):
    job, records = ten_minutes
    (draft,) = summarised([{"ts": T0 + 10 * MINUTE, "g": "large", "ms": 20}])[1]
    api = LocalApi(job, [*records, draft | {"final": False}])
    table = api("groups", range="3m", trend="count")
    assert column(table, "count") == {"large": 181, "middle": 120, "small": 60}
    assert {each["relative"] for each in column(table, "count", "change").values()} == {0}
    assert [value for *_, value in table["rows"][0]["trend"]] == [90, 90]
    assert [point["final"] for point in api("view", range="3m")["points"]] == [True, True, False]
    assert api("groups", range="1m")["compared"] is None
    # Only a part of the time before has windows.
    assert api("groups", range="8m")["compared"] is None


def test_remembered_figures_follow_a_rewrite_and_a_tombstone(ten_minutes):
    api = LocalApi(*ten_minutes)

    def slowest():
        return next(iter(column(api("groups", range="1m", sort="ms.p99", limit=1), "ms.p99").items()))

    assert slowest() == ("small", 120)
    (rewritten,) = summarised([{"ts": T0 + 9 * MINUTE, "g": "middle", "ms": 999}])[1]
    api.add([rewritten | {"revision": 2}])
    assert slowest() == ("middle", 999)
    api.store.remove(encode_key(rewritten))
    assert slowest() == ("small", 120)


def test_chance_alone_makes_no_change_stand_out():
    chance = random.Random(1)
    events = [
        {"ts": T0 + minute * MINUTE, "g": name, "ms": chance.lognormvariate(3, 1), "failed": chance.random() < 0.02}
        for minute in range(2)
        for name in range(100)
        for _ in range(chance.randint(60, 80))
    ]
    rows = LocalApi(*summarised(events))("groups", range="1m", limit=100)["rows"]
    changes = [figure["change"] for row in rows for figure in row["figures"].values()]
    assert sum(abs(change["relative"] or 0) > 0.25 for change in changes) > 100
    assert not any(change["stands_out"] for change in changes)


def test_the_heat_map_and_the_overlay_have_every_event(ten_minutes):
    api = LocalApi(*ten_minutes)
    heat = api("view")["metrics"]["ms"]["heat"]
    assert (heat["edges"][0], heat["edges"][-1]) == (5, 120)
    assert [sum(counts) for counts in heat["counts"]] == [225] * 5 + [180] * 5
    assert [sum(counts[16:]) for counts in heat["counts"]] == [0] * 5 + [30] * 5
    small, gone = api("series", group=[group("small"), '{ "g": "gone" }'], figure="size.mean")["series"]
    assert [point["figures"]["size.mean"]["value"] for point in small["points"]] == [11] * 5 + [110] * 5
    assert (gone["label"], len(gone["points"])) == ("gone", 5)


@pytest.mark.parametrize("values", [[0, 1, 2, 5000], [7], [0], [-1e300, 1e300], [5e-324, 1e308]])
def test_a_heat_map_takes_any_numbers(values):
    api = LocalApi(*summarised([{"ts": T0, "g": 1, "ms": value} for value in values], metrics={"ms": METRICS["ms"]}))
    heat = api("view")["metrics"]["ms"]["heat"]
    assert sum(heat["counts"][0]) == len(values) and heat["edges"] == sorted(heat["edges"])


def test_a_point_of_several_windows_spans_the_empty_ones_too():
    events = [{"ts": T0 + at * MINUTE, "g": at % 3, "ms": 1} for at in range(1, 299)]
    points = LocalApi(*summarised(events, metrics={}))("view", group=group(1))["points"]
    edges = [iso_time(T0 + at * MINUTE) for at in (1, *range(3, 298, 3), 299)]
    assert [point["start"] for point in points] == edges[:-1] and [point["end"] for point in points] == edges[1:]


@pytest.mark.parametrize(
    ("window", "step", "last", "before"),
    [
        ({"size": "2m", "every": "1m"}, MINUTE, "4m", 4),
        ({"size": "1d", "zone": "Europe/Berlin"}, DAY, "3d", 3),
        ({"size": "3m", "every": "2m"}, MINUTE, "6m", None),
    ],
)
def test_other_kinds_of_window_are_compared_where_they_can_be_joined(window, step, last, before):
    api = LocalApi(*summarised([{"ts": T0 + at * step, "g": 1, "ms": 1} for at in range(20)], window))
    change = column(api("groups", range=last, trend="count"), "count", "change")["1"]
    assert (change and change["before"]) == before
    assert api("view", range=last)["points"]


def test_explain_names_the_group_and_keeps_to_a_chosen_one(ten_minutes):
    api, start = LocalApi(*ten_minutes), iso_time(T0 + 5 * MINUTE)
    found = api("explain", figure="ms.p99", from_=start, to="9999-01-01")
    assert (found["groups"][0]["id"], found["before"]["start"], found["final"]) == (group("small"), iso_time(T0), True)
    assert api("explain", figure="ms.p99", from_=start, group=group("large"))["verdict"] == "nothing"
    assert [(each["label"], each["change"]) for each in api("explain", range="5m")["groups"]] == [("gone", "gone")]


@pytest.mark.parametrize(
    ("route", "parameters", "complaint"),
    [
        ("groups", {"summary": "t"}, "no summary 't'"),
        ("groups", {"sort": "ms.p9"}, "Did you mean 'ms.p99'"),
        ("groups", {"limit": "201"}, "from 0 to 200"),
        ("groups", {"offset": "-1"}, "whole number"),
        ("groups", {"order": "up"}, "'desc' or 'asc'"),
        ("view", {"range": "soon"}, "a duration"),
        ("view", {"from": "yesterday"}, "not a time"),
        ("view", {"from": T0, "range": "1h"}, "either"),
        ("view", {"from": T0, "to": T0}, "Swap"),
        ("view", {"group": "[1]"}, "an id from"),
        ("series", {"group": [group(index) for index in range(9)]}, "from 1 to 8"),
        ("explain", {"to": "2001-01-01"}, "no summaries"),
    ],
)
def test_a_bad_request_is_told_its_fix(ten_minutes, route, parameters, complaint):
    with pytest.raises(UsageError, match=complaint):
        LocalApi(*ten_minutes)(route, **parameters)


def test_the_table_is_exact_over_folds_their_overflow_and_late_events(scenario):
    history = History(scenario, {"s": MINUTES | {"max_groups": 3}})
    history.run(0, 2 * DAY + HOUR, 10 * MINUTE, group=lambda index: index % 5)
    dashboard = Dashboard(scenario.job, memory=100_000)

    def is_exact(url, start, end):
        times = f"from={iso_time(T0 + start)}&to={iso_time(T0 + end)}"
        truths = {str(each): history.truth(start, end, each) for each in range(5)}
        means = sorted(((each, total / count) for each, (count, total) in truths.items()), key=lambda each: -each[1])
        tables = [ask(url, f"v1/groups?{times}&sort=v.mean&figures={each}") for each in ("sorted", "all")]
        before = {each: history.truth(2 * start - end, start, int(each))[0] for each in truths}
        return all(
            [(each, pytest.approx(mean)) for each, mean in means] == list(column(table, "v.mean").items())
            and column(table, "count") == {each: count for each, (count, _) in truths.items()}
            and {each: change["before"] for each, change in column(table, "count", "change").items()} == before
            for table in tables
        )

    with dashboard.serving("127.0.0.1", 0) as url:
        wait_for(lambda: dashboard.loaded)
        assert dashboard.store.held_from["s"] > T0 + DAY
        assert is_exact(url, DAY, 2 * DAY)
        history.run(DAY + HOUR, DAY + 2 * HOUR, 10 * MINUTE)
        wait_for(lambda: is_exact(url, DAY, 2 * DAY))


@pytest.mark.parametrize(("error", "denied"), [(AccessError("No ACL."), True), (ClusterError("Down."), False)])
def test_a_panel_never_waits_and_says_why_it_has_nothing(error, denied):
    calls, may_end = [], threading.Event()

    def read():
        calls.append(1)
        may_end.wait(60)
        raise error

    panel = Panel(make_job({"s": {}}), read, 60)
    assert panel.latest() == panel.latest() == {"read_at": None, "data": None, "problem": None, "denied": False}
    may_end.set()
    wait_for(lambda: panel.latest()["read_at"])
    assert (panel.latest()["problem"], panel.latest()["denied"], calls) == (str(error), denied, [1])


def test_the_docs_have_every_route(ten_minutes):
    documented = re.findall(r"^#+ `(/api/v1/[\w-]+)`", (CHECKOUT / "docs" / "dashboard-api.md").read_text(), re.M)
    assert sorted(documented) == sorted(path for path in LocalApi(*ten_minutes)._api.routes if "/v1/" in path)


def test_the_page_makes_no_markup_from_text():
    scripts = list((CHECKOUT / "worker/ksketch/dashboard/static").rglob("*.js"))
    assert len(scripts) > 10
    assert not [path.name for path in scripts if re.search(r"(inner|outer|Adjacent)HTML|\.write\(", path.read_text())]
