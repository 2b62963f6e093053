"""`ksketch alert` on real Kafka, beside a real worker."""

import json
import logging
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import ksketch
from harness.faulty_alerter import STEPS
from harness.jobs import KSKETCH
from harness.monitoring import alertmanager
from harness.scenario import WorkerProcess, wait_for
from ksketch.alerts import read_alerts
from ksketch.alerts.service import run_alerts
from ksketch.broker.ports import free_port
from ksketch.kafka.connection import Connection
from ksketch.recovery.reset import Reset
from tests.support.commands import invoke

ODD = '/pay "<!here>" \\ é\n*'
METRICS = {"ms": {"type": "quantiles", "field": "ms", "quantiles": [0.5]}}
SUMMARIES = {"s": {"group_by": ["http.route"], "window": "1s", "grace": "200ms", "metrics": METRICS}}
SLOW = {"when": "ms.p50 > 500", "windows": 2, "min_count": 5}


def define(scenario, alerts, receivers, summaries=SUMMARIES, edition=2):
    sections = {"input": {"timestamp": "ts", "idle": "2s"}, "output": {"partitions": 2, "every": "500ms"}}
    scenario.define(summaries, edition=edition, alerts=alerts, receivers=receivers, **sections)
    if not scenario.partitions:
        scenario.create_topic(1)


class Traffic:
    """Of two routes, with no gap in its timestamps however busy the machine is. One can be made slow."""

    def __init__(self, scenario):
        self.ms, self._scenario = 10, scenario

    def run(self, stopping):
        sent_to = int(time.time() * 10)
        while not stopping.wait(0.2):
            moments, sent_to = range(sent_to, now := int(time.time() * 10)), now
            routes = [(ODD, self.ms), ("/home", 10)] * 3
            self._scenario.produce(
                {"ts": at * 100, "http": {"route": r}, "ms": ms} for at in moments for r, ms in routes
            )


@contextmanager
def running(task, stop=None):
    stopping = threading.Event()
    with ThreadPoolExecutor() as pool:
        future = pool.submit(task, stopping)
        try:
            yield future
        finally:
            (stop or stopping.set)()
        future.result()


def working(job):
    worker = ksketch.Worker(job)
    return running(lambda _: worker.run(), worker.stop)


def alerting(job):
    return running(lambda stopping: run_alerts(job, stopping))


@contextmanager
def live(scenario):
    with working(scenario.job), running((traffic := Traffic(scenario)).run):
        yield traffic


def published(scenario):
    return [json.loads(each.value()) for each in scenario.read(scenario.job.alert_topic)]


def told(hook, alert, path="/plain"):
    return [body["status"] for body in hook.bodies(path) if body["alert"] == alert]


def start(scenario, *fault):
    launcher = [sys.executable, "-m", "harness.faulty_alerter"] if fault else [*KSKETCH, "alert"]
    log_path = scenario.folder / f"alerter-{len(scenario.workers)}.log"
    scenario.workers.append(WorkerProcess([*launcher, scenario.job_file, *fault], log_path))
    return scenario.workers[-1]


def test_an_incident_from_its_start_to_a_reset(scenario, hook, caplog):
    caplog.set_level(logging.INFO, "ksketch")
    hook.answer = lambda call: (503 if "hush" in call.path else 200, {})
    receivers = {
        "dead": {"type": "slack", "url": f"{hook.url}/hush"},
        "plain": {"type": "webhook", "url": f"{hook.url}/plain"},
    }
    define(scenario, {"slow": SLOW, "quiet": {"silence": "2s", "notify": "plain"}}, receivers)
    job = scenario.job
    assert [each["state"] for each in read_alerts(job)] == ["unwatched"] * 2
    with alerting(job):
        # No worker has ever run.
        wait_for(lambda: told(hook, "quiet") == ["firing"], lambda: caplog.text)
        with pytest.raises(ksketch.KsketchError, match="`ksketch alert` is running"):
            Reset(job, Connection.of(job))
        with live(scenario) as traffic:
            wait_for(lambda: "resolved" in told(hook, "quiet") and read_alerts(job)[0]["problem"] is None)
            time.sleep(3)
            traffic.ms = 900
            wait_for(lambda: told(hook, "slow") == ["firing"], lambda: caplog.text)
            slow = read_alerts(job)[0]
            assert (slow["state"], slow["undelivered"]["dead"]) == ("firing", 1)
            traffic.ms = 10
            wait_for(lambda: told(hook, "slow") == ["firing", "resolved"], lambda: caplog.text)
        wait_for(lambda: told(hook, "quiet")[-1] == "firing")
    firing, resolved = [each for each in published(scenario) if each["alert"] == "slow"]
    assert [firing, resolved] == [body for body in hook.bodies("/plain") if body["alert"] == "slow"]
    assert firing["group"] == {"http.route": ODD} and firing["figures"]["ms.p50"]["lower"] == 900
    assert firing["explanation"]["metric"] == "ms" and firing["explanation"]["during"]["events"] == 60
    assert "Cannot deliver to dead: it answers 503" in caplog.text and "hush" not in caplog.text

    status = invoke("status", scenario.job_file).stdout
    assert "quiet  firing" in status and "not yet delivered to dead" in status and "earlier job file" not in status
    assert f"{job.merge_group} and {job.alert_group}" in invoke("reset", scenario.job_file, "--yes").stdout
    wait_for(lambda: not any(map(scenario._partitions_of, job.alert_topics)))


def test_someone_else_s_topic_of_alerts_is_left_alone(scenario):
    define(scenario, {"quiet": {"silence": "5m"}}, {})
    scenario.create_topic(1, scenario.job.alert_topic)
    scenario.producer.produce(scenario.job.alert_topic, b"theirs")
    scenario.producer.flush(30)
    with pytest.raises(ksketch.KsketchError, match="records that are not the job's"):
        run_alerts(scenario.job, threading.Event())
    assert Reset(scenario.job, Connection.of(scenario.job)).topics == []


@pytest.mark.slow
@pytest.mark.parametrize("edition", [1, 2])
def test_a_backfill_pages_for_neither_its_incidents_nor_silence(scenario, hook, edition):
    summaries = SUMMARIES | {"ever": {"metrics": METRICS}}
    alerts = {
        "slow": SLOW | {"summary": "s"},
        "idle": {"summary": "s", "when": "count == 0", "by": [], "windows": 2, "max_delay": "1m"},
        "ever": {"summary": "ever", "when": "ms.p50 > 500"},
        "early": {"summary": "s", "when": "ms.p50 > 500", "drafts": True},
        "quiet": {"silence": "20s"},
    }
    define(scenario, alerts, {"plain": {"type": "webhook", "url": f"{hook.url}/plain"}}, summaries, edition)
    month_ago = int(time.time()) - 30 * 86_400
    with working(scenario.job), alerting(scenario.job):
        for day in range(25):
            scenario.produce({"ts": month_ago + day * 86_400 + n // 10, "ms": 900} for n in range(50))
            time.sleep(1)
        assert hook.calls == [] and "behind the clock" in read_alerts(scenario.job)[0]["problem"]
        traffic = Traffic(scenario)
        traffic.ms = 900
        with running(traffic.run):
            wait_for(lambda: all(told(hook, name) == ["firing"] for name in ("slow", "ever", "early")))
        # The input is dead and the worker is not, so event time runs on.
        wait_for(lambda: told(hook, "quiet") == ["firing"] and told(hook, "idle")[-1:] == ["firing"])
        assert [body["reason"] for body in hook.bodies("/plain") if body["alert"] == "slow"] == [None, "no_data"]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_kill_or_a_freeze_at_any_step_neither_loses_nor_doubles_an_alert(scenario, hook):
    define(scenario, {"slow": SLOW | {"explain": False}}, {"plain": {"type": "webhook", "url": f"{hook.url}/plain"}})
    faults = [(step, "SIGKILL") for step in STEPS] + [("committed", "SIGSTOP"), ("judged", "SIGSTOP")]
    rounds = [(step, status, name) for step, name in faults for status in ("firing", "resolved")]
    with live(scenario) as traffic:
        for count, (step, status, name) in enumerate(rounds, 1):
            victim = start(scenario, step, status, name)
            victim.wait_for_log("Watching")
            traffic.ms = 900 if status == "firing" else 10
            victim.wait_for_log(f"fault at {step}")
            heir = start(scenario)
            heir.wait_for_log("Watching")
            wait_for(lambda n=count: len({body["id"] for body in hook.bodies("/plain")}) == n, scenario.logs)
            if name == "SIGSTOP":
                victim.thaw()
                victim.wait_for_log("Starting again from the last commit")
                victim.stop()
            heir.stop()
    events, calls = published(scenario), hook.bodies("/plain")
    assert [each["status"] for each in events] == [status for _, status, _ in rounds]
    # Only a request that was under way, or about to start, is repeated.
    repeats = [step == "answered" or (step, name) == ("committed", "SIGSTOP") for step, _, name in rounds]
    assert calls == [event for event, is_repeated in zip(events, repeats, strict=True) for _ in range(1 + is_repeated)]


@pytest.mark.slow
def test_two_copies_page_once_and_hand_over(scenario, hook):
    define(scenario, {"slow": SLOW}, {"plain": {"type": "webhook", "url": f"{hook.url}/plain"}})
    with live(scenario) as traffic:
        copies = [start(scenario), start(scenario)]
        wait_for(lambda: scenario.members(scenario.job.alert_group) == [0, 1], scenario.logs)
        traffic.ms = 900
        wait_for(lambda: hook.calls, scenario.logs)
        standby, leader = sorted(copies, key=lambda copy: "Watching" in copy.log)
        # Longer than a command would wait for the lease.
        time.sleep(36)
        assert "Watching" not in standby.log and "Starting again" not in scenario.logs()
        leader.process.send_signal(signal.SIGINT)
        standby.wait_for_log("with 1 firing")
        standby.stop()
    define(scenario, {"other": {"silence": "1h"}}, {"plain": {"type": "webhook", "url": f"{hook.url}/plain"}})
    with alerting(scenario.job):
        wait_for(lambda: len(hook.calls) > 1)
    assert [(body["status"], body["reason"]) for body in hook.bodies("/plain")] == [
        ("firing", None),
        ("resolved", "removed"),
    ]


@pytest.mark.slow
def test_alertmanager_gets_an_alert_again_after_its_restart_and_then_its_resolution(scenario, hook, tmp_path):
    port = free_port()
    receivers = {"am": {"type": "alertmanager", "url": f"http://127.0.0.1:{port}"}}
    define(scenario, {"slow": SLOW | {"labels": {"severity": "page"}}}, receivers)

    def notified():
        return [alert for body in hook.bodies("/am") for alert in body["alerts"]]

    with live(scenario) as traffic, alerting(scenario.job):
        with alertmanager(tmp_path, f"{hook.url}/am", port):
            wait_for(lambda: read_alerts(scenario.job)[0]["problem"] is None)
            time.sleep(3)
            traffic.ms = 900
            (firing,) = wait_for(notified)
        # With its own folder it remembers no notification, so the webhook shows that it has the alert again.
        (tmp_path / "second").mkdir()
        with alertmanager(tmp_path / "second", f"{hook.url}/am", port):
            wait_for(lambda: len(notified()) == 2)
            traffic.ms = 10
            wait_for(lambda: len(notified()) == 3)
    labels = {"alertname": "slow", "ksketch_job": scenario.name, "summary": "s", "severity": "page", "http_route": ODD}
    assert [(each["status"], each["labels"]) for each in notified()] == [
        (s, labels) for s in ("firing", "firing", "resolved")
    ]
    assert "ms rose" in firing["annotations"]["description"]
