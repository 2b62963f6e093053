"""From the first page to the cause of the demo's incident, in headless Chromium on real Kafka."""

import re

import yaml
from playwright.sync_api import expect

import ksketch
from ksketch.core.values import iso_time
from ksketch.dashboard.server import Dashboard
from ksketch.demo.session import job_text
from ksketch.demo.traffic import INCIDENT_ENDS, INCIDENT_REPEATS, INCIDENT_STARTS, SLOW_CLIENT, SLOW_ENDPOINT, Traffic
from tests.support.dashboard import drag, place_of, plotted

BEGAN, RATE = 1_700_000_040, 600
START, END = (1000 * (BEGAN + INCIDENT_REPEATS + edge) for edge in (INCIDENT_STARTS, INCIDENT_ENDS))
expect.set_options(timeout=60_000)


def test_one_drag_leads_from_the_first_page_to_the_culprits_requests(scenario, page):
    summaries = {"by_endpoint": yaml.safe_load(job_text())["summaries"]["by_endpoint"]}
    scenario.define(summaries, edition=2, input={"timestamp": "ts", "idle": "1h"})
    scenario.create_topic(1)
    traffic = Traffic(BEGAN, seed=1)
    sent = scenario.produce(traffic.request(tick / RATE) for tick in range(50 * RATE, 97 * RATE))
    scenario.produce([b"<b>not JSON</b>"])
    ksketch.Worker(scenario.job, until_end=True).run()
    scenario.produce([traffic.request(97)] * 7)
    page = page.context.browser.new_page(timezone_id="Asia/Kolkata")
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    with Dashboard(scenario.job).serving("127.0.0.1", 0) as url:
        page.goto(url)
        chart, rows = page.locator("[data-key=chart] ks-chart"), page.locator("#groups tbody th")
        expect(page.locator(".title")).to_contain_text(f"03:44:50 \N{EN DASH} 03:45:40 GMT+5:30 · {len(sent):,} events")
        expect(rows.first).to_have_text("/product")
        tail = plotted(chart)["latency_ms p99.9"]
        assert min(tail[4:7]) > 2 * max(tail[:4] + tail[7:9])

        drag(chart, START, END)
        records = page.locator("#records .excerpt")
        expect(records.first).to_contain_text(SLOW_CLIENT)
        expect(page.locator(".headline")).to_contain_text(re.compile(f"{SLOW_ENDPOINT.path}.*{SLOW_CLIENT}"))
        shown = [sent[0, int(re.search(r"offset (\d+)", text)[1])] for text in records.all_inner_texts()]
        assert {(each["endpoint"], each["ip"]) for each in shown} == {(SLOW_ENDPOINT.path, SLOW_CLIENT)}
        assert shown[0]["latency_ms"] == max(each["latency_ms"] for each in sent.values())
        edges = page.evaluate("['from', 'to'].map(edge => new URLSearchParams(location.search).get(edge))")
        assert edges == [iso_time(START), iso_time(END)]

        # Beside a long label on a phone, the culprit's name stays whole.
        page.set_viewport_size({"width": 320, "height": 700})
        culprit = page.locator(".finding b", has_text=SLOW_CLIENT).first
        assert culprit.evaluate("name => name.scrollWidth <= name.clientWidth")
        page.set_viewport_size({"width": 1280, "height": 720})

        # The table leads there too.
        page.get_by_label("Sort by the change in latency_ms p99", exact=True).click()
        expect(rows.first).to_have_text(SLOW_ENDPOINT.path)
        for place in (0, 1):
            rows.nth(place).get_by_role("checkbox").check()
        expect(page.locator(".chip")).to_have_count(2)
        page.click("#unzoom")
        page.get_by_text("Log axis").click()
        page.get_by_text("UTC", exact=True).click()
        page.reload()
        expect(page.locator(".title")).to_contain_text("22:14:50 \N{EN DASH} 22:15:40 UTC")
        expect(page.locator(".chip")).to_have_count(2)
        assert len(plotted(chart)[SLOW_ENDPOINT.path]) == 10
        page.mouse.move(*place_of(chart, 1000 * (BEGAN + 97)))
        expect(chart.locator(".tip")).to_contain_text(f"22:15:35 \N{EN DASH} 22:15:40still open{SLOW_ENDPOINT.path}")

        page.get_by_role("link", name="Dead letters 1").click()
        expect(page.locator(".reason")).to_contain_text(re.compile("1not JSON.*<b>not JSON</b>"))
        expect(page.locator("#partitions tbody td").nth(2)).to_have_text("7")
        page.close()
    assert not errors
