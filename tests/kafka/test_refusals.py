"""Mistakes that Kafka answers with a refusal, and input that must not exhaust a worker. On real Kafka."""

import json
import random
import threading
import time
from contextlib import suppress

import psutil
import pytest
from confluent_kafka import Producer

from harness.jobs import KSKETCH
from harness.scenario import WorkerProcess
from ksketch.errors import ClusterError, JobFileError
from ksketch.inspection.report import check_with_cluster
from ksketch.kafka.connection import SMALL_FETCH_BYTES, Connection
from ksketch.kafka.expansion import fit_fetches
from ksketch.runner.worker import Worker


def run_here(scenario):
    """In this process. A worker that retries for ever is stopped, and has then not reached the end."""
    worker = Worker(scenario.job, until_end=True)
    timer = threading.Timer(90, worker.stop)
    timer.start()
    try:
        worker.run()
    finally:
        timer.cancel()
    assert worker.reached_end


def test_a_record_that_a_topic_will_never_take_stops_the_worker(scenario):
    scenario.define({"s": {}})
    scenario.create_topic(1)
    letters = scenario.job.dead_letter_topic
    scenario.create_topic(1, letters, {"cleanup.policy": "compact"})
    scenario.produce([{}, b"junk with no key", {}])
    with pytest.raises(ClusterError, match=f"refuses the records for the topic '{letters}'.*cleanup.policy"):
        run_here(scenario)
    scenario.set_config(letters, "cleanup.policy", "delete")
    run_here(scenario)
    assert (scenario.totals(), len(scenario.read(letters))) == ({"s": 2}, 1)


@pytest.mark.parametrize("protocol", ["classic", pytest.param("consumer", marks=pytest.mark.slow)])
def test_of_two_workers_with_one_instance_id_one_stops(scenario, protocol):
    scenario.define({"s": {}}, kafka={"group.instance.id": "only", "group.protocol": protocol})
    scenario.create_topic(2)
    scenario.produce([{}] * 10)
    first = scenario.start()
    scenario.wait_for_total(10)
    second = scenario.start()
    stopped, survivor = (first, second) if protocol == "classic" else (second, first)
    assert stopped.wait() == 1 and "another worker runs with the group.instance.id 'only'" in stopped.log
    scenario.produce([{}] * 10)
    scenario.wait_for_total(20)
    survivor.stop()


def test_settings_that_suit_one_client_work_and_check_finds_the_rest(scenario, caplog):
    ordinary = {"message.max.bytes": 8_000_000, "socket.timeout.ms": 60_000}
    scenario.define({"s": {}}, kafka=ordinary)
    scenario.create_topic(1, config={"max.message.bytes": "8000000"})
    scenario.produce([{}, {"pad": "x" * 5_000_000}, {}])
    run_here(scenario)
    assert scenario.totals() == {"s": 3} and "output.partitions" not in caplog.text

    scenario.define({"s": {}}, kafka={"acks": 1})
    with pytest.raises(JobFileError, match="acks"):
        list(check_with_cluster(scenario.job))

    scenario.define({"s": {}}, kafka=ordinary, output={"partitions": 5, "replication": 2})
    run_here(scenario)
    warnings = "\n".join(text for level, text in check_with_cluster(scenario.job) if level == "warning")
    for said in (warnings, caplog.text):
        assert f"output.partitions is 5, but {scenario.job.partials_topic} has 3" in said
        assert "ksketch reset --keep-summaries" in said and "output.replication is 2" in said


def peak_megabytes(worker, cap):
    """Kills the process at the cap or after four minutes, so that a failure cannot exhaust the machine."""

    process, peak = psutil.Process(worker.process.pid), 0
    deadline = time.monotonic() + 240
    with suppress(psutil.NoSuchProcess):
        while worker.process.poll() is None:
            peak = max(peak, process.memory_info().rss >> 20)
            if peak > cap or time.monotonic() > deadline:
                process.kill()
            time.sleep(0.01)
    return peak


@pytest.mark.parametrize(
    ("pad", "settings", "fetch_bytes"),
    [
        ("x" * 20_000, {}, 16_384),
        ("x" * 2000, {}, SMALL_FETCH_BYTES),
        (random.Random(1).randbytes(10_000).hex(), {}, SMALL_FETCH_BYTES),
        ("x" * 20_000, {"fetch.max.bytes": 2**20}, SMALL_FETCH_BYTES),
    ],
    ids=["repetitive", "small", "varied", "stated"],
)
def test_fetches_shrink_only_for_large_records_that_compress_hugely(scenario, pad, settings, fetch_bytes):
    scenario.define({"s": {}}, kafka=settings)
    scenario.create_topic(1)
    scenario.produce([{}] * 300 + [{"pad": pad}] * 3)
    connection = Connection.of(scenario.job)
    fit_fetches(connection, {(scenario.topic, 0): (0, 303)})
    assert connection.learned.input_fetch_bytes == fetch_bytes


@pytest.mark.slow
@pytest.mark.parametrize("codec", ["gzip", "zstd"])
def test_a_backlog_that_was_shrunk_a_thousandfold_is_read_within_a_cap(scenario, codec):
    scenario.define({"s": {}})
    scenario.create_topic(1)
    scenario.produce([{}] * 5000)
    producer, value = Producer({**scenario.settings, "compression.type": codec}), json.dumps({"pad": "x" * 900_000})
    for _ in range(12):
        for _ in range(100):
            producer.produce(scenario.topic, value)
        assert producer.flush(90) == 0
    worker = scenario.start("--until-end")
    assert peak_megabytes(worker, 550) <= 550 and worker.wait() == 0
    assert scenario.totals() == {"s": 6200}
    for command, *arguments in (["check"], ["rebuild", "s", "--yes"], ["audit"]):
        process = WorkerProcess([*KSKETCH, command, scenario.job_file, *arguments], scenario.folder / f"{command}.log")
        scenario.workers.append(process)
        assert peak_megabytes(process, 700) <= 700 and process.wait() == 0, command
    assert scenario.totals() == {"s": 6200}
