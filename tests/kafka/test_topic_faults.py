"""Topics with markers, gaps and aborted records, and topics that lose data."""

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import NewPartitions

from harness.jobs import ksketch, payload
from harness.scenario import wait_for
from harness.traffic import Traffic

EAGER_COMPACTION = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0.01"}


def delete_records(scenario, topic, offsets):
    wanted = [TopicPartition(topic, index, offset) for index, offset in offsets.items()]
    for future in scenario.admin.delete_records(wanted).values():
        future.result()


def delete_topic(scenario, topic):
    scenario.admin.delete_topics([topic])[topic].result()
    wait_for(lambda: topic not in scenario.admin.list_topics(timeout=30).topics)


def test_compacted_state_and_compaction_gaps_in_the_input(on_own_kafka):
    _, scenario = on_own_kafka(properties={"log.cleaner.backoff.ms": 200})
    traffic = Traffic(scenario)
    traffic.define(output={"partitions": 1})
    scenario.create_topic(1, config=EAGER_COMPACTION)
    scenario.create_topic(1, scenario.job.state_topic, EAGER_COMPACTION | {"delete.retention.ms": "100"})

    def send_keyed(events, keys):
        for event, key in zip(events, keys, strict=True):
            scenario.producer.produce(scenario.topic, payload(event), str(key))
        scenario.producer.flush(30)

    for first in range(0, 1000, 100):
        send_keyed(traffic.make(50, expected=False), range(first, first + 50))
        send_keyed(traffic.make(100), range(first, first + 100))
    # Only closed segments are compacted, and a new record closes one.
    fresh = iter(range(1000, 10_000))
    wait_for(
        lambda: send_keyed(traffic.make(1), [next(fresh)]) or len(scenario.read(scenario.topic)) == traffic.ledger.read
    )
    worker = scenario.start()
    traffic.verify()
    wait_for(lambda: scenario.read(scenario.job.state_topic)[0].offset() > 0)
    worker.stop()
    send_keyed(traffic.make(1000), range(10_000, 11_000))
    scenario.start()
    traffic.verify()


def test_state_committed_behind_a_dead_producers_open_transaction(scenario, traffic):
    traffic.send(1000)
    first = scenario.start()
    traffic.verify()
    dead = scenario.open_transaction(scenario.job.state_topic, range(3), timeout_ms=10_000)
    traffic.send(1000)
    traffic.verify()
    first.stop()
    traffic.send(1000)
    scenario.start()
    traffic.verify()
    del dead


def test_aborted_input_is_not_counted_and_a_final_marker_is_not_waited_for(scenario, traffic):
    producer = Producer({**scenario.settings, "transactional.id": f"{scenario.name}-source"})
    producer.init_transactions(60)
    for commit in (False, True, False, True, False):
        producer.begin_transaction()
        for index, event in enumerate(traffic.make(400, expected=commit)):
            producer.produce(scenario.topic, payload(event), partition=index % 4)
        producer.flush(30)
        producer.commit_transaction(30) if commit else producer.abort_transaction(30)
    scenario.run_to_end()
    traffic.check()


@pytest.mark.parametrize("start", ["earliest", "latest"])
def test_the_input_grows_from_two_to_four_partitions_in_mid_window(scenario, start):
    traffic = Traffic(scenario, step=1)
    traffic.define(input={"start": start})
    scenario.create_topic(2)
    scenario.produce(traffic.make(100, expected=start == "earliest"))
    scenario.start().wait_for_log("sketch stage took")
    traffic.send(1000)
    traffic.verify()
    scenario.admin.create_partitions([NewPartitions(scenario.topic, 4)])[scenario.topic].result()
    scenario.await_partitions(4)
    traffic.send(1000)
    traffic.verify()


@pytest.mark.parametrize("running", [False, True], ids=["stopped", "frozen"])
def test_input_deleted_before_it_was_read_is_logged_and_counted(scenario, traffic, running):
    traffic.define(kafka={"session.timeout.ms": 60_000, "transaction.timeout.ms": 60_000})
    traffic.send(1000, partition=0)
    worker = scenario.start()
    traffic.verify()
    worker.freeze() if running else worker.stop()
    scenario.produce(traffic.make(300, expected=False), partition=0)
    traffic.send(500, partition=0)
    delete_records(scenario, scenario.topic, {0: 1300})
    worker.thaw() if running else scenario.start()
    traffic.ledger.skipped = 300
    traffic.verify()
    assert f"300 offsets of {scenario.topic} partition 0 (1000 to 1299) were deleted" in scenario.logs()
    assert "300 offsets were deleted before the job read them" in ksketch("status", scenario.job_file).stdout


def test_a_worker_stops_when_an_internal_topic_is_deleted_under_it(scenario, traffic):
    traffic.send(500)
    worker = scenario.start()
    traffic.verify()
    delete_topic(scenario, scenario.job.state_topic)
    assert worker.wait() == 1
    assert f"internal topic '{scenario.job.state_topic}'" in worker.log and "`ksketch repair`" in worker.log
    assert ksketch("reset", scenario.job_file, "--yes").returncode == 0
    scenario.run_to_end()
    traffic.check()
