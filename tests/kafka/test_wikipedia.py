"""A day of edits through real Kafka, against exact answers."""

import json
import shutil
import signal
import subprocess
from collections import Counter

import pytest

from harness.jobs import job_text, ksketch
from harness.scenario import wait_for
from tests.support.wikipedia import INPUT, SUMMARIES, check_against_exact, generate_edits, write_edits


def start_three(scenario):
    scenario.define(SUMMARIES, input=INPUT)
    scenario.create_topic(6)
    workers = [scenario.start() for _ in range(3)]
    scenario.wait_for_members(3)
    return workers


def test_three_workers(scenario, edits):
    workers = start_three(scenario)
    placed = scenario.produce(edits)
    scenario.wait_for_total(len(edits))
    for worker, number in zip(workers, [signal.SIGTERM, signal.SIGINT, signal.SIGTERM], strict=True):
        worker.stop(number)
        assert "Read 0 records" not in worker.log
    assert scenario.members() == []
    summaries = scenario.summaries()
    check_against_exact(summaries, placed)
    assert {each["window"]["start"][11:13] for each in summaries if each["window"] and not each["final"]} == {"23"}


def test_a_worker_is_killed_and_another_joins(scenario):
    edits, workers = generate_edits(), start_three(scenario)
    placed = scenario.produce(edits[:5000])
    wait_for(scenario.totals)
    placed |= scenario.produce(edits[5000:10_000])
    workers[0].kill()
    newcomer = scenario.start()
    placed |= scenario.produce(edits[10_000:])
    newcomer.wait_for_log("stage took")
    scenario.wait_for_total(len(edits))
    scenario.run_to_end()
    check_against_exact(scenario.summaries(), placed)
    assert scenario.ledger().read == scenario.ledger().summarised == len(edits)


def test_a_file_gives_the_same_with_no_broker(edits, tmp_path):
    job_file = tmp_path / "job.yaml"
    job_file.write_text(job_text(SUMMARIES, input=INPUT, kafka={"bootstrap.servers": "127.0.0.1:1"}))
    done = ksketch("run", job_file, "--file", write_edits(edits, tmp_path))
    summaries = [json.loads(line) for line in done.stdout.splitlines()]
    check_against_exact(summaries, {(0, offset): edit for offset, edit in enumerate(edits)})
    assert done.returncode == 0 and all(each["final"] for each in summaries)


def test_send_then_run_then_kcat_and_jq(scenario, tmp_path):
    if not (shutil.which("kcat") and shutil.which("jq")):
        pytest.skip("kcat and jq are not installed.")
    scenario.define(SUMMARIES, input=INPUT)
    edits = generate_edits()
    assert f"{len(edits):,}" in ksketch("send", scenario.job_file, write_edits(edits, tmp_path)).stdout
    scenario.run_to_end()
    kcat = ["kcat", "-C", "-b", scenario.bootstrap, "-t", scenario.job.summary_topic, "-e", "-q"]
    records = subprocess.run(kcat, capture_output=True, check=True, timeout=60).stdout
    query = 'map(select(.summary == "overall"))[-1] | [.count, .metrics.added.count, .metrics.top.items[0].item]'
    answer = subprocess.run(["jq", "-s", query], input=records, capture_output=True, check=True).stdout
    ((busiest, _),) = Counter(edit["user"] for edit in edits).most_common(1)
    assert json.loads(answer) == [len(edits), len(edits), busiest]
