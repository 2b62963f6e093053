"""`query`, `exact` and `audit` on real Kafka."""

import csv
import json
from collections import Counter
from urllib.request import ProxyHandler, build_opener

import pytest
from confluent_kafka import TopicPartition

from harness.jobs import ksketch, make_job
from harness.scenario import wait_for
from harness.traffic import Traffic
from ksketch.dashboard.server import Dashboard
from ksketch.subscriber.query import Query
from tests.support.wikipedia import INPUT, SUMMARIES

T0 = 1_700_000_040


def lines(*arguments):
    done = ksketch(*arguments, "--format", "json")
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_a_day_of_edits(scenario, edits):
    deltas, users = sorted(edit["delta"] for edit in edits), Counter(edit["user"] for edit in edits)
    percentiles = {f"p{percent}": deltas[-(-percent * len(deltas) // 100) - 1] for percent in (50, 90, 99)}
    busiest = users.most_common(2)
    scenario.define(SUMMARIES, input=INPUT)
    scenario.create_topic(6)
    scenario.produce(edits)
    scenario.run_to_end()

    (day,) = lines("query", scenario.job_file, "hourly")
    metrics = day["metrics"]
    assert day["count"] == len(edits)
    assert day["window"] == {"start": "2015-09-12T00:00:00Z", "end": "2015-09-13T00:00:00Z"}
    for label, exact in percentiles.items():
        assert metrics["delta"]["quantiles"][label]["lower"] <= exact <= metrics["delta"]["quantiles"][label]["upper"]
    assert metrics["users"]["lower"] <= len(users) <= metrics["users"]["upper"]
    top = metrics["top"]["items"][0]
    assert top["item"] == busiest[0][0] and top["lower"] <= busiest[0][1] <= top["upper"]
    hours = ["--from", "2015-09-12T06:00", "--to", "2015-09-12T08:00:00Z"]
    channels = lines("query", scenario.job_file, "hourly", "--by", "channel", *hours)
    english = sum(edit["channel"] == "#en.wikipedia" and edit["time"][11:13] in ("06", "07") for edit in edits)
    assert {"group": {"channel": "#en.wikipedia"}, "count": english} in [
        {k: c[k] for k in ("group", "count")} for c in channels
    ]

    shares = [flag for q in (0.5, 0.9, 0.99) for flag in ("--quantile", q)]
    found = lines("exact", scenario.job_file, "--field", "delta", *shares)
    assert [each["value"] for each in found] == list(percentiles.values())
    found = lines("exact", scenario.job_file, "--field", "user", "--top", 2)
    assert [(each["item"], each["value"], each["certain"]) for each in found] == [(*each, True) for each in busiest]
    assert lines("exact", scenario.job_file, "--field", "delta", "--quantile", 1, *hours)[0]["count"] == sum(
        c["count"] for c in channels
    )

    passed = ksketch("audit", scenario.job_file)
    assert passed.returncode == 0 and "The audit passed" in passed.stdout and "Not checked" not in passed.stdout
    victim = next(
        m
        for m in scenario.read(scenario.job.summary_topic)
        if b'T06:00:00Z","end' in m.key() and b'"final":true' in m.value()
    )

    def audit_with(value):
        scenario.producer.produce(victim.topic(), value, victim.key(), victim.partition())
        scenario.producer.flush(30)
        return ksketch("audit", scenario.job_file, *hours)

    count, estimate = json.loads(victim.value()), json.loads(victim.value())
    count["count"] += 1
    estimate["metrics"]["delta"]["quantiles"]["p50"] = dict.fromkeys(("value", "lower", "upper"), 1e9)
    for tampered in (json.dumps(count), json.dumps(estimate), None):
        failed = audit_with(tampered)
        assert failed.returncode == 1 and "WRONG" in failed.stdout
    assert audit_with(victim.value()).returncode == 0


def test_audit_while_the_job_runs_and_after_retention(scenario):
    traffic = Traffic(scenario)
    traffic.define()
    scenario.create_topic(2)
    traffic.send(3000)
    scenario.run_to_end()
    scenario.start("--role", "sketch")
    traffic.send(1000)
    scenario.start("--role", "merge")
    assert ksketch("audit", scenario.job_file).returncode == 0
    traffic.verify()
    for future in scenario.admin.delete_records([TopicPartition(scenario.topic, 0, 400)]).values():
        future.result()
    done = ksketch("audit", scenario.job_file)
    assert done.returncode == 0 and "Not checked: 3 windows whose input retention has deleted" in done.stdout


@pytest.fixture
def hopping(scenario):
    metrics = {"m": {"type": "stats", "field": "v"}, "top": {"type": "heavy_hitters", "field": "g"}}
    windows = {"even": {"size": "1m", "every": "20s"}, "odd": {"size": "50s", "every": "20s"}}
    scenario.define(
        {k: {"window": w, "group_by": "g", "metrics": metrics} for k, w in windows.items()}, input={"timestamp": "ts"}
    )
    scenario.create_topic(1)
    for seconds in (range(240), range(10)):
        scenario.produce({"ts": T0 + s, "v": -1, "g": ["=cmd|' /C calc'!A0", "\x1b[2J"][s % 2]} for s in seconds)
        scenario.run_to_end()
    return scenario.job_file


def test_hopping_windows_and_late_parts_count_once_and_text_stays_text(hopping):
    assert lines("query", hopping, "even")[0]["count"] == 250
    assert lines("query", hopping, "even", "--from", T0 + 20, "--to", T0 + 140)[0]["count"] == 120
    cut = ksketch("query", hopping, "even", "--from", T0 + 5, "--to", T0 + 150)
    assert "starts at 2023-11-14T22:14:20Z" in cut.stderr and "ends at 2023-11-14T22:16:20Z" in cut.stderr
    assert "no multiple of its hop" in ksketch("query", hopping, "odd").stderr
    assert lines("query", hopping, "odd", "--from", T0 + 20, "--to", T0 + 70)[0]["count"] == 50
    assert ksketch("audit", hopping).returncode == 0

    assert "\\x1b[2J" in (table := ksketch("query", hopping, "even", "--by", "g").stdout) and "\x1b" not in table
    rows = csv.DictReader(ksketch("query", hopping, "even", "--by", "g", "--format", "csv").stdout.splitlines())
    assert sorted((row["g"], row["top.1"], row["m.sum"]) for row in rows) == [
        (text, text, "-125.0") for text in ("'=cmd|' /C calc'!A0", "\\x1b[2J")
    ]
    for arguments, message in (
        (["evn"], "Did you mean 'even'?"),
        (["even", "--by", "h"], "grouped by g"),
        (["even", "--to", "x"], "not a time"),
        (
            ["even", "--from", T0 + 25, "--to", T0 + 90],
            "no whole 1m window of even. Try --from 2023-11-14T22:14:20Z --to 2023-11-14T22:15:20Z.",
        ),
    ):
        assert message in ksketch("query", hopping, *arguments).stderr


@pytest.mark.parametrize(("edition", "end", "waits"), [(2, None, True), (2, 60_000, False), (1, None, False)])
def test_an_empty_answer_says_when_the_newest_events_may_be_on_their_way(edition, end, waits):
    text = Query(make_job({"s": {"window": "1m"}}, edition=edition), "s", start=0, end=end).why_empty()
    assert text.startswith("No summaries of s") and ("take about 1m" in text) == waits


def test_query_and_the_dashboard_name_a_metric_that_was_added_within_the_range(scenario):
    metrics = {"old": {"type": "stats", "field": "v"}}
    scenario.define({"s": {"window": "1m", "metrics": metrics}}, input={"timestamp": "ts"})
    scenario.create_topic(1)
    scenario.produce({"ts": T0 + second, "v": 1} for second in range(150))
    scenario.run_to_end()
    metrics["new"] = {"type": "quantiles", "field": "v"}
    scenario.define({"s": {"window": "1m", "metrics": metrics}}, input={"timestamp": "ts"})
    scenario.produce({"ts": T0 + second, "v": 1} for second in range(150, 400))
    scenario.run_to_end()
    warning = "The metric new was in the job for only 250 of these 400 events."
    said = ksketch("query", scenario.job_file, "s").stderr
    assert warning in said and "metric old" not in said
    assert "WARNING" not in ksketch("query", scenario.job_file, "s", "--from", T0 + 180).stderr
    dashboard = Dashboard(scenario.job)
    with dashboard.serving("127.0.0.1", 0) as url:
        wait_for(lambda: dashboard.loaded)
        assert json.load(build_opener(ProxyHandler({})).open(f"{url}api/view?summary=s"))["notes"] == [warning]
