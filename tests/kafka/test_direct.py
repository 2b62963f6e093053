"""Direct reading gives what consume() gives: the same records and events, through seeks, pauses and rebalances."""

import gc
import random
import socket
import threading
import time
from contextlib import closing

import pytest
from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition

from harness.jobs import make_job, payload
from harness.scenario import wait_for
from ksketch.decoding.record import PlainRecord, headers_of
from ksketch.inspection.report import check_with_cluster
from ksketch.kafka import direct
from ksketch.kafka.connection import Connection
from ksketch.kafka.fetching import Fetching
from ksketch.kafka.sketch_driver import largest_poll
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage
from tests.support.raw_producer import produce_raw


@pytest.fixture(params=["direct", "consume"])
def way(request, monkeypatch):
    monkeypatch.setenv(direct.SWITCH, "1" if request.param == "direct" else "0")
    return request.param


def member(scenario, group, topics, offset=0):
    consumer = Connection.of(scenario.job).member("sketch", f"{scenario.name}-{group}", lambda _: None)

    def on_assign(_, partitions):
        consumer.incremental_assign([TopicPartition(each.topic, each.partition, offset) for each in partitions])

    consumer.subscribe(topics, on_assign)
    return consumer


def polls_until_events(consumer, events):
    """They outlive their consumer."""
    polls, deadline = [], time.monotonic() + 90
    with closing(consumer):
        while sum(record.error() is not None for poll in polls for record in poll) < events:
            assert time.monotonic() < deadline
            polls.append(consumer.consume(300 if len(polls) % 2 else 7, 0.05))
    return polls


def described(polls):
    def fields(record):
        place = record.topic(), record.partition(), record.offset()
        error = record.error() and (record.error().code(), record.error().str())
        return *place, error, record.key(), record.value(), record.timestamp(), headers_of(record)

    return sorted((fields(record) for poll in polls for record in poll), key=lambda each: each[:3])


@pytest.mark.parametrize("codec", ["uncompressed", "snappy", "zstd"])
def test_both_ways_give_the_same_records_and_the_same_cells(scenario, monkeypatch, codec):
    topics = [scenario.topic, f"{scenario.topic}-2"]
    summary = {
        "window": "1m",
        "group_by": ["$topic", "$key", "$headers.h"],
        "metrics": {"s": {"type": "sample", "size": 500}},
    }
    scenario.define({"s": summary}, input={"topics": topics})
    for topic in topics:
        scenario.create_topic(2, topic, {"compression.type": codec, "retention.ms": "-1"})
    values = [
        None,
        b"",
        b"{}",
        b'{"a": 1',
        b'{"a": 1}\0',
        b'{\n"a": 12}',
        b'[{"a": 1}, {}]',
        payload({"a": "x" * 10**5}),
    ]
    headers = [None, [("h", b"1"), ("h", None), ("", b""), ("é", b"y" * 10**5)], [("h", b"\0\xff")]]
    chance = random.Random(1)
    for index in range(400):
        place = chance.choice(topics), chance.choice(values), chance.choice([None, b"", b"k\0"]), chance.randrange(2)
        scenario.producer.produce(
            *place, headers=chance.choice(headers) or [], timestamp=1_767_607_200_000 + index * 999
        )
    assert scenario.producer.flush(90) == 0
    produce_raw(scenario.admin, scenario.topic, b"junk", [(b"caf\xe9", b"1")])

    def read(switch):
        monkeypatch.setenv(direct.SWITCH, switch)
        polls = polls_until_events(member(scenario, switch, topics), events=4)
        stage, events = SketchStage(scenario.job, Layout()), []
        for topic in topics:
            for partition in range(2):
                stage.assign(topic, partition, 3, 0)
        for poll in polls * 2:
            stage.add(poll, events.append)
        ledgers = {name: (cursor.offset, cursor.ledger()) for name, cursor in stage.cursors.items()}
        cells = {(cell.pane, cell.group): sorted(cell.sketches[0].items()) for cell in stage._tables["s"].take_cells()}
        letters = sorted(stage.dead_letters.take(), key=lambda each: (each.topic, each.partition, each.offset))
        return type(polls[0]).__name__, (described(polls), ledgers, cells, letters, len(events))

    (quick_kind, quick), (usual_kind, usual) = read("1"), read("0")
    assert (quick_kind, usual_kind) == ("RecordBatch", "list")
    assert quick == usual
    assert len(quick[0]) == 405 and all(quick)


def test_an_error_of_a_partition_arrives_with_its_place(scenario, way):
    scenario.define({"s": {}})
    scenario.create_topic(1)
    polls = polls_until_events(member(scenario, way, [scenario.topic], offset=50), events=1)
    ((topic, partition, _, (code, text), *_),) = described(polls)
    assert (topic, partition, code) == (scenario.topic, 0, KafkaError._AUTO_OFFSET_RESET)
    assert "out of range" in text


def test_a_consumer_with_records_waiting_can_be_closed_or_dropped(scenario):
    scenario.define({"s": {}})
    scenario.create_topic(2)
    scenario.produce([{}] * 2000)
    closed, dropped = (member(scenario, group, [scenario.topic]) for group in ("closed", "dropped"))
    first = wait_for(lambda: closed.consume(1, 0.2))
    assert wait_for(lambda consumer=dropped: consumer.poll(0.2)).offset() == 0
    closed.close()
    closed.close()
    with pytest.raises(RuntimeError, match="closed"):
        closed.consume(1, 0)
    del dropped
    gc.collect()
    assert first[-1].value() == b"{}"


def test_check_says_when_and_why_reading_falls_back(scenario, way):
    scenario.define({"s": {}})
    scenario.create_topic(1)
    said = [text for _, text in check_with_cluster(scenario.job) if "consume()" in text]
    assert [text.endswith(f"{direct.SWITCH} is 0.") for text in said] == ([] if way == "direct" else [True])


@pytest.mark.parametrize(
    ("window", "transform", "reads_directly", "size", "expected"),
    [
        ("1m", None, True, 200, 2000),
        ("1m", None, False, 200, 500),
        ("1m", "json:loads", True, 200, 500),
        ({"size": "1h", "every": "1m"}, None, True, 200, 500),
        ("1m", None, True, 5000, 500),
        ("1m", None, True, 10**6, 16),
    ],
)
def test_polls_are_large_only_where_that_is_safe(window, transform, reads_directly, size, expected):
    job = make_job({"s": {"window": window}}, input={"transform": transform})
    fetching = Fetching(largest_poll(job, reads_directly), 0)
    fetching.on_poll([PlainRecord(bytes(size), 0)], 0)
    assert fetching.poll_size == expected


def test_the_users_own_plugins_are_left_alone(monkeypatch):
    monkeypatch.delenv(direct.SWITCH, raising=False)
    connection = Connection({"bootstrap.servers": "127.0.0.1:1", "plugin.library.paths": ""}, "job", ())
    with closing(connection.member("sketch", "group", lambda _: None)) as consumer:
        assert type(consumer) is Consumer
    assert not direct.direct_queue.can_be_plugin("no-such-library.so")


class Restless(threading.Thread):
    """A member that pauses, resumes and seeks at random, and now and then leaves and joins again.

    As in the sketch stage, a record that came before is skipped. One that comes too early would be a loss.
    """

    def __init__(self, scenario, seed, reached, expected, stop):
        super().__init__(daemon=True)
        self.scenario, self.chance = scenario, random.Random(seed)
        self.reached, self.expected, self.stop = reached, expected, stop
        self.faults, self.moves, self.assignments, self.records = [], 0, 0, 0

    def run(self):
        try:
            while not self.stop.is_set():
                connection = Connection.of(self.scenario.job)
                with closing(connection.member("sketch", self.scenario.name, lambda _: None)) as consumer:
                    self.stay(consumer, time.monotonic() + self.chance.uniform(1.5, 4))
        except Exception as error:
            self.faults.append(error)

    def stay(self, consumer, until):
        owned, paused = set(), set()

        def at(partitions):
            return [TopicPartition(self.scenario.topic, each, self.reached[each]) for each in partitions]

        def on_assign(_, partitions):
            owned.update(each.partition for each in partitions)
            consumer.incremental_assign(at(each.partition for each in partitions))
            self.assignments += bool(partitions)

        def on_revoke(_, partitions):
            owned.difference_update(each.partition for each in partitions)
            consumer.resume(at(paused))
            paused.clear()

        consumer.subscribe([self.scenario.topic], on_assign, on_revoke, on_revoke)
        while time.monotonic() < until and not self.stop.is_set():
            for record in consumer.consume(self.chance.choice([1, 50, 2000]), 0.01):
                if record.partition() in owned:
                    self.check(record)
            if owned and self.chance.random() < 0.1:
                self.moves += 1
                partition = self.chance.choice(sorted(owned))
                if partition in paused:
                    paused.remove(partition)
                    consumer.resume(at([partition]))
                elif self.chance.random() < 0.4:
                    paused.add(partition)
                    consumer.pause(at([partition]))
                else:
                    self.reached[partition] = max(0, self.reached[partition] - self.chance.randrange(200))
                    consumer.seek(*at([partition]))

    def check(self, record):
        partition, offset = record.partition(), record.offset()
        values, start = self.expected[partition], self.reached[partition]
        assert not any(each in values for each in range(start, offset)), f"{partition} jumped from {start} to {offset}"
        if record.error() is None:
            assert record.value() == values[offset]
            self.records += 1
            offset += 1
        else:
            assert record.error().code() == KafkaError._PARTITION_EOF
        self.reached[partition] = max(start, offset)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_nothing_is_skipped_through_seeks_pauses_and_rebalances(scenario, way, protocol):
    scenario.define(
        {"s": {}}, kafka={"group.protocol": protocol, "queued.min.messages": 2000, "fetch.max.bytes": 20_000}
    )
    scenario.create_topic(6)
    expected, ends = [{} for _ in range(6)], [0] * 6
    producer = Producer({**scenario.settings, "transactional.id": scenario.name, "batch.num.messages": 100})
    producer.init_transactions(60)
    for turn in range(12):
        delivered = []
        producer.begin_transaction()
        for index in range(12_000):
            value = b"%d %d" % (turn, index)
            producer.produce(scenario.topic, value, None, index % 6, lambda _, each, to=delivered: to.append(each))
        assert producer.flush(60) == 0
        for each in delivered:
            ends[each.partition()] = each.offset() + 2
            if turn % 4 != 2:
                expected[each.partition()][each.offset()] = each.value()
        (producer.abort_transaction if turn % 4 == 2 else producer.commit_transaction)(60)

    reached, stop = [0] * 6, threading.Event()
    members = [Restless(scenario, seed, reached, expected, stop) for seed in range(3)]
    finished = set()

    def has_seen_enough():
        finished.update(partition for partition in range(6) if reached[partition] == ends[partition])
        busy = sum(each.assignments for each in members) >= 12 and sum(each.moves for each in members) >= 200
        return any(each.faults for each in members) or (len(finished) == 6 and busy)

    for each in members:
        each.start()
    try:
        wait_for(has_seen_enough, lambda: f"{reached} to be {ends}", seconds=200)
    finally:
        stop.set()
        for each in members:
            each.join(60)
    assert [each.faults for each in members] == [[], [], []]
    assert not any(each.is_alive() for each in members)
    assert sum(each.records for each in members) >= sum(map(len, expected))


def test_client_errors_reach_the_callback(way):
    errors = []
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        connection = Connection({"bootstrap.servers": f"127.0.0.1:{closed.getsockname()[1]}"}, "job", ("topic",))
        with closing(connection.member("sketch", "group", errors.append)) as consumer:
            wait_for(lambda: not consumer.consume(1, 0.1) and errors)
    assert errors[0].code() == KafkaError._TRANSPORT and "refused" in errors[0].str()
