"""A job on real Kafka, with workers as processes."""

import signal
import subprocess
import time
import uuid
from collections import Counter
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from confluent_kafka import Consumer, KafkaException, Producer, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from harness import forked
from harness.jobs import KSKETCH, job_text, payload, strict_json
from ksketch.job import load_job
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, all_partitions
from ksketch.wire.bookmarks import Ledger

CHECKOUT = Path(__file__).parents[1]
# Short timeouts keep the tests of failover quick.
QUICK_FAILOVER = {"session.timeout.ms": 4000, "heartbeat.interval.ms": 300, "transaction.timeout.ms": 5000}


def wait_for(condition, what="the condition", seconds=90):
    """Returns the condition's first true value. The limit only stops a hang: it is no measure of speed."""
    deadline = time.monotonic() + seconds
    while True:
        cpu_before = time.thread_time()
        if result := condition():
            return result
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        # A costly condition must leave the CPU to what it is waiting for.
        time.sleep(min(max(0.2, 3 * (time.thread_time() - cpu_before)), 1))


def retrying(call):
    """For requests that fail while a topic is new or a leader is moving."""
    for _ in range(100):
        with suppress(KafkaException):
            return call()
        time.sleep(0.2)
    return call()


class WorkerProcess:
    def __init__(self, command, log_path, **options):
        self.log_path = log_path
        with log_path.open("wb") as log:
            if forked.allowed and not options and command[: len(KSKETCH)] == KSKETCH and "--until-end" in command:
                self.process = forked.ForkedCommand(command[len(KSKETCH) :], log_path, log_path, CHECKOUT)
                return
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=CHECKOUT, start_new_session=True, **options
            )

    @property
    def log(self):
        return self.log_path.read_text()

    def wait_for_log(self, text):
        wait_for(lambda: text in self.log, lambda: f"{text!r} in:\n{self.log}")

    def wait(self):
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(150)
        assert self.process.poll() is not None, f"gave up waiting for the worker to exit:\n{self.log}"
        assert "Traceback" not in self.log, self.log
        return self.process.returncode

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        assert self.wait() == 0, self.log

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        # Lets the broker answer the fetch that is in flight, so that it brings nothing written later.
        time.sleep(1)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Scenario:
    def __init__(self, bootstrap, folder):
        self.bootstrap, self.folder = bootstrap, folder
        self.name = f"test-{uuid.uuid4().hex[:10]}"
        self.topic = f"{self.name}-in"
        self.settings = {"bootstrap.servers": bootstrap, "log_level": 0}
        self._connect()
        self.workers = []
        self.partitions = 0
        self._versions = 0

    def _connect(self):
        self.admin = AdminClient(self.settings)
        self.producer = Producer({**self.settings, "enable.idempotence": True, "message.max.bytes": 2**24})

    @contextmanager
    def disconnected(self):
        """For a restart of Kafka. Clients that idled through one have been seen to abort their process."""
        del self.admin, self.producer
        yield
        self._connect()

    def define(self, summaries, **sections):
        """Writes the job file that workers started from now on use."""
        sections["input"] = {"topics": [self.topic], **sections.get("input", {})}
        sections["output"] = {"every": "300ms", "partitions": 3, **sections.get("output", {})}
        kafka = sections.get("kafka", {})
        failover = {"transaction.timeout.ms": 5000} if kafka.get("group.protocol") == "consumer" else QUICK_FAILOVER
        sections["kafka"] = {"bootstrap.servers": self.bootstrap, **failover, **kafka}
        self._versions += 1
        self.job_file = self.folder / f"job-{self._versions}.yaml"
        self.job_file.write_text(job_text(summaries, name=self.name, **sections))
        self.job = load_job(self.job_file)

    def create_topic(self, partitions, topic=None, config=None):
        topic = topic or self.topic
        self.admin.create_topics([NewTopic(topic, partitions, config=config or {})])[topic].result()
        wait_for(lambda: len(self._partitions_of(topic)) == partitions)
        if topic == self.topic:
            self.partitions = partitions

    def produce(self, events, partition=None):
        """Deals the events round the partitions, or to one. Returns them by partition and offset."""
        placed, errors = {}, []
        for index, event in enumerate(events):

            def delivered(error, message, event=event):
                errors.extend([error] if error else [])
                placed[message.partition(), message.offset()] = event

            target = index % self.partitions if partition is None else partition
            self.producer.produce(self.topic, payload(event), partition=target, on_delivery=delivered)
            if index % 50_000 == 49_999:
                self.producer.flush(90)
        assert self.producer.flush(90) == 0 and not errors, errors
        return placed

    def start(self, *flags, launcher=KSKETCH, **options):
        log_path = self.folder / f"worker-{len(self.workers)}.log"
        self.workers.append(WorkerProcess([*launcher, "run", self.job_file, *flags], log_path, **options))
        return self.workers[-1]

    def run_to_end(self):
        worker = self.start("--until-end")
        assert worker.wait() == 0, worker.log
        return worker

    def read(self, topic):
        """Every record committed so far, also those behind a transaction that is still open."""
        partitions = self._partitions_of(topic)
        with Offsets(Connection.of(self.job)) as offsets:
            ends = retrying(lambda: offsets.ends(all_partitions({topic: len(partitions)})))
        settings = {"group.id": f"{self.name}-reader", "enable.partition.eof": True, "enable.auto.commit": False}
        records, unread = [], set(partitions)
        with closing(
            Consumer({**self.settings, **settings, "fetch.wait.max.ms": 10, "auto.offset.reset": "earliest"})
        ) as consumer:
            consumer.assign([TopicPartition(topic, index, -2) for index in unread])
            deadline = time.monotonic() + 90
            while unread:
                assert time.monotonic() < deadline, f"cannot read {topic} to its end"
                for message in consumer.consume(5000, 0.02):
                    if message.error() is None:
                        records.append(message)
                    elif (
                        message.error().name() == "_PARTITION_EOF"
                        and message.offset() >= ends[topic, message.partition()]
                    ):
                        unread.discard(message.partition())
        return records

    def _partitions_of(self, topic):
        """Empty for a topic that does not exist. Asking for all topics gets slow, as a shared broker has thousands."""
        answer = self.admin.describe_topics(TopicCollection([topic]), request_timeout=30)[topic]
        if answer.exception() and answer.exception().args[0].name() == "UNKNOWN_TOPIC_OR_PART":
            return []
        return [partition.id for partition in answer.result().partitions]

    def summaries(self, name=None, topic=None):
        """The newest record of each key. One key is in two partitions if the topic has gained some."""
        last = {(each.partition(), each.key()): each.value() for each in self.read(topic or self.job.summary_topic)}
        newest = {}
        for (_, key), value in last.items():
            if value is not None:
                summary = strict_json(value)
                if key in newest:
                    summary = max(newest[key], summary, key=lambda each: (each["final"], each["revision"]))
                newest[key] = summary
        return [each for each in newest.values() if name in (None, each["summary"])]

    def totals(self):
        """Counts by summary, over all windows, groups and parts."""
        totals = Counter()
        for summary in self.summaries():
            totals[summary["summary"]] += summary["count"]
        return dict(totals)

    def wait_for_total(self, count):
        """Waits until every summary has reached this count, and checks that none has passed it."""

        def reached():
            totals = self.totals()
            return all(totals.get(name, 0) >= count for name in self.job.summaries)

        wait_for(reached, lambda: f"a total of {count}, not {self.totals()}\n{self.logs()}")
        assert self.totals() == dict.fromkeys(self.job.summaries, count)

    def wait_until_merged(self):
        """Waits until all partials written so far are in summaries that can be read."""
        job = self.job
        with Offsets(Connection.of(job), job.merge_group) as offsets:
            ends = retrying(lambda: offsets.ends(all_partitions({job.partials_topic: job.output.partitions})))

            def merged():
                committed = retrying(lambda: offsets.committed(ends))
                return all(committed.get(name, (0,))[0] >= end for name, end in ends.items())

            wait_for(merged, lambda: f"the merge stage\n{self.logs()}")

    def ledger(self):
        with Offsets(Connection.of(self.job)) as offsets:
            committed = retrying(lambda: offsets.committed(all_partitions({self.topic: self.partitions})))
        return sum((bookmark.ledger for _, bookmark in committed.values() if bookmark), Ledger())

    def members(self, group=None):
        """How many partitions each member of a settled group has. Empty while it rebalances."""
        group = group or self.name
        future = self.admin.describe_consumer_groups([group])[group]
        if future.exception() or future.result().state.name != "STABLE":
            return []
        return sorted(len(member.assignment.topic_partitions) for member in future.result().members)

    def wait_for_members(self, count):
        for role in ("sketch", "merge"):
            self.wait_for_members_of(role, count)

    def wait_for_members_of(self, role, count):
        sketch = role == "sketch"
        group, partitions = (
            (self.name, self.partitions) if sketch else (self.job.merge_group, self.job.output.partitions)
        )

        def shared_out():
            shares = self.members(group)
            return len(shares) == count and sum(shares) == partitions and shares[-1] - shares[0] <= 1

        wait_for(shared_out, lambda: f"{count} members\n{self.logs()}")

    def open_transaction(self, topic, partitions, timeout_ms=200_000):
        """A producer whose open transaction hides all that is written to these partitions from now on."""
        settings = {"transactional.id": f"{self.name}-blocker", "transaction.timeout.ms": timeout_ms}
        producer = Producer({**self.settings, **settings})
        producer.init_transactions(60)
        producer.begin_transaction()
        for partition in partitions:
            producer.produce(topic, b"never committed", b"key", partition)
        assert producer.flush(30) == 0
        return producer

    def set_config(self, topic, name, value):
        change = ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource("topic", topic, incremental_configs=[change])
        self.admin.incremental_alter_configs([resource])[resource].result()
        wait_for(lambda: self.admin.describe_configs([resource])[resource].result()[name].value == value)

    def await_partitions(self, partitions):
        """Waits until the producer knows that the input has this many partitions."""
        self.partitions = partitions
        wait_for(lambda: len(self.producer.list_topics(self.topic, 30).topics[self.topic].partitions) == partitions)

    def logs(self):
        return "\n".join(f"--- {worker.log_path.name}\n{worker.log}" for worker in self.workers)

    def close(self):
        for worker in self.workers:
            worker.kill()
