"""The two exact metrics, through both stages and every reader."""

import csv
import json
import random
import socket
import subprocess
import urllib.request
from contextlib import suppress

import pytest
from playwright.sync_api import expect

from harness.jobs import KSKETCH, ksketch, make_job, run_locally
from harness.scenario import wait_for
from ksketch.errors import KsketchError
from tests.support.simulation import Simulation

T0 = 1_700_000_040
METRICS = {
    "errors": {"type": "share", "where": {"field": "status", "gte": 500}},
    "slowest": {"type": "sample", "method": "largest", "by": "ms", "size": 3},
}


def entry(metric, events):
    (summary,), _, _ = run_locally(make_job({"s": {"metrics": {"m": metric}}}), events)
    return summary["metrics"]["m"]


@pytest.mark.parametrize(
    ("where", "matched"),
    [
        ({"field": "status", "gte": 500}, 2),
        ([{"field": "status", "gte": 500}, {"field": "page", "prefix": "/a"}], 1),
        ({"not": {"field": "status", "in": [200, 500]}}, 3),
        ({"field": "status", "exists": False}, 1),
    ],
)
def test_a_share_is_of_all_events(where, matched):
    events = [{"status": 200}, {"status": 500, "page": "/a"}, {"status": "503"}, {"status": "bad"}, {}]
    found = entry({"type": "share", "where": where}, events)
    assert (found["count"], found["matched"], found["share"]) == (5, matched, matched / 5)


def test_the_largest_may_be_negative_or_zero():
    events = [{"ms": value} for value in (-5, 0, "-2.5", -1e300, "fast", None)]
    found = entry(METRICS["slowest"], events)
    assert (found["by"], [item["offset"] for item in found["items"]]) == ([0, -2.5, -5], [1, 2, 0])
    assert (found["count"], found["invalid"], found["missing"]) == (4, 1, 1)


def test_commits_and_restarts_change_nothing_though_values_tie():
    chance, found = random.Random(1), []
    events = [{"ms": chance.randrange(20), "status": chance.choice([200, 200, 500])} for _ in range(600)]
    for size in (600, 7):
        run = Simulation(make_job({"s": {"metrics": METRICS}}))
        for start in range(0, 600, size):
            run.feed(events[start : start + size])
            run.step()
            run.restart_merge()
        metrics = run.summaries[0]["metrics"]
        found.append((metrics["slowest"], metrics["errors"]["matched"]))
    assert found[0] == found[1]
    assert (found[0][0]["by"], found[0][1]) == ([19] * 3, sum(event["status"] == 500 for event in events))


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ({"type": "share"}, "where"),
        ({"type": "share", "where": {"field": "status"}}, "a field with a test"),
        ({"type": "sample", "method": "largest"}, "needs 'by'"),
        ({"type": "sample", "by": "ms"}, "'by' needs method largest"),
        (METRICS["slowest"] | {"weight": "w"}, "'weight' needs method bottom_k"),
    ],
)
def test_mistakes(metric, message):
    with pytest.raises(KsketchError, match=message):
        make_job({"s": {"metrics": {"m": metric}}})


def test_another_condition_does_not_merge_with_the_stored_one():
    stored, edited = (
        make_job({"s": {"metrics": {"m": {"type": "share", "where": {"field": "status", "gte": least}}}}}).summaries[
            "s"
        ]
        for least in (500, 400)
    )
    with pytest.raises(KsketchError, match=r"its where was .*500.* and is now .*400"):
        edited.succeeding("s", stored)


def check_dashboard(job_file, page):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def exported():
        with suppress(OSError):
            text = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}metrics").read().decode()
            wanted = ("ksketch_summary_share{", "ksketch_summary_largest{")
            return sorted(float(line.split()[-1]) for line in text.splitlines() if line.startswith(wanted))
        return []

    url, server = f"http://127.0.0.1:{port}/", subprocess.Popen([*KSKETCH, "ui", str(job_file), "--port", str(port)])
    try:
        wait_for(lambda: exported() == [0.25, 2, 70])
        page.goto(url)
        expect(page.locator("section").first).to_contain_text("matched2", timeout=60_000)
        expect(page.locator("section").nth(1)).to_contain_text("70: ")
    finally:
        server.terminate()
        server.wait(30)


def test_every_reader_shows_them_and_audit_checks_them(scenario, page):
    scenario.define({"s": {"window": "1m", "metrics": METRICS}}, input={"timestamp": "ts"})
    scenario.create_topic(1)
    scenario.produce({"ts": T0 + index, "ms": 10 * index, "status": 200 if index % 4 else 500} for index in range(8))
    scenario.produce([{"ts": T0 + 90}] * 192)  # Enough to move the watermark past the window.
    scenario.run_to_end()

    (row,) = csv.DictReader(ksketch("query", scenario.job_file, "s", "--format", "csv").stdout.splitlines())
    assert (row["errors.share"], row["errors.matched"], row["slowest.largest"]) == ("0.01", "2", "70.0")
    watched = ksketch("watch", scenario.job_file, "--until-end").stdout
    assert "errors.share=0.25" in watched and "slowest.largest=70" in watched
    check_dashboard(scenario.job_file, page)

    assert ksketch("audit", scenario.job_file).returncode == 0
    victim = next(m for m in scenario.read(scenario.job.summary_topic) if b'"final":true' in m.value())
    record = json.loads(victim.value())
    record["metrics"]["errors"]["matched"] = 3
    record["metrics"]["slowest"]["by"][2] = 40
    scenario.producer.produce(victim.topic(), json.dumps(record).encode(), victim.key(), victim.partition())
    scenario.producer.flush(30)
    failed = ksketch("audit", scenario.job_file)
    assert failed.returncode == 1
    for finding in ("errors matched", "slowest largest values", "slowest items that have them"):
        assert any("WRONG" in line and finding in line for line in failed.stdout.splitlines())
