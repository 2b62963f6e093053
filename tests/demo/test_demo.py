"""`ksketch demo` and its traffic."""

import os
import re
import signal
import subprocess
import sys

from harness.jobs import KSKETCH, ksketch, run_locally
from harness.scenario import WorkerProcess
from ksketch.broker.ports import free_port
from ksketch.demo.traffic import FLOODED, FLOODER, Traffic
from ksketch.job import parse_job
from tests.support.demo import assert_every_request_is_shown


def test_piped_with_no_java_and_no_kafka():
    # The variable must not draw generated traffic to a user's cluster.
    environment = {"PATH": os.path.dirname(sys.executable), "KAFKA_BOOTSTRAP": f"127.0.0.1:{free_port()}"}
    done = ksketch("demo", "--seconds", 3, "--rate", 500, env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("Generated traffic")
    assert "\x1b" not in done.stdout
    assert assert_every_request_is_shown(done.stdout) == 1500


def test_ctrl_c_shows_the_rest_and_exits(tmp_path):
    demo = WorkerProcess([*KSKETCH, "demo"], tmp_path / "log")
    try:
        demo.wait_for_log("final")
        demo.stop(signal.SIGINT)
    finally:
        demo.kill()
    assert assert_every_request_is_shown(demo.log) > 0


def test_a_reader_that_leaves_ends_the_demo():
    with subprocess.Popen([*KSKETCH, "demo"], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as demo:
        try:
            demo.stdout.readline()
            demo.stdout.close()
            demo.wait(60)
        finally:
            demo.kill()
        assert demo.stderr.read() == b""


def test_on_real_kafka_with_traffic_from_another_process(own_kafka, tmp_path):
    bootstrap = own_kafka().bootstrap
    sent = ksketch("demo", "--traffic-only", "--bootstrap", bootstrap, "--seconds", 1, "--rate", 300)
    assert "Sent 300 requests" in sent.stderr
    done = ksketch("demo", "--bootstrap", bootstrap, "--seconds", 3, "--rate", 100)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.findall(r"all_traffic .*? count=(\d+)", done.stdout) == ["600"]

    # The first release's demo was this job in edition 1. A new demo adds to what that stored.
    first = tmp_path / "first.yaml"
    first.write_text(ksketch("demo", "--print-job").stdout.replace("edition: 2\n", ""))
    for command, flag in (("reset", "--yes"), ("run", "--until-end")):
        assert ksketch(command, first, flag, env=os.environ | {"KAFKA_BOOTSTRAP": bootstrap}).returncode == 0
    done = ksketch("demo", "--bootstrap", bootstrap, "--seconds", 3, "--rate", 100)
    assert re.findall(r"all_traffic .*? count=(\d+)", done.stdout) == ["900"], done.stderr


def test_mistakes_name_the_fix():
    assert "--bootstrap" in ksketch("demo", "--traffic-only").stderr
    assert "--bootstrap is empty" in ksketch("demo", "--bootstrap", "").stderr


def test_the_printed_job_shows_the_incident_in_p99_and_not_in_p50():
    job = parse_job(ksketch("demo", "--print-job").stdout, environment={})
    traffic = Traffic(began=1_700_000_040, seed=1)
    records, dead_letters, _ = run_locally(job, [traffic.request(tick / 2000) for tick in range(60_000)])
    windows = sorted(
        (record for record in records if record["group"] == {"endpoint": FLOODED.path}),
        key=lambda record: record["window"]["start"],
    )
    metrics = [window["metrics"] for window in windows]
    latency = [metric["latency_ms"]["quantiles"] for metric in metrics]
    during = [False, False, True, True, True, False]
    assert not dead_letters
    assert [metric["top_ip"]["items"][0]["item"] == FLOODER for metric in metrics] == during
    assert [quantiles["p99"]["value"] > 1000 for quantiles in latency] == during
    assert all(80 < quantiles["p50"]["value"] < 105 for quantiles in latency)
