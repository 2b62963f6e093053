"""The dashboard in headless Chromium, and its Prometheus export, on real Kafka."""

import json
import re
import urllib.error
import urllib.request

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from harness.jobs import make_job, payload, run_locally
from harness.scenario import wait_for
from ksketch.alerts.events import firing_event
from ksketch.alerts.state import State
from ksketch.alerts.topics import prepare_topics
from ksketch.dashboard.server import Dashboard
from ksketch.dashboard.store import Store
from ksketch.dashboard.views import Views
from ksketch.errors import AccessError
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.subscriber.records import Heading, decoder
from ksketch.wire.summary import encode_key

MARKUP = '<img src=x onerror="window.struck=1">\n\\"'
METRICS = {
    "ms": {"type": "quantiles", "field": "ms"},
    "users": {"type": "distinct", "field": "note"},
    "top": {"type": "heavy_hitters", "field": "note"},
    "size": {"type": "stats", "field": "ms"},
    "examples": {"type": "sample", "field": "note"},
}
T0 = 1_700_000_040
expect.set_options(timeout=60_000)


def publish(scenario, groups):
    scenario.produce({"ts": T0, "g": f"group-{index}", "ms": 1, "note": "n"} for index in range(groups))
    scenario.produce({"ts": T0 + second, "g": MARKUP, "ms": second, "note": MARKUP} for second in range(100))
    scenario.run_to_end()


@pytest.fixture
def job(scenario):
    scenario.define(
        {"s": {"group_by": "g", "window": "1m", "metrics": METRICS}}, input={"timestamp": "ts", "idle": "1h"}
    )
    scenario.create_topic(1)
    return scenario.job


def test_ten_thousand_groups_with_markup_among_them(scenario, job, page):
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    with Dashboard(job).serving("127.0.0.1", 0) as url:
        page.goto(url)
        expect(page.locator(".empty")).to_contain_text("Waiting for summaries")
        publish(scenario, 9999)
        expect(page.locator(".title")).to_contain_text("10,099 events")
        expect(page.locator(".groups h3")).to_have_text("10,000 groups")
        rows = page.locator("#groups tbody th")
        page.get_by_label("Sort by size mean").click()
        expect(rows.first).to_have_text(MARKUP)
        page.get_by_text("Next").click()
        expect(page.locator(".pages")).to_contain_text("26\N{EN DASH}50 of 10,000")
        assert page.locator("*").count() < 1000

        page.get_by_label("Search groups").fill("onerror")
        expect(rows).to_have_count(1)
        rows.get_by_role("checkbox").check()
        expect(page.locator(".chip span")).to_have_text(MARKUP)
        rows.get_by_role("link").click()
        expect(page.locator("h2")).to_have_text(MARKUP)
        page.reload()
        for selector in ("h2", "code", "td.item"):
            expect(page.locator(selector).first).to_have_text(MARKUP)
        expect(page.locator("section").first).to_contain_text(re.compile(r"p99\s*98 exact"))
        page.goto(f"{page.url}&range=custom&from=2023-11-14T22:15:00")
        expect(page.locator("section").last).to_contain_text("40 exact")
        expect(page.locator("#records code").first).to_have_text(MARKUP)
        assert page.locator("img").count() == 0 and page.evaluate("window.struck") is None

        shown = page.evaluate("import('./numbers.js').then(it => [0.9996, 0.99951, 0.12345, 1].map(it.number))")
        assert shown == ["0.9996", "0.99951", "0.123", "1"]
        expect(page.locator(".cards")).to_contain_text("heavy hitters, exact")

        light = page.evaluate("getComputedStyle(document.body).backgroundColor")
        page.click("#theme")
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
        page.set_viewport_size({"width": 360, "height": 700})
        wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)
        page.goto(f"{url}?summary=other")
        expect(page.locator("main")).to_contain_text("no summary 'other'")
    expect(page.locator("#banners")).to_contain_text("does not answer")
    assert not errors and all(request.startswith(url) for request in requests)


def test_a_firing_alert_leads_to_its_group_though_the_status_is_denied(scenario, job, page):
    def denied():
        raise AccessError("Kafka denies access to the group.")

    publish(scenario, 1)
    alerts = {"slow": {"when": "ms.p99 > 90"}, "quiet": {"silence": "5m"}}
    scenario.define({"s": {"group_by": "g", "window": "1m", "metrics": METRICS}}, alerts=alerts)
    job, state = scenario.job, State(scenario.job)
    prepare_topics(Admin(Connection.of(job)), job)
    state.announce(
        firing_event(job, "slow", "group", (T0 + 60) * 1000, (T0 + 120) * 1000, group={"g": MARKUP}, count=40)
    )
    for write in state.take_writes():
        scenario.producer.produce(write.topic, write.value, write.key)
    assert scenario.producer.flush(30) == 0
    with Dashboard(job, health=denied).serving("127.0.0.1", 0) as url:
        page.goto(url)
        expect(page.locator(".groups h3")).to_have_text("2 groups")
        page.get_by_role("link", name="Status unknown").click()
        expect(page.locator("section").first).to_contain_text("may not see the job's status.Kafka denies access")
        expect(page.locator(".letters")).to_contain_text("None are kept")
        expect(page.locator("#banners")).to_have_text("1 alert firing: slow")

        page.get_by_text("1 alert firing").click()
        expect(page.locator(".alert h3")).to_contain_text(["Firingslow ms.p99 > 90", "Not watchedquiet"])
        expect(page.locator(".incident")).to_contain_text("<img src=x")
        page.locator(".incident a").click()
        expect(page.locator(".title")).to_contain_text("40 events")
        expect(page.locator("h2")).to_have_text(MARKUP)
        assert page.locator("img").count() == 0


def test_prometheus_labels_the_cap_on_series_and_foreign_host_names(scenario, job):
    publish(scenario, 50)
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    dashboard = Dashboard(job, most_series=100)
    with dashboard.serving("127.0.0.1", 0) as url:
        wait_for(lambda: dashboard.loaded)
        samples = [
            s
            for family in text_string_to_metric_families(fetch(f"{url}metrics").read().decode())
            for s in family.samples
        ]
        with pytest.raises(urllib.error.HTTPError, match="403"):
            fetch(urllib.request.Request(f"{url}api/job", headers={"Host": "rebound.example"}))
    *exported, left_out = samples
    assert (len(exported), left_out.value) == (96, 51 - 5)
    ours = {
        (s.name, s.labels.get("percentile"), s.labels.get("bound")): s.value
        for s in exported
        if json.loads(s.labels["group"]) == {"g": MARKUP}
    }
    assert (ours["ksketch_summary_count", None, None], ours["ksketch_summary_quantile", "p99", "upper"]) == (60, 59)


def test_the_store_forgets_the_oldest_windows_and_heeds_tombstones():
    job = make_job({"s": {"window": "1m"}}, input={"timestamp": "ts"})
    records, _, _ = run_locally(job, [{"ts": T0 + 60 * minute} for minute in range(100)])
    store = Store(job, 10_000)
    for value in map(payload, records):
        store.add(decoder(Heading)(value), value)
    kept = len(store.windows["s"])
    assert 10 < kept < 20 and max(store.windows["s"])[0] == (T0 + 99 * 60) * 1000
    store.remove(encode_key(records[-1]))
    assert Views(job, store).groups("s", "")["groups"] == [{"id": "{}", "label": "Everything", "count": kept - 1}]


@pytest.mark.parametrize("window", ["1m", {"size": "2m", "every": "1m"}])
def test_a_range_may_reach_past_the_calendar(scenario, window):
    scenario.define({"s": {"window": window}}, input={"timestamp": "ts", "idle": "1h"})
    scenario.create_topic(1)
    scenario.produce({"ts": T0 + 60 * minute} for minute in range(4))
    scenario.run_to_end()
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    dashboard = Dashboard(scenario.job)
    with dashboard.serving("127.0.0.1", 0) as url:
        wait_for(lambda: dashboard.loaded)

        def view(edges):
            return json.load(fetch(f"{url}api/view?summary=s&{edges}", timeout=30))

        assert view("from=9999-12-31T23:59:59")["empty"] and view("to=0002-01-01")["empty"]
        for edges in ("from=0001-01-01", "to=9999-12-31T23:59:59", "to=1e30"):
            assert view(edges)["total"]["count"] == 4
