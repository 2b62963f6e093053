"""What every measurement shares: the broker, its loaded topics, and a scratch directory."""

import sys
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from itertools import cycle
from pathlib import Path

import msgspec
import psutil
import yaml
from confluent_kafka import Consumer, ConsumerGroupState, KafkaError, KafkaException, Message, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from benchmarks.worker import changes
from benchmarks.worker.workload import Counts, Workload

STANDARD_JOB = Path(__file__).parents[2] / "config" / "standard-job.yaml"
KSKETCH = str(Path(sys.executable).with_name("ksketch"))
TIMEOUT = 60
_BATCH = 1000
_SETTLED = (ConsumerGroupState.STABLE, ConsumerGroupState.EMPTY)


class BenchmarkError(Exception):
    """A contender failed or miscounted, so there is no figure to report."""


class Counted(msgspec.Struct, gc=False):
    count: int


class Summary(msgspec.Struct, gc=False):
    """The part of ksketch's summary record that the peers publish too."""

    window: dict[str, str]
    group: dict[str, str]
    count: int
    metrics: dict[str, Counted]
    final: bool = False
    summary: str = changes.STANDARD_SUMMARY

    @property
    def cell(self) -> tuple[int, str]:
        return _milliseconds(self.window["start"]), "".join(self.group.values())


read_summary = msgspec.json.Decoder(Summary).decode


@cache
def _milliseconds(moment: str) -> int:
    return round(datetime.fromisoformat(moment).timestamp() * 1000)


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@dataclass
class Bench:
    bootstrap: str
    broker_pid: int | None
    scratch: Path
    launcher: list[str] = field(default_factory=list)
    """Goes before each contender's command."""

    def __post_init__(self) -> None:
        self.admin = AdminClient({"bootstrap.servers": self.bootstrap, "log_level": 0})
        try:
            self.admin.list_topics(timeout=10)
        except KafkaException:
            raise BenchmarkError(f"No Kafka answers at {self.bootstrap}.") from None

    def broker_cpu(self) -> float | None:
        return sum(psutil.Process(self.broker_pid).cpu_times()[:2]) if self.broker_pid else None

    def producer(self, linger_ms: int = 100, compression: str = "none") -> Producer:
        settings = {"enable.idempotence": True, "linger.ms": linger_ms, "compression.type": compression}
        return Producer({"bootstrap.servers": self.bootstrap, **settings})

    def consumer(self, **settings: object) -> Consumer:
        quiet = {"group.id": "bench", "enable.auto.commit": False, "log_level": 0}
        quick = {"fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 50}
        return Consumer({"bootstrap.servers": self.bootstrap, **quiet, **quick, **settings})

    def topics(self) -> dict[str, int]:
        listed = self.admin.list_topics(timeout=TIMEOUT).topics
        return {name: len(topic.partitions) for name, topic in listed.items()}

    def from_start(self, topics: list[str]) -> list[TopicPartition]:
        counts = self.topics()
        return [TopicPartition(topic, index, 0) for topic in topics for index in range(counts[topic])]

    def create(self, topic: str, partitions: int, config: dict[str, str] | None = None) -> None:
        new = NewTopic(topic, partitions, config=config or {"retention.ms": "-1"})
        self.admin.create_topics([new])[topic].result()
        while self.topics().get(topic) != partitions:
            time.sleep(0.1)

    def delete(self, topics: list[str]) -> None:
        if topics:
            for deletion in self.admin.delete_topics(topics).values():
                deletion.result()

    def _length(self, topic: str) -> int:
        return sum(partition.offset for partition in self.at_end(topic))

    def load(self, workload: Workload) -> None:
        """Fills the workload's topic, unless an earlier run has."""
        if workload.topic in self.topics():
            if self._length(workload.topic) == workload.kafka_records:
                return
            self.delete([workload.topic])
        self.fill(workload.topic, workload)

    def fill(self, topic: str, workload: Workload) -> None:
        say(f"Loading {workload.records:,} records into {topic} ...")
        self.create(topic, workload.partitions)
        producer, partitions = self.producer(), cycle(range(workload.partitions))
        for values in workload.chunks():
            send(producer, topic, values, partitions)
        if producer.flush(TIMEOUT) or self._length(topic) != workload.kafka_records:
            raise BenchmarkError(f"Kafka did not take all of {topic}. Is its disk full?")

    def at_end(self, topic: str) -> list[TopicPartition]:
        consumer, partitions = self.consumer(), self.from_start([topic])
        for partition in partitions:
            partition.offset = _end_of(consumer, partition)
        consumer.close()
        return partitions

    @contextmanager
    def fresh_name(self) -> Iterator[str]:
        """A name for a job or a group. Topics that start with it are deleted afterwards."""
        name = f"bench-run-{uuid.uuid4().hex[:8]}"
        try:
            yield name
        finally:
            self.delete([topic for topic in self.topics() if topic.startswith(name)])

    def ksketch_run(self, name: str, topic: str, edition: int = 2, **input_options: str) -> list[str]:
        """The command that runs the standard job under this name."""
        return [KSKETCH, "run", self.job_file(name, topic, edition, **input_options)]

    def job_file(self, name: str, topic: str, edition: int = 2, **input_options: str) -> str:
        return self.save(self.standard_job(name, topic, edition, **input_options))

    def standard_job(self, name: str, topic: str, edition: int, **input_options: str) -> dict:
        job = yaml.safe_load(STANDARD_JOB.read_text())
        job |= {"name": name, "kafka": {"bootstrap.servers": self.bootstrap}}
        job["input"] |= {"topics": [topic], **input_options}
        if edition == 1:
            del job["edition"]  # The release does not know the option.
        return job

    def save(self, job: dict) -> str:
        path = self.scratch / f"{job['name']}.yaml"
        path.write_text(yaml.safe_dump(job))
        return str(path)

    def read(self, topics: list[str]) -> Iterator[Message]:
        """Every committed record that is there now."""
        consumer = self.consumer(**{"enable.partition.eof": True})
        yield from _to_the_end(consumer, self.from_start(topics))
        consumer.close()

    def wait_until_shared(self, group: str, checks: list[Callable[[], None]]) -> None:
        """Blocks until the group has as many members with partitions as there are checks, which raise to give up."""
        deadline = time.monotonic() + 3 * TIMEOUT
        while time.monotonic() < deadline:
            for check in checks:
                check()
            answer = self.admin.describe_consumer_groups([group])[group]
            if answer.exception() is None and answer.result().state in _SETTLED:
                busy = [member for member in answer.result().members if member.assignment.topic_partitions]
                if len(busy) == len(checks):
                    return
            time.sleep(0.2)
        raise BenchmarkError(f"The group {group} did not settle with {len(checks)} members.")

    def wait_until_read(self, group: str, topic: str, check: Callable[[], None]) -> None:
        """Blocks until the group has committed the topic's present end. `check` raises to give up."""
        consumer, partitions = self.consumer(**{"group.id": group}), self.at_end(topic)
        ends = [partition.offset for partition in partitions]
        deadline = time.monotonic() + 10 * TIMEOUT
        # The last offset is a transaction's marker, which is never delivered.
        while any(
            max(at.offset, 0) < end - 1 for at, end in zip(consumer.committed(partitions, TIMEOUT), ends, strict=True)
        ):
            check()
            if time.monotonic() > deadline:
                raise BenchmarkError(f"{group} did not reach the end of {topic}.")
            time.sleep(0.1)
        consumer.close()

    def published_counts(self, name: str) -> Counts:
        return self.counts_by_summary(name)[changes.STANDARD_SUMMARY]

    def counts_by_summary(self, name: str) -> dict[str, Counts]:
        newest = {message.key(): read_summary(message.value()) for message in self.read([f"{name}-summaries"])}
        counts: dict[str, Counts] = defaultdict(Counter)
        for summary in newest.values():
            if {metric.count for metric in summary.metrics.values()} != {summary.count}:
                raise BenchmarkError(f"A metric did not see every record: {summary}")
            counts[summary.summary][summary.cell] += summary.count
        return counts


def send(producer: Producer, topic: str, values: list[bytes], partitions: Iterator[int]) -> None:
    produce = producer.produce
    for value, partition in zip(values, partitions, strict=False):
        while True:
            try:
                produce(topic, value, None, partition)
                break
            except BufferError:
                producer.poll(0.05)
    producer.poll(0)


def require_exact(counts: Counts, workload: Workload, minutes: int = 1) -> None:
    """For windows of so many minutes, every minute."""
    require_equal(counts, changes.expected_counts(workload, changes.Summary(minutes=minutes)))


def require_equal(counts: Counts, exact: Counts) -> None:
    if wrong := [cell for cell in exact.keys() | counts.keys() if counts[cell] != exact[cell]]:
        raise BenchmarkError(
            f"{len(wrong):,} of {len(exact):,} counts are wrong: {wrong[0]} is {counts[wrong[0]]:,}, "
            f"not {exact[wrong[0]]:,}."
        )


def _end_of(consumer: Consumer, partition: TopicPartition) -> int:
    """A broker that has just started, or just made the topic, takes a moment to lead it."""
    deadline = time.monotonic() + TIMEOUT
    while True:
        try:
            return consumer.get_watermark_offsets(partition, TIMEOUT)[1]
        except KafkaException as error:
            if time.monotonic() > deadline:
                raise BenchmarkError(f"Cannot find the end of {partition.topic}: {error.args[0].str()}") from None
            time.sleep(0.2)


def _to_the_end(consumer: Consumer, partitions: list[TopicPartition]) -> Iterator[Message]:
    consumer.assign(partitions)
    unfinished = {(partition.topic, partition.partition) for partition in partitions}
    while unfinished:
        # A batch that is not full waits out its timeout, so only the wait for a first record is long.
        if (first := consumer.poll(TIMEOUT)) is None:
            raise BenchmarkError(f"Kafka stopped answering before the end of {sorted(unfinished)}.")
        for message in [first, *consumer.consume(_BATCH, 0)]:
            if message.error() is None:
                yield message
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unfinished.discard((message.topic(), message.partition()))
            else:
                raise KafkaException(message.error())
