"""An operator's mistakes and ways back, for the soak. Most commands are killed once, and then typed again."""

import random
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import orjson
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import NewPartitions

from harness.jobs import KSKETCH
from harness.scenario import Scenario, retrying, wait_for
from harness.traffic import Traffic
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, all_partitions

TOO_SMALL = {"record_size": "200B"}
"""The workers' limit. The operator's job file lacks it, so `replay` has something to count."""

BESIDE_WORKERS = [
    "replay",
    "replay",
    "replay",
    "rebuild_closed",
    "add_summary_partitions",
    "write_foreign",
    "date_ahead",
]
WITH_WORKERS_STOPPED = [
    "lose_offsets",
    "rewind_offsets",
    "rebuild_all",
    "drop",
    "lose_state",
    "expire_partials",
    "reset",
]
LAST = "recreate_input"
"""After it, nothing can be counted again from the start."""

_YEAR = 365 * 86_400_000
_ATTEMPTS = 15


class PaddedTraffic(Traffic):
    """Some good events are too large for the workers."""

    def _event(self, number):
        event = super()._event(number)
        return event | {"pad": "x" * 200} if number % 1009 == 500 and isinstance(event, dict) else event

    def forget_producer(self) -> None:
        """It would go on with the sequence numbers of a topic that was deleted."""
        self._producer = None


class Operator:
    def __init__(self, scenario: Scenario, traffic: Traffic, job_file, chance: random.Random) -> None:
        self.scenario, self.traffic, self.job_file, self.chance = scenario, traffic, job_file, chance
        self.killed = 0
        self._rewrites = defaultdict(list)
        """By partition, the ranges of offsets that were written while a command could replace finals."""

    def type(self, *command: str, allowed: str | None = None, interrupt: bool = True) -> str:
        """`allowed` is part of an error that is a right answer too."""
        full = [*KSKETCH, command[0], self.job_file, *command[1:]]
        if interrupt and self.chance.random() < 0.7:
            try:
                subprocess.run(full, capture_output=True, timeout=self.chance.uniform(1, 8))
            except subprocess.TimeoutExpired:
                self.killed += 1
        for _ in range(_ATTEMPTS):
            done = subprocess.run(full, capture_output=True, text=True, stdin=subprocess.DEVNULL)
            assert "Traceback" not in done.stderr, done.stderr
            if done.returncode == 0 or (allowed and allowed in done.stderr):
                print(f"          {' '.join(command)}: {(done.stdout or done.stderr).splitlines()[-1]}", flush=True)
                return done.stdout
            # What was killed stays in its group until its session ends.
            time.sleep(1)
        raise AssertionError(f"{command} failed:\n{done.stderr}")

    def replay(self) -> None:
        self.type("replay")

    def rebuild_closed(self) -> None:
        with self._rewriting():
            self.type("rebuild", "minutes", allowed="still open")

    def add_summary_partitions(self) -> None:
        topic = self.scenario.job.summary_topic
        count = Admin(self._connection).partition_counts([topic])[topic] + 2
        self.scenario.admin.create_partitions([NewPartitions(topic, count)])[topic].result()

    def write_foreign(self) -> None:
        for topic in (self.scenario.job.partials_topic, self.scenario.job.state_topic):
            self.scenario.producer.produce(topic, b'{"not": "ours"}', b"key", self.chance.randrange(3))
        assert self.scenario.producer.flush(60) == 0

    def date_ahead(self) -> None:
        events = [{"id": 1, "ts": time.time_ns() // 1_000_000 + _YEAR, "g": 0, "keep": True}] * 8
        self.scenario.produce(events, partition=0)
        for event in events:
            self.traffic.expect(event)

    def lose_offsets(self) -> None:
        name = self.scenario.name
        retrying(lambda: self.scenario.admin.delete_consumer_groups([name])[name].result())

    def rewind_offsets(self) -> None:
        name, topic = self.scenario.name, self.scenario.topic
        request = ConsumerGroupTopicPartitions(name, [TopicPartition(topic, index, 0) for index in (0, 1)])
        retrying(lambda: self.scenario.admin.alter_consumer_group_offsets([request])[name].result())

    def rebuild_all(self) -> None:
        with self._rewriting():
            self.type("rebuild", "minutes")

    def drop(self) -> None:
        with self._rewriting():
            self.type("drop", "minutes")
            self.type("drop", "ever")
            self.type("rebuild", "ever")

    def lose_state(self) -> None:
        self._delete(self.scenario.job.state_topic)
        with self._rewriting():
            self.type("repair", "--yes")

    def expire_partials(self) -> None:
        assert self.scenario.start("--role", "sketch", "--until-end").wait() == 0
        ends = self._ends([self.scenario.job.partials_topic])
        for future in self.scenario.admin.delete_records(
            [TopicPartition(*name, end) for name, end in ends.items()]
        ).values():
            future.result()
        with self._rewriting():
            self.type("repair", "--yes")

    def reset(self) -> None:
        with self._rewriting():
            self.type("reset", "--keep-summaries", "--yes")

    def recreate_input(self) -> None:
        scenario = self.scenario
        scenario.run_to_end()
        self._delete(scenario.topic)
        scenario.create_topic(scenario.partitions)
        self.traffic.forget_producer()
        self.type("repair", "--yes")

    def misrevised(self) -> tuple[int, int]:
        """How many records follow a final one of their key, and how many do not raise its revision.

        A command may replace a final, and a window's part 0 starts again after one.
        """
        job, after_final, not_raised = self.scenario.job, 0, 0
        for topic in self._topics:
            last = {}
            for message in self.scenario.read(topic):
                ranges, place = self._rewrites[topic, message.partition()], (message.partition(), message.key())
                if message.value() is None:
                    last.pop(place, None)
                    continue
                summary, commands = orjson.loads(message.value()), sum(message.offset() >= start for start, _ in ranges)
                was_final, revision, commands_then = last.get(place, (False, 0, commands))
                if not any(start <= message.offset() < end for start, end in ranges):
                    after_final += was_final
                    restarted = topic == job.live_topic and commands > commands_then
                    not_raised += summary["revision"] <= revision and not restarted
                last[place] = summary["final"], summary["revision"], commands
        return after_final, not_raised

    @property
    def _connection(self) -> Connection:
        return Connection.of(self.scenario.job)

    @property
    def _topics(self) -> list[str]:
        job = self.scenario.job
        return list(filter(None, [job.summary_topic, job.live_topic, *map(job.fold_topic, job.output.keep.folds)]))

    @contextmanager
    def _rewriting(self) -> Iterator[None]:
        before = self._ends(self._topics)
        yield
        for name, end in self._ends(self._topics).items():
            self._rewrites[name].append((before.get(name, 0), end))

    def _ends(self, topics: list[str]) -> dict:
        with Offsets(self._connection) as offsets:
            return retrying(lambda: offsets.ends(all_partitions(Admin(self._connection).partition_counts(topics))))

    def _delete(self, topic: str) -> None:
        admin = self.scenario.admin
        admin.delete_topics([topic])[topic].result()
        wait_for(lambda: topic not in admin.list_topics(timeout=30).topics)
