"""The summaries as Prometheus takes them."""

import json
import re
import urllib.request

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from harness.jobs import make_job, payload, run_locally
from harness.monitoring import prometheus, promtool
from harness.scenario import CHECKOUT, wait_for
from ksketch.broker.ports import free_port
from ksketch.core.label_names import RESERVED, group_labels, label_names
from ksketch.dashboard.exporter import Exporter
from ksketch.dashboard.server import Dashboard
from ksketch.dashboard.store import Store
from ksketch.subscriber.records import Heading, decoder

T0 = 1_700_000_040
METRICS = {
    "latency": {"type": "quantiles", "field": "ms"},
    "users": {"type": "distinct", "field": "ms"},
    "top": {"type": "heavy_hitters", "field": "ms"},
    "size": {"type": "stats", "field": "ms"},
    "slow": {"type": "share", "where": "ms > 5"},
    "slowest": {"type": "sample", "method": "largest", "by": "ms"},
}
VALUES = ["/checkout", 'a"} 1\nup{b="\\n', "é", 1, "1", True, "true", None, "null", "", [1], "[1]"]
SUMMARIES = {
    "api": {"group_by": ["endpoint", "statusCode", "le", "metric"], "window": "1m", "metrics": METRICS},
    "few": {"group_by": ["endpoint"], "max_groups": 2},
}
EVENTS = [{"ts": T0, "endpoint": each, "statusCode": 200, "le": 1, "ms": 7} for each in VALUES]
PANELS = json.loads((CHECKOUT / "config" / "grafana-dashboard.json").read_text())["panels"]
QUERIES = [panel["targets"][0]["expr"] for panel in PANELS]


def exporter_of(records, job):
    store = Store(job, 10**8)
    for value in map(payload, records):
        store.add(decoder(Heading)(value), value)
    return Exporter(job, store, 10_000)


def samples(text):
    return [sample for family in text_string_to_metric_families(text.decode()) for sample in family.samples]


def test_each_field_is_a_label_and_promtool_agrees():
    job = make_job(SUMMARIES, edition=2, input={"timestamp": "ts"})
    text = exporter_of(run_locally(job, EVENTS)[0], job).text("/metrics")
    promtool("check", "metrics", text=text.decode())
    found = samples(text)
    # To Prometheus, an empty label is an absent one.
    assert len({(each.name, *sorted((k, v) for k, v in each.labels.items() if v)) for each in found}) == len(found)
    events = [each.labels for each in found if each.name == "ksketch_group_events"]
    common = {"ksketch_job": "test", "summary": "api", "status_code": "200", "group_le": "1", "group_metric": "null"}
    assert all(common | {"endpoint": value} in events for value in VALUES[:3])
    assert common | {"endpoint": "1", "quoted": "endpoint"} in events and common | {"endpoint": "1"} in events
    assert {"ksketch_job": "test", "summary": "few", "overflow": "true"} in events
    assert set(re.findall(r"ksketch_group_\w+", str(QUERIES))) <= {each.name for each in found}


@pytest.mark.parametrize("edition", [1, 2])
def test_both_forms_are_served_and_the_edition_picks_the_default(edition):
    job = make_job(SUMMARIES, edition=edition, input={"timestamp": "ts"})
    exporter = exporter_of(run_locally(job, EVENTS)[0], job)
    assert exporter.text("/metrics") == exporter.text(f"/metrics/v{edition}")
    released, labelled = (samples(exporter.text(f"/metrics/v{form}")) for form in (1, 2))
    assert [each.value for each in released] == [each.value for each in labelled]
    assert released[0].name == "ksketch_summary_count" and "group" in released[0].labels


def test_a_window_is_exported_only_once_all_of_its_groups_are_final():
    job = make_job({"s": {"group_by": ["g"], "window": "1m"}}, edition=2, input={"timestamp": "ts"})
    records = run_locally(job, [{"ts": T0 + 60 * minute, "g": g} for minute in (0, 1) for g in "ab"])[0]

    def ends(records):
        return [each.value for each in samples(exporter_of(records, job).text("/metrics")) if "_end_" in each.name]

    assert ends([*records[:3], records[3] | {"final": False}]) == [T0 + 60] * 2
    assert ends(records) == [T0 + 120] * 2


def test_a_field_that_needs_no_mending_keeps_its_name():
    fields = ["user.id", "user_id", "userId", "__name__", "5xx", "job", "group_job", "客户", "$headers.x-trace"]
    assert " ".join(label_names(fields).values()) == (
        "user_id_2 user_id user_id_3 name group_5xx group_job_2 group_job group headers_x_trace"
    )


@settings(max_examples=60)
@given(st.lists(st.sampled_from(sorted(RESERVED)) | st.text("aB_.2é", min_size=1, max_size=4), unique=True))
def test_label_names_are_valid_and_apart_in_any_order(fields):
    names = label_names(fields, {"a", "b_2"})
    assert len(set(names.values()) - RESERVED - {"a", "b_2"}) == len(fields)
    assert all(re.fullmatch("[a-z][a-z0-9_]*", name) for name in names.values())
    assert label_names(fields[::-1], {"a", "b_2"}) == names


def test_text_that_only_starts_like_a_number_is_not_marked():
    assert group_labels({"ip": "10.0.0.1"}, False, {"ip": "ip"}) == {"ip": "10.0.0.1"}


@pytest.mark.slow
def test_prometheus_scrapes_the_dashboard_and_a_worker_and_answers_grafana(scenario, tmp_path):
    scenario.define(SUMMARIES, edition=2, input={"timestamp": "ts"})
    scenario.create_topic(1)
    scenario.produce([*EVENTS, *[{"ts": T0 + 100}] * 200])
    worker, fetch = f"127.0.0.1:{free_port()}", urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    scenario.start("--http", worker).wait_for_log("Created")
    wait_for(lambda: any(each["final"] for each in scenario.summaries()))
    with (
        Dashboard(scenario.job).serving("127.0.0.1", 0) as url,
        prometheus(tmp_path, [url.removeprefix("http://").rstrip("/"), worker]) as query,
    ):
        wait_for(lambda: len(query('ksketch_group_events{summary="api"}')) == len(VALUES))
        for value in VALUES[:3]:
            p99 = f'ksketch_group_quantile{{endpoint={json.dumps(value)}, percentile="p99", bound="lower"}}'
            assert [(labels["endpoint"], number) for labels, number in query(p99)] == [(value, 7)]
        filled = {"$job": scenario.name, "$summary": "api", "$__rate_interval": "1m"}
        for text in QUERIES:
            wait_for(lambda text=text: query(re.sub(r"\$\w+", lambda name: filled[name[0]], text)), text, 30)
        assert [number for _, number in query("up")] == [1, 1]
        for address in (f"{url}metrics/v2", f"http://{worker}/metrics"):
            promtool("check", "metrics", text=fetch(address).read().decode())
        assert b"ksketch_summary_count{" in fetch(f"{url}metrics/v1").read()
