"""`ksketch reset`: removes all that a job has stored. It never touches the input."""

from collections.abc import Iterator
from contextlib import closing, suppress

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from ksketch.errors import UsageError
from ksketch.job import Job
from ksketch.kafka.admin import TIMEOUT, Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.ownership import foreign_topics, former_topics, key_opening
from ksketch.recovery.removal import delete_groups, delete_topics
from ksketch.recovery.stopped_job import require_no_workers
from ksketch.wire.summary_key import window_in


class Reset:
    """If the summary topic has a name of its own, or holds another job's summaries, only this job's keys go."""

    def __init__(self, job: Job, connection: Connection) -> None:
        self._job, self._admin = job, Admin(connection)
        require_no_workers(self._admin, job)
        present = self._admin.partition_counts(job.own_topics)
        for topic in foreign_topics(self._admin, job, list(present)):
            del present[topic]
        self._partitions = present.get(job.summary_topic, 0)
        self.is_shared = bool(self._partitions) and (
            job.summary_topic != f"{job.name}-summaries" or self._has_other_jobs()
        )
        self.topics = [topic for topic in present if topic != job.summary_topic or not self.is_shared]
        self.topics += former_topics(self._admin, job)
        self.groups = [job.name, job.merge_group]
        if job.alert_state_topic in self.topics:
            self.groups.append(job.alert_group)
        self._require_no_alerting()

    def carry_out(self) -> None:
        job = self._job
        require_no_workers(self._admin, job)
        self._require_no_alerting()
        if self.is_shared:
            self._delete_summaries()
        # Topics first: if this is cut short, the offsets that remain keep the job from starting half reset.
        delete_topics(self._admin, self.topics)
        delete_groups(self._admin, self.groups[::-1])
        # It has no offsets now, and a job that never replays needs no ACL for it.
        with suppress(KafkaException):
            delete_groups(self._admin, [job.replay_group])

    def _require_no_alerting(self) -> None:
        group = self._job.alert_group
        if group in self.groups and self._admin.client_ids([group])[group]:
            raise UsageError(
                "`ksketch alert` is running for the job. Stop it first; one that was killed leaves its group after "
                "its session timeout."
            )

    def _has_other_jobs(self) -> bool:
        windows = (window_in(message.key()) for message in self._summaries())
        return any(window is not None and window.job != self._job.name for window in windows)

    def _summaries(self) -> Iterator[Message]:
        """Also those in open transactions."""
        topic, unread = self._job.summary_topic, set(range(self._partitions))
        with closing(self._admin.connection.reader({"isolation.level": "read_uncommitted"})) as consumer:
            consumer.assign([TopicPartition(topic, index, OFFSET_BEGINNING) for index in unread])
            while unread:
                message = consumer.poll(3 * TIMEOUT)
                error = KafkaError(KafkaError._TIMED_OUT) if message is None else message.error()
                if error is not None and error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)
                if message is not None and error is not None:
                    unread.discard(message.partition() or 0)
                elif message is not None:
                    yield message

    def _delete_summaries(self) -> None:
        opening = key_opening(self._job)
        keys = {
            (each.key() or b"", each.partition() or 0)
            for each in self._summaries()
            if (each.key() or b"").startswith(opening)
        }
        failures: list[KafkaError | None] = []
        producer = self._admin.connection.writer(
            {"queue.buffering.max.messages": 0, "queue.buffering.max.kbytes": 2**31 - 1}
        )
        for key, partition in sorted(keys):
            producer.produce(self._job.summary_topic, None, key, partition, on_delivery=lambda e, _: failures.append(e))
        producer.flush()
        if any(failures):
            raise KafkaException(next(filter(None, failures)))
