"""The same tests on the model of Kafka and on a real broker. What the simulation proves is worth what these prove."""

import uuid
from contextlib import ExitStack

import pytest
from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    OFFSET_INVALID,
    ConsumerGroupTopicPartitions,
    KafkaError,
    KafkaException,
    TopicPartition,
    murmur2,
)
from confluent_kafka.admin import NewPartitions, OffsetSpec

from harness.model.cluster import Cluster
from harness.model.connection import ModelConnection
from harness.model.log import DEFAULT_CONFIG
from ksketch.kafka.admin import Admin, TopicSettings
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets
from ksketch.kafka.range_reader import find_leaders

TIMEOUT = 30
QUICK_GROUPS = {"session.timeout.ms": 6000, "heartbeat.interval.ms": 100}
EAGER_CLEANING = {
    "log.retention.check.interval.ms": 300,
    "log.initial.task.delay.ms": 300,
    "log.cleaner.backoff.ms": 300,
    "offsets.retention.minutes": 1,
    "offsets.retention.check.interval.ms": 1000,
}


class Kafka:
    """Either one, with a topic and a group that share a new name."""

    def __init__(self, bootstrap=None):
        self.name = f"contract-{uuid.uuid4().hex[:12]}"
        self.model = None if bootstrap else Cluster()
        self.cleanup = ExitStack()
        self._bootstrap = bootstrap or "model"
        self.connection = self.connect()
        self.clock, self.admin = self.connection.clock, Admin(self.connection)
        self.offsets = self.cleanup.enter_context(Offsets(self.connection))

    def connect(self, **settings):
        real = Connection({"bootstrap.servers": self._bootstrap, **QUICK_GROUPS, **settings}, self.name, (self.name,))
        return ModelConnection.like(real, self.model) if self.model else real

    def create(self, partitions=1, config=None):
        self.admin.create({self.name: TopicSettings(partitions, config or {})})
        self.offsets.ends([(self.name, index) for index in range(partitions)])

    def at(self, *position):
        return TopicPartition(self.name, *position)

    def until(self, condition, seconds=TIMEOUT):
        deadline = self.clock.monotonic() + seconds
        while not condition():
            assert self.clock.monotonic() < deadline
            self.clock.sleep(0.02)
            if self.model:
                self.model.expire_offsets()
                for topic in self.model.topics:
                    self.model.clean(topic)

    def writer(self, **settings):
        producer = self.connection.writer({"linger.ms": 0, **settings})
        producer.list_topics(self.name, timeout=TIMEOUT)
        return producer

    def write(self, *values, key=None, partition=0, **options):
        producer = self.writer()
        for value in values:
            producer.produce(self.name, value, key, partition, **options)
        assert producer.flush(TIMEOUT) == 0

    def transaction(self, *values, key=None, suffix=None, **settings):
        """Open, with these records written."""
        producer = self.writer(**{"transactional.id": f"{self.name}-{suffix or uuid.uuid4().hex}", **settings})
        producer.init_transactions(TIMEOUT)
        producer.begin_transaction()
        for value in values:
            producer.produce(self.name, value, key, 0)
        assert producer.flush(TIMEOUT) == 0
        return producer

    def reader(self, offset=None, **settings):
        consumer = self.connection.reader({"fetch.wait.max.ms": 10, **settings})
        self.cleanup.callback(consumer.close)
        if offset is not None:
            consumer.assign([self.at(0, offset)])
            find_leaders(consumer, [self.name])
        return consumer

    def read(self, offset=OFFSET_BEGINNING, **settings):
        return read_to_end(self.reader(offset, **settings))

    def end(self):
        return self.offsets.ends([(self.name, 0)])[self.name, 0]

    def stable_end(self):
        return self.reader().get_watermark_offsets(self.at(0), TIMEOUT)[1]

    def committed(self, timeout=TIMEOUT, **settings):
        (found,) = self.reader(**settings).committed([self.at(0)], timeout=timeout)
        return found.offset, found.metadata

    def set_offset(self, offset):
        request = ConsumerGroupTopicPartitions(self.name, [self.at(0, offset, "note")])
        (answer,) = outcome(self.admin.client.alter_consumer_group_offsets([request])).topic_partitions
        return answer.error and answer.error.name()

    def member(self, **settings):
        member = Member(self.connect(**settings).member("sketch", self.name, lambda _: None), self.name)
        self.cleanup.callback(member.consumer.close)
        return member

    def settle(self, *members, partitions):
        def is_balanced():
            for member in members:
                member.poll()
            return [len(member.owned) for member in members] == [partitions // len(members)] * len(members)

        self.until(is_balanced)


class Member:
    def __init__(self, consumer, topic):
        self.consumer, self.events, self.owned, self.values = consumer, [], set(), []
        consumer.subscribe([topic], self._on_assign, self._on("revoke"), self._on("lost"))

    def poll(self):
        self.values += [each.value() for each in self.consumer.consume(10, 0.02) if each.error() is None]

    def _on_assign(self, consumer, partitions):
        consumer.incremental_assign([TopicPartition(each.topic, each.partition, 0) for each in partitions])
        self.events.append(("assign", len(partitions)))
        self.owned |= {each.partition for each in partitions}

    def _on(self, kind):
        def callback(_, partitions):
            self.events.append((kind, len(partitions)))
            self.owned -= {each.partition for each in partitions}

        return callback


def read_to_end(consumer):
    """The offset and value of each record, and last the offset of the end, or an error's name."""
    found = []
    while (message := consumer.poll(TIMEOUT)).error() is None:
        found.append((message.offset(), message.value()))
    return [*found, message.offset() if message.error().code() == KafkaError._PARTITION_EOF else message.error().name()]


def outcome(futures):
    """The result of an admin call for one thing, or its error's name."""
    (future,) = futures.values()
    return future.result() if future.exception() is None else future.exception().args[0].name()


def refusal(call, *arguments, **options):
    """The error's name, and what it asks of the caller."""
    with pytest.raises(KafkaException) as raised:
        call(*arguments, **options)
    error = raised.value.args[0]
    kinds = {"fatal": error.fatal(), "abort": error.txn_requires_abort(), "retry": error.retriable()}
    return " ".join([error.name(), *(kind for kind, applies in kinds.items() if applies)])


@pytest.fixture(params=["model", "real"])
def kafka(request):
    made = Kafka(request.getfixturevalue("bootstrap") if request.param == "real" else None)
    with made.cleanup:
        yield made


def slow_when_real(test):
    return pytest.mark.parametrize("kafka", ["model", pytest.param("real", marks=pytest.mark.slow)], indirect=True)(
        test
    )


def test_topics_have_ids_settings_and_partitions(kafka):
    admin, name = kafka.admin, kafka.name
    assert admin.partition_counts([name]) == admin.topic_ids([name]) == admin.configs([name]) == {}
    assert outcome(admin.client.delete_topics([name])) == "UNKNOWN_TOPIC_OR_PART"
    kafka.create(2, {"retention.ms": "5000000"})
    admin.create({name: TopicSettings(5, {})})
    assert admin.partition_counts([name]) == {name: 2}
    assert (DEFAULT_CONFIG | {"retention.ms": "5000000"}).items() <= admin.configs([name])[name].items()
    assert admin.set_config(name, {"segment.ms": "9000"}) is None
    kafka.until(lambda: admin.configs([name])[name]["segment.ms"] == "9000")
    assert admin.configs([name])[name]["retention.ms"] == "5000000"

    first_id = admin.topic_ids([name])[name]
    assert outcome(admin.client.create_partitions([NewPartitions(name, 2)])) == "INVALID_PARTITIONS"
    assert outcome(admin.client.create_partitions([NewPartitions(name, 3)])) is None
    kafka.until(lambda: admin.partition_counts([name]) == {name: 3})
    assert admin.topic_ids([name])[name] == first_id


def test_a_recreated_topic_has_a_new_id_and_no_records_or_offsets(kafka):
    kafka.create()
    kafka.write(b"a")
    kafka.set_offset(1)
    first_id = kafka.admin.topic_ids([kafka.name])
    assert outcome(kafka.admin.client.delete_topics([kafka.name])) is None
    kafka.until(lambda: not kafka.admin.partition_counts([kafka.name]))
    kafka.create()
    assert kafka.admin.topic_ids([kafka.name]) != first_id
    assert kafka.read() == [0]
    kafka.until(lambda: kafka.committed() == (OFFSET_INVALID, None))


def test_records_keep_their_parts_and_are_found_by_time(kafka):
    kafka.create(3)
    now, index = kafka.clock.now(), murmur2(b"key", 3)
    kafka.write(b"a", key=b"key", partition=-1, timestamp=now - 20, headers=[("h", "text"), ("none", None)])
    kafka.write(None, key=b"key", partition=-1, timestamp=now - 10)
    reader = kafka.reader()
    reader.assign([kafka.at(index, 0)])
    find_leaders(reader, [kafka.name])
    assert reader.position([kafka.at(index)])[0].offset == OFFSET_INVALID
    first, second = reader.poll(TIMEOUT), reader.poll(TIMEOUT)
    assert (first.key(), first.value(), first.timestamp()) == (b"key", b"a", (1, now - 20))
    assert (first.headers(), second.headers(), second.value()) == ([("h", b"text"), ("none", None)], None, None)
    assert reader.position([kafka.at(index)])[0].offset == 2
    moments = (OFFSET_BEGINNING, now - 15, now, OFFSET_END)
    assert [reader.offsets_for_times([kafka.at(index, each)], TIMEOUT)[0].offset for each in moments] == [0, 1, -1, 2]
    assert outcome(kafka.admin.client.list_offsets({kafka.at(index): OffsetSpec.latest()})).offset == 2


def test_a_reader_can_seek_and_pause(kafka):
    kafka.create()
    kafka.write(b"a", b"b")
    assert refusal(kafka.reader().seek, kafka.at(0, 0)) == "_UNKNOWN_PARTITION"
    reader = kafka.reader(0)
    assert read_to_end(reader) == [(0, b"a"), (1, b"b"), 2]
    assert reader.consume(5, 0.05) == []
    assert refusal(reader.incremental_assign, [kafka.at(0, 0)]) == "_CONFLICT"
    reader.seek(kafka.at(0, 1))
    assert read_to_end(reader) == [(1, b"b"), 2]
    reader.pause([kafka.at(0)])
    kafka.write(b"c")
    assert reader.consume(5, 0.05) == []
    reader.resume([kafka.at(0)])
    assert read_to_end(reader) == [(2, b"c"), 3]
    reader.close()
    with pytest.raises(RuntimeError):
        reader.consume(1, 0)


def test_deleted_records_are_out_of_range(kafka):
    kafka.create()
    kafka.write(b"a", b"b", b"c")
    assert outcome(kafka.admin.client.delete_records([kafka.at(0, 2)])).low_watermark == 2
    assert kafka.read() == kafka.read(0, **{"auto.offset.reset": "earliest"}) == [(2, b"c"), 3]
    assert kafka.read(1) == kafka.read(4) == ["_AUTO_OFFSET_RESET"]


def test_a_refused_record_fails_its_transaction(kafka):
    kafka.create(config={"cleanup.policy": "compact", "max.message.bytes": "1000"})
    errors, producer = [], kafka.writer()
    producer.produce(kafka.name, b"no key", None, 0, on_delivery=lambda error, _: errors.append(error.name()))
    producer.flush(TIMEOUT)
    assert errors == ["INVALID_RECORD"]
    assert outcome(kafka.admin.client.delete_records([kafka.at(0, 0)])) == "POLICY_VIOLATION"

    producer = kafka.transaction(b"x" * 2000, key=b"k", **{"compression.type": "none"})
    assert refusal(producer.produce, kafka.name, b"a", b"k") == "_STATE"
    assert refusal(producer.commit_transaction, TIMEOUT) == "MSG_SIZE_TOO_LARGE abort"
    producer.abort_transaction(TIMEOUT)


def test_an_open_transaction_hides_what_follows_and_markers_take_offsets(kafka):
    kafka.create()
    kafka.write(b"before")
    aborted, committed = kafka.transaction(b"aborted"), kafka.transaction(b"committed")
    committed.commit_transaction(TIMEOUT)
    kafka.until(lambda: kafka.end() == 4)
    assert kafka.stable_end() == 1
    assert kafka.read() == [(0, b"before"), 1]
    everything = [(0, b"before"), (1, b"aborted"), (2, b"committed"), 4]
    assert kafka.read(**{"isolation.level": "read_uncommitted"}) == everything
    aborted.abort_transaction(TIMEOUT)
    kafka.until(lambda: kafka.stable_end() == 5)
    assert kafka.read() == [(0, b"before"), (2, b"committed"), 5]
    assert refusal(committed.commit_transaction, TIMEOUT) == "_STATE"
    assert refusal(committed.produce, kafka.name, b"outside") == "_STATE"


def test_initialising_an_id_fences_its_last_user(kafka):
    kafka.create()
    old = kafka.transaction(b"old", suffix="fixed")
    kafka.transaction(b"new", suffix="fixed").commit_transaction(TIMEOUT)
    assert refusal(old.commit_transaction, TIMEOUT) == refusal(old.abort_transaction, TIMEOUT) == "_FENCED fatal"
    kafka.until(lambda: kafka.stable_end() == 4)
    assert kafka.read() == [(2, b"new"), 4]


@slow_when_real
@pytest.mark.parametrize("writes_on", [False, True])
def test_a_transaction_times_out(kafka, writes_on):
    kafka.create()
    producer = kafka.transaction(b"a", **{"transaction.timeout.ms": 1500})
    kafka.until(lambda: kafka.stable_end() == 2)
    if writes_on:
        producer.produce(kafka.name, b"b", None, 0)
    assert refusal(producer.commit_transaction, TIMEOUT) == "_FENCED fatal"
    assert kafka.read() == [2]


def test_offsets_are_pending_until_their_transaction_ends(kafka):
    kafka.create()
    kafka.set_offset(1)
    nobody, producer = kafka.reader().consumer_group_metadata(), kafka.transaction()
    producer.send_offsets_to_transaction([kafka.at(0, 2, "aborted")], nobody, TIMEOUT)
    assert refusal(kafka.committed, timeout=0.3) == "_TIMED_OUT"
    assert kafka.committed(**{"isolation.level": "read_uncommitted"}) == (1, "note")
    producer.abort_transaction(TIMEOUT)
    assert kafka.committed() == (1, "note")
    producer.begin_transaction()
    producer.send_offsets_to_transaction([kafka.at(0, 3, "committed")], nobody, TIMEOUT)
    producer.commit_transaction(TIMEOUT)
    assert kafka.committed() == (3, "committed")


def test_a_rebalance_is_cooperative_and_fences_the_last_generation(kafka):
    kafka.create(4)
    first = kafka.member()
    kafka.settle(first, partitions=4)
    stale = first.consumer.consumer_group_metadata()
    second = kafka.member()
    kafka.settle(first, second, partitions=4)
    assert first.events[:3] == [("assign", 4), ("revoke", 2), ("assign", 0)]
    assert second.events == [("assign", 0), ("assign", 2)]
    assert first.owned | second.owned == {0, 1, 2, 3}

    producer = kafka.transaction()
    send = producer.send_offsets_to_transaction
    send([], stale, TIMEOUT)
    assert refusal(send, [kafka.at(0, 1)], stale, TIMEOUT) == "ILLEGAL_GENERATION abort"
    assert refusal(producer.commit_transaction, TIMEOUT) == "ILLEGAL_GENERATION abort"
    producer.abort_transaction(TIMEOUT)

    departed = second.consumer.consumer_group_metadata()
    second.consumer.close()
    assert second.events[-1] == ("revoke", 2)
    kafka.settle(first, partitions=4)
    producer.begin_transaction()
    assert refusal(send, [kafka.at(0, 1)], departed, TIMEOUT) == "UNKNOWN_MEMBER_ID abort"
    producer.abort_transaction(TIMEOUT)

    # Offsets with no member id are taken from anyone.
    producer.begin_transaction()
    send([kafka.at(0, 7)], kafka.reader().consumer_group_metadata(), TIMEOUT)
    producer.commit_transaction(TIMEOUT)
    assert kafka.committed() == (7, None)


def test_a_group_can_be_edited_only_while_it_is_empty(kafka):
    kafka.create()
    client, name = kafka.admin.client, kafka.name
    assert kafka.admin.client_ids([name]) == {name: []}
    assert outcome(client.delete_consumer_groups([name])) == "GROUP_ID_NOT_FOUND"
    member = kafka.member(**{"client.id": "someone"})
    kafka.settle(member, partitions=1)
    assert kafka.admin.client_ids([name]) == {name: ["someone"]}
    assert outcome(client.delete_consumer_groups([name])) == "NON_EMPTY_GROUP"
    assert kafka.set_offset(5) == "UNKNOWN_MEMBER_ID"
    assert refusal(kafka.reader().commit, offsets=[kafka.at(0, 5)], asynchronous=False) == "UNKNOWN_MEMBER_ID"
    member.consumer.commit(offsets=[kafka.at(0, 4)], asynchronous=False)
    member.consumer.close()
    assert kafka.committed() == (4, None)

    kafka.set_offset(5)
    listed = outcome(client.list_consumer_group_offsets([ConsumerGroupTopicPartitions(name)])).topic_partitions
    assert [(each.partition, each.offset, each.metadata) for each in listed] == [(0, 5, "note")]
    assert outcome(client.delete_consumer_groups([name])) is None
    assert kafka.committed() == (OFFSET_INVALID, None)


@slow_when_real
def test_a_group_takes_on_added_partitions(kafka):
    kafka.create()
    member = kafka.member()
    kafka.settle(member, partitions=1)
    outcome(kafka.admin.client.create_partitions([NewPartitions(kafka.name, 2)]))
    kafka.settle(member, partitions=2)
    kafka.write(b"new", partition=1)
    kafka.until(lambda: member.poll() or member.values == [b"new"])
    assert [event for event in member.events if event[1]] == [("assign", 1), ("assign", 1)]


@slow_when_real
def test_a_member_that_stops_polling_is_a_zombie(kafka):
    kafka.create(2)
    impatient = {"session.timeout.ms": 2000, "max.poll.interval.ms": 2000}
    zombie = kafka.member(**impatient)
    kafka.settle(zombie, partitions=2)
    stale = zombie.consumer.consumer_group_metadata()
    heir = kafka.member(**impatient)
    kafka.settle(heir, partitions=2)
    assert zombie.owned == {0, 1}
    send = kafka.transaction().send_offsets_to_transaction
    assert refusal(send, [kafka.at(0, 1)], stale, TIMEOUT) == "UNKNOWN_MEMBER_ID abort"
    kafka.until(lambda: not zombie.consumer.memberid())
    kafka.settle(zombie, heir, partitions=2)
    assert "lost" in dict(zombie.events)


@pytest.mark.parametrize("kind", ["model", pytest.param("real", marks=pytest.mark.slow)])
def test_the_broker_cleans_up_in_the_background(kind, own_kafka):
    bootstrap = own_kafka(properties=EAGER_CLEANING).bootstrap if kind == "real" else None
    compacted, expiring = Kafka(bootstrap), Kafka(bootstrap)
    with compacted.cleanup, expiring.cleanup:
        if bootstrap is None:
            expiring.model.offsets_retention = 60
        expiring.create(config={"retention.ms": "1000"})
        expiring.write(b"a", b"b")
        expiring.set_offset(1)

        compacted.create(config={"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"})
        compacted.write(b"old", b"new", key=b"kept")
        compacted.write(b"old", None, key=b"deleted")
        compacted.transaction(b"aborted", key=b"kept").abort_transaction(TIMEOUT)
        compacted.until(lambda: compacted.stable_end() == 6)
        # A later record closes the segment.
        compacted.clock.sleep(0.3)
        compacted.write(b"last", key=b"other")
        everything = {"isolation.level": "read_uncommitted"}
        compacted.until(lambda: compacted.read(**everything) == [(1, b"new"), (3, None), (6, b"last"), 7])

        expiring.until(lambda: expiring.offsets.starts([(expiring.name, 0)]) == {(expiring.name, 0): 2})
        assert expiring.read() == [2]
        assert expiring.committed() == (1, "note")
        expiring.until(lambda: expiring.clock.sleep(2) or not expiring.offsets.committed([(expiring.name, 0)]), 90)
