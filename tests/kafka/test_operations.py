"""Metrics, probes, logs, status, reset and --workers, on real Kafka."""

import json
import urllib.error
import urllib.request
from dataclasses import asdict

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from harness.jobs import ksketch
from harness.scenario import wait_for
from harness.traffic import START
from ksketch.broker.ports import free_port


def get(port, path):
    """The status and the body. The status is 0 while nothing listens."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}{path}"
        ) as reply:
            return reply.status, reply.read().decode()
    except OSError as error:
        return getattr(error, "code", 0), ""


def scrape(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    return {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}


def test_probes_metrics_and_json_logs(scenario, traffic):
    traffic.send(1000)
    scenario.run_to_end()
    blocker, port = scenario.open_transaction(scenario.job.state_topic, range(3)), free_port()
    worker = scenario.start("--http", str(port), "--log-format", "json")
    wait_for(lambda: scrape(port).get(("ksketch_restoring", "merge")))
    assert [get(port, path)[0] for path in ("/healthz", "/readyz", "/other")] == [200, 503, 404]
    blocker.abort_transaction(30)
    wait_for(lambda: get(port, "/readyz")[0] == 200)
    before = traffic.ledger.dead_lettered
    traffic.send(1000)
    traffic.verify()
    found = wait_for(lambda: (now := scrape(port))["ksketch_records_read_total",] == 1000 and now)
    assert found["ksketch_records_total", "dead_lettered"] == traffic.ledger.dead_lettered - before
    assert sum(value for (name, *_), value in found.items() if name == "ksketch_records_total") == 1000
    assert found["ksketch_watermark_seconds", "0"] == pytest.approx(START / 1000 + 200, abs=2)
    assert (found["ksketch_partitions", "sketch"], found["ksketch_partitions", "merge"]) == (4, 3)
    for name in ("commit_seconds_total", "restore_seconds", "sketch_bytes"):
        assert found[f"ksketch_{name}", "merge"] > 0
    assert found["process_resident_memory_bytes",] > 0

    hidden = scenario.open_transaction(scenario.topic, [0])
    traffic.send(50, partition=0)
    wait_for(lambda: scrape(port)["ksketch_lag_offsets", "sketch"] == 51)
    hidden.abort_transaction(30)
    taken = ksketch("run", scenario.job_file, "--http", port, "--log-format", "json")
    assert f"Cannot listen on 127.0.0.1:{port}" in json.loads(taken.stderr)["message"] and taken.returncode == 1
    worker.stop()
    assert {json.loads(line)["level"] for line in worker.log.splitlines()} == {"info", "warning"}


def test_status(scenario, traffic):
    def status():
        return json.loads(ksketch("status", scenario.job_file, "--format", "json").stdout)

    traffic.send(1000)
    assert [status()[key] for key in ("lag", "watermark")] == [1000, None]
    scenario.run_to_end()
    ledger = asdict(traffic.ledger)
    traffic.send(30, partition=2)
    found = status()
    assert (found["ledger"], found["lag"]) == (ledger, 30)
    assert (found["workers"], found["watermark"]) == ({"sketch": 0, "merge": 0}, "2023-11-14T22:15:39.600Z")
    assert [each["lag"] for each in found["inputs"]] == [0, 0, 30, 0]
    text = ksketch("status", scenario.job_file).stdout
    assert f"1,000 read = {ledger['summarised']} summarised" in text and f"held by {scenario.topic} partition 0" in text
    # One stage at a time: together, a last report of progress can come after the merge stage has left.
    assert scenario.start("--role", "sketch", "--until-end").wait() == 0
    assert status()["partials_lag"] > 0
    assert scenario.start("--role", "merge", "--until-end").wait() == 0
    assert status()["partials_lag"] == 0


@pytest.mark.parametrize("shared_output", [False, True])
def test_reset_asks_first_and_then_the_job_starts_afresh(scenario, traffic, shared_output):
    if shared_output:
        traffic.define(output={"topic": f"{scenario.name}-shared"})
    traffic.send(1000)
    worker = scenario.start()
    traffic.verify()
    refused = ksketch("reset", scenario.job_file, "--yes")
    assert refused.returncode == 1 and "Stop them first" in refused.stderr
    worker.stop()
    for answer in ("n\n", ""):
        assert ksketch("reset", scenario.job_file, input=answer).returncode == 1
    traffic.check()
    scenario.producer.produce(scenario.job.summary_topic, b'{"summary": "theirs", "count": 1}', b'{"job":"other"}')
    scenario.producer.flush(30)
    assert ksketch("reset", scenario.job_file, input="y\n").returncode == 0
    assert (scenario.totals(), scenario.ledger().read) == ({"theirs": 1} if shared_output else {}, 0)
    if shared_output:
        scenario.producer.produce(scenario.job.summary_topic, None, b'{"job":"other"}')
        scenario.producer.flush(30)
    scenario.run_to_end()
    traffic.check()


def test_supervised_workers_are_replaced_and_never_orphaned(scenario, traffic):
    supervisor = scenario.start("--workers", "2")
    scenario.wait_for_members(2)
    traffic.send(1000)
    family = psutil.Process(supervisor.process.pid)
    family.children()[0].kill()
    supervisor.wait_for_log("Starting another")
    traffic.send(1000)
    traffic.verify()
    scenario.wait_for_members(2)
    workers = family.children()
    supervisor.kill()
    wait_for(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers))
    assert scenario.members() == []


def test_supervised_workers_stop_cleanly_and_run_until_the_end(scenario, traffic):
    supervisor = scenario.start("--workers", "2")
    scenario.wait_for_members(2)
    supervisor.stop()
    traffic.send(1000)
    assert scenario.start("--workers", "2", "--until-end").wait() == 0
    traffic.check()


def test_a_topic_pattern_takes_in_topics_made_later(scenario):
    scenario.define({"s": {"group_by": "$topic"}}, input={"topics": [f"^{scenario.name}-"]})
    scenario.create_topic(2)
    scenario.produce([{}] * 10)
    scenario.start()
    scenario.wait_for_total(10)
    scenario.topic = f"{scenario.name}-later"
    scenario.create_topic(1)
    scenario.produce([{}] * 5)
    scenario.wait_for_total(15)
    assert len(scenario.summaries()) == 2
