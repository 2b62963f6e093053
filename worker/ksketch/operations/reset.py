"""Removes all that a job has stored. It never touches the input."""

import time
from concurrent.futures import Future
from contextlib import closing

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, TopicPartition

from ksketch.errors import UsageError
from ksketch.job import Job
from ksketch.kafka.admin import TIMEOUT, Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.ownership import foreign_topics, former_topics, key_opening
from ksketch.operations.groups import count_members

_ALREADY_GONE = (KafkaError.GROUP_ID_NOT_FOUND, KafkaError.UNKNOWN_TOPIC_OR_PART)


class Reset:
    """An output topic with a name of its own may be shared, so only the job's keys in it are deleted."""

    def __init__(self, job: Job) -> None:
        self._job, self._admin = job, Admin(Connection.of(job))
        self._require_no_workers()
        present = self._admin.partition_counts(job.own_topics)
        for topic in foreign_topics(self._admin, job, list(present)):
            del present[topic]
        shared = job.summary_topic != f"{job.name}-summaries"
        self.shared_partitions = present.pop(job.summary_topic, 0) if shared else 0
        self.topics = [*present, *former_topics(self._admin, job)]

    def carry_out(self) -> None:
        self._require_no_workers()
        job, admin = self._job, self._admin.client
        if self.shared_partitions:
            self._delete_summaries()
        # Topics first: if this is cut short, the offsets that remain keep the job from starting half reset.
        _wait(admin.delete_topics(self.topics, request_timeout=3 * TIMEOUT) if self.topics else {})
        _wait(admin.delete_consumer_groups([job.merge_group, job.name], request_timeout=3 * TIMEOUT))
        deadline = time.monotonic() + TIMEOUT
        while self._admin.partition_counts(self.topics) and time.monotonic() < deadline:
            time.sleep(0.1)

    def _require_no_workers(self) -> None:
        if workers := max(count_members(self._admin, self._job).values()):
            raise UsageError(
                f"The job has {workers} running worker(s). Stop them first; one that was killed leaves the group "
                "after its session timeout."
            )

    def _delete_summaries(self) -> None:
        job, keys = self._job, set()
        opening, unread = key_opening(job), set(range(self.shared_partitions))
        with closing(Connection.of(job).reader({"isolation.level": "read_uncommitted"})) as consumer:
            consumer.assign([TopicPartition(job.summary_topic, index, OFFSET_BEGINNING) for index in unread])
            while unread:
                message = consumer.poll(3 * TIMEOUT)
                error = KafkaError(KafkaError._TIMED_OUT) if message is None else message.error()
                if error is not None and error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)
                if message is not None and error is not None:
                    unread.discard(message.partition() or 0)
                elif message is not None and (message.key() or b"").startswith(opening):
                    keys.add((message.key(), message.partition() or 0))
        failures: list[KafkaError | None] = []
        producer = Connection.of(job).writer(
            {"queue.buffering.max.messages": 0, "queue.buffering.max.kbytes": 2**31 - 1}
        )
        for key, partition in keys:
            producer.produce(job.summary_topic, None, key, partition, on_delivery=lambda e, _: failures.append(e))
        producer.flush()
        if any(failures):
            raise KafkaException(next(filter(None, failures)))


def _wait(futures: dict[str, Future[None]]) -> None:
    for future in futures.values():
        if (failure := future.exception()) is not None and failure.args[0].code() not in _ALREADY_GONE:
            raise failure
