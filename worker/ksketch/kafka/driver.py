"""What the transactional loop needs of a stage."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from ksketch.errors import InputError, JobFileError
from ksketch.kafka.clock import Clock
from ksketch.kafka.connection import Connection, Settings
from ksketch.kafka.failures import RestartError, raise_if_denied
from ksketch.kafka.offsets import Committed, Offsets, Partition, read_committed
from ksketch.kafka.retry import Retry
from ksketch.kafka.topics import Topics
from ksketch.stages.outputs import Write
from ksketch.stages.policy import Load, StageLimits

_UNREADABLE = (KafkaError._BAD_COMPRESSION, KafkaError._NOT_IMPLEMENTED)
_END_THE_CONSUMER = (KafkaError._AUTO_OFFSET_RESET, KafkaError._FATAL, KafkaError.FENCED_INSTANCE_ID)


@dataclass
class Health:
    """How a stage is doing, for other threads to read. Nothing is decided by it."""

    joined: bool = False
    starting: bool = False
    replaying: bool = False
    partitions: int = 0
    lag: int = 0
    commits: int = 0
    failed_commits: int = 0
    commit_seconds: float = 0.0
    """The sum over all commits."""
    restore_seconds: float = 0.0
    """Of the latest assignment."""
    stepped_at: float = 0.0
    """By `Clock.monotonic`."""

    @property
    def restoring(self) -> bool:
        return self.starting or self.replaying


def transactional_settings(topics: Topics, role: str, timeout: int) -> Settings:
    sizes = topics.layout.sizes
    return {
        "transactional.id": f"{topics.job.name}-{role}",
        "transaction.timeout.ms": timeout,
        "message.max.bytes": max(sizes) + 2**20,
        "batch.size": min(sizes),
        "queue.buffering.max.kbytes": max(8192, max(sizes) // 512),
    }


class Driver(ABC):
    """Ties a stage to its topics and offsets. All its methods are called from the loop's thread."""

    role: ClassVar[str]
    batch_size: int
    limits: ClassVar[StageLimits]

    def __init__(self, topics: Topics, group: str, connection: Connection, clock: Clock) -> None:
        self.topics, self.job, self.group = topics, topics.job, group
        self.connection, self.clock = connection, clock
        self.retry = Retry(connection, clock)
        self.stopping = self.retry.stopping
        self.health = Health(stepped_at=clock.monotonic())
        self.offsets = Offsets(connection, group)
        self.transaction_timeout = connection.transaction_timeout
        """In milliseconds. Raised when a commit proves too slow for the configured one."""

    @abstractmethod
    def subscription(self) -> list[str]: ...

    @abstractmethod
    def start(self, consumer: Consumer, partitions: list[Partition]) -> dict[Partition, int]:
        """Takes on partitions as their last commit left them, and says where to read from. Blocks."""

    @abstractmethod
    def release(self, consumer: Consumer, partitions: list[Partition]) -> None:
        """Lets go of partitions, right after a commit."""

    @abstractmethod
    def reset(self) -> None:
        """Forgets all partitions, and all that is not committed."""

    @abstractmethod
    def apply(self, messages: list[Message]) -> None:
        """Ignores messages that were applied before, or whose partition is not owned."""

    @abstractmethod
    def load(self) -> Load: ...

    @abstractmethod
    def writes(self) -> Iterator[Write]:
        """Changes nothing until the first write is read."""

    @abstractmethod
    def positions(self) -> list[TopicPartition]:
        """The offsets that go with the next writes. Never empty: they fence the transaction."""

    @abstractmethod
    def committed(self) -> None: ...

    @abstractmethod
    def read_up_to(self) -> dict[Partition, int]: ...

    def before_release(self, partitions: list[Partition]) -> None:  # noqa: B027 (most stages need nothing)
        """These partitions go after the next commits."""

    def on_resumed(self) -> None:  # noqa: B027
        """No partition is paused any more."""

    def after_poll(self, consumer: Consumer, count: int) -> None:  # noqa: B027
        """So many messages have been applied, maybe none."""

    def on_step(self, consumer: Consumer) -> None:
        earlier, self.health.stepped_at = self.health.stepped_at, self.clock.monotonic()
        if int(earlier) != int(self.health.stepped_at):
            self.health.lag = self.unread(consumer)

    def unread(self, consumer: Consumer) -> int:
        """By the end offsets that came with the last fetches."""
        return sum(
            max(0, consumer.get_watermark_offsets(TopicPartition(*partition), cached=True)[1] - offset)
            for partition, offset in self.read_up_to().items()
        )

    def producer_settings(self) -> Settings:
        return transactional_settings(self.topics, self.role, self.transaction_timeout)

    def close(self) -> None:
        self.offsets.close()

    def last_commit(self, consumer: Consumer, partitions: list[Partition]) -> Committed:
        """Waits for any transaction of the previous owner that holds offsets."""
        doing = f"read the offsets of the group {self.group}, which an open transaction may be holding"
        found = self.retry.until_done(doing, lambda: read_committed(self.connection, consumer, partitions, 3))
        for _, bookmark in found.values():
            if bookmark:
                self.topics.require_same(bookmark.identities)
        return found

    def on_error(self, error: KafkaError, topic: str | None = None) -> None:
        raise_if_denied(self.connection, error, topic, self.group)
        if error.code() == KafkaError.INCONSISTENT_GROUP_PROTOCOL:
            raise JobFileError(f"Another application uses the consumer group {self.group!r}. Rename the job.")
        if error.code() in (KafkaError.INVALID_SESSION_TIMEOUT, KafkaError.UNSUPPORTED_VERSION):
            raise JobFileError(f"Kafka refused the group's settings: {error.str()}. Correct them under 'kafka'.")
        if error.code() in _UNREADABLE:
            raise InputError(f"Cannot read {topic or 'the input'}: {error.str()}.")
        # After an offset out of range the partition is no longer fetched. `start` finds out why.
        if error.fatal() or error.code() in _END_THE_CONSUMER:
            raise RestartError(error.str())
        self.retry.report(f"reach Kafka at {self.job.bootstrap}", error.str())
