"""Clients, a clock and a stage that do what a test tells them, for stepping the loop with no broker."""

from collections import deque
from dataclasses import dataclass, field

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from ksketch.kafka.clock import Clock
from ksketch.kafka.connection import Connection
from ksketch.kafka.driver import Driver
from ksketch.stages.outputs import Write
from ksketch.stages.policy import SKETCH_LIMITS, Load


def abortable():
    return KafkaException(KafkaError(KafkaError.ILLEGAL_GENERATION, "a rebalance", txn_requires_abort=True))


def timed_out():
    return KafkaException(KafkaError(KafkaError._TIMED_OUT, "timed out", retriable=True))


class ManualClock(Clock):
    def __init__(self):
        self.seconds = 1000.0

    def monotonic(self):
        return self.seconds

    def now(self):
        return round(self.seconds * 1000)

    def sleep(self, seconds, unless=None):
        self.seconds += seconds


class Number(int):
    """A message of that many bytes."""

    def value(self):
        return bytes(self)

    def error(self):
        return None


class ScriptedConsumer:
    """Each poll takes one entry of `script`: callbacks such as ("assign", 0), and numbers, which are messages."""

    def __init__(self):
        self.script, self.seeks, self.member_id, self.closed = deque(), [], "member", False
        self.paused, self.asked = set(), []

    def subscribe(self, topics, *callbacks):
        self._callbacks = dict(zip(("assign", "revoke", "lose"), callbacks, strict=True))

    def consume(self, count, timeout):
        self.asked.append(count)
        entry = self.script.popleft() if self.script else []
        for name, *partitions in (each for each in entry if isinstance(each, tuple)):
            self._callbacks[name](self, [TopicPartition("in", index) for index in partitions])
        return [Number(each) for each in entry if isinstance(each, int)]

    def incremental_assign(self, positions):
        pass

    def pause(self, partitions):
        self.paused |= {each.partition for each in partitions}

    def resume(self, partitions):
        self.paused -= {each.partition for each in partitions}

    def seek(self, position):
        self.seeks.append((position.partition, position.offset))

    def consumer_group_metadata(self):
        return b""

    def memberid(self):
        return self.member_id

    def close(self):
        self.closed = True


class ScriptedProducer:
    def __init__(self, connection):
        self._connection, self._written = connection, []

    def _call(self, name):
        self._connection.calls.append(name)
        if self._connection.failures.get(name):
            raise self._connection.failures[name].pop(0)

    def init_transactions(self, timeout):
        self._call("init")

    def begin_transaction(self):
        self._written = []

    def send_offsets_to_transaction(self, offsets, membership, timeout):
        self._call("offsets")

    def produce(self, topic, value, key, partition):
        self._written.append(value)

    def commit_transaction(self, timeout):
        self._call("commit")
        self._connection.committed.extend(self._written)

    def abort_transaction(self, timeout):
        self._call("abort")


@dataclass(frozen=True)
class ScriptedConnection(Connection):
    consumer: ScriptedConsumer = field(default_factory=ScriptedConsumer)
    failures: dict = field(default_factory=dict)
    """By the producer's call, what its next ones raise."""
    calls: list = field(default_factory=list)
    committed: list = field(default_factory=list)
    producer_settings: list = field(default_factory=list)

    def member(self, role, group, on_error):
        return self.consumer

    def reader(self, overrides=None):
        return ScriptedConsumer()

    def writer(self, overrides=None):
        self.producer_settings.append(overrides)
        return ScriptedProducer(self)


class EchoDriver(Driver):
    """A stage that writes what it was given. Its partitions always start at offset 7."""

    role, batch_size, limits = "sketch", 10, SKETCH_LIMITS

    def __init__(self, topics, connection, clock):
        super().__init__(topics, "group", connection, clock)
        self.failures, self.write_seconds = {}, 0

    def _call(self, name):
        if self.failures.get(name):
            raise self.failures[name].pop(0)

    def subscription(self):
        return ["in"]

    def start(self, consumer, partitions):
        self._call("start")
        return dict.fromkeys(partitions, 7)

    def release(self, consumer, partitions):
        pass

    def reset(self):
        self.held = []

    def apply(self, messages):
        self._call("apply")
        self.held += messages

    def load(self):
        return Load(changed=bool(self.held))

    def writes(self):
        self.clock.sleep(self.write_seconds)
        held, self.held = self.held, []
        yield from (Write("out", None, each) for each in held)

    def positions(self):
        return [TopicPartition("in", 0, 1)]

    def committed(self):
        pass

    def read_up_to(self):
        return {}
