"""`ksketch demo` and its traffic."""

import os
import re
import signal
import subprocess
import sys

from harness.incidents import Published
from harness.jobs import KSKETCH, ksketch
from harness.scenario import WorkerProcess
from ksketch.broker.ports import free_port
from ksketch.demo.traffic import BUSIEST_CLIENT, SLOW_CLIENT, SLOW_ENDPOINT, Traffic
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


def test_the_incident_hides_from_counts_and_the_printed_job_explains_it():
    job = parse_job(ksketch("demo", "--print-job").stdout.replace("by_endpoint:", "s:"), environment={})
    began = 1_700_000_040
    traffic = Traffic(began, seed=1)
    published = Published(job, [traffic.request(tick / 2000) for tick in range(50_000)])
    before, during = (((began + start) * 1000, (began + start + 10) * 1000) for start in (0, 10))
    by_count = sorted(published.rollups(during), key=lambda rollup: -rollup.count)
    slow = next(rollup for rollup in by_count if rollup.group == {"endpoint": SLOW_ENDPOINT.path})
    assert len(by_count) == 27 and by_count.index(slow) >= 10
    assert slow.sketch("top_ip").top(1)[0].item == BUSIEST_CLIENT
    assert published.explain(None, before, during).verdict == "nothing"

    found = published.explain("latency_ms", before, during)
    assert [each.group for each in found.groups] == [slow.group]
    assert {(each.metric, each.item) for each in found.items} == {("slow_ip", SLOW_CLIENT), ("top_ip", SLOW_CLIENT)}
    assert [each.value["ip"] for each in found.records] == [SLOW_CLIENT] * 5
