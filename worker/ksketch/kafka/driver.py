"""What the transactional loop needs of a stage."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from ksketch.errors import InputError, JobFileError
from ksketch.kafka.failures import RestartError, raise_if_denied
from ksketch.kafka.offsets import Committed, Offsets, Partition, read_committed
from ksketch.kafka.topics import Topics
from ksketch.kafka.waiting import Patience
from ksketch.stages.outputs import Write

_UNREADABLE = (KafkaError._BAD_COMPRESSION, KafkaError._NOT_IMPLEMENTED, KafkaError.FENCED_INSTANCE_ID)


@dataclass
class Health:
    """How a stage is doing, for other threads to read. Times are `time.monotonic()`."""

    joined: bool = False
    restoring: bool = False
    partitions: int = 0
    lag: int = 0
    commits: int = 0
    failed_commits: int = 0
    commit_seconds: float = 0.0
    """The sum over all commits."""
    restore_seconds: float = 0.0
    """Of the latest assignment."""
    stepped_at: float = field(default_factory=time.monotonic)


class Driver(ABC):
    """Ties a stage to its topics and offsets. All its methods are called from the loop's thread."""

    role: ClassVar[str]
    batch_size: ClassVar[int]

    def __init__(self, topics: Topics, group: str, turn: threading.Lock) -> None:
        self.topics, self.job, self.group, self.turn = topics, topics.job, group, turn
        self.stopping = threading.Event()
        self.patience = Patience(self.job, self.stopping)
        self.health = Health()
        self.offsets = Offsets(self.job, group)
        self.least_transaction_timeout = 0
        """In milliseconds. Raised when a commit proves too slow for the configured one."""
        self.waited = 0.0
        """Seconds since the last commit in which the other stage had the turn."""

    @abstractmethod
    def subscription(self) -> list[str]: ...

    @abstractmethod
    def start(self, consumer: Consumer, partitions: list[Partition]) -> dict[Partition, int]:
        """Takes on partitions as their last commit left them, and says where to read from. Blocks."""

    @abstractmethod
    def release(self, partitions: list[Partition]) -> None:
        """Lets go of partitions, right after a commit."""

    @abstractmethod
    def reset(self) -> None:
        """Forgets all partitions, and all that is not committed."""

    @abstractmethod
    def apply(self, messages: list[Message]) -> None:
        """Ignores messages that were applied before, or whose partition is not owned."""

    @property
    @abstractmethod
    def catching_up(self) -> bool:
        """Whether the job has a backlog, so that speed matters more than fresh summaries."""

    @property
    @abstractmethod
    def changed(self) -> bool:
        """Whether anything is not committed."""

    @property
    @abstractmethod
    def changed_cells(self) -> int:
        """How many cells wait for a commit."""

    @abstractmethod
    def wants_commit(self, due: bool) -> bool: ...

    @abstractmethod
    def writes(self) -> Iterator[Write]:
        """Changes nothing until the first write is read."""

    @abstractmethod
    def read_up_to(self) -> dict[Partition, int]: ...

    def measure_lag(self, consumer: Consumer) -> int:
        """By the end offsets that came with the last fetches."""
        self.health.lag = sum(
            max(0, consumer.get_watermark_offsets(TopicPartition(*partition), cached=True)[1] - offset)
            for partition, offset in self.read_up_to().items()
        )
        return self.health.lag

    @abstractmethod
    def positions(self) -> list[TopicPartition]:
        """The offsets that go with the next writes. Never empty: they fence the transaction."""

    @abstractmethod
    def committed(self) -> None: ...

    def last_commit(self, consumer: Consumer, partitions: list[Partition]) -> Committed:
        """Waits for any transaction of the previous owner that holds offsets."""
        doing = f"read the offsets of the group {self.group}, which an open transaction may be holding"
        found = self.patience.retry(doing, lambda: read_committed(self.job, consumer, partitions, 3))
        for _, bookmark in found.values():
            if bookmark:
                self.topics.require_same(bookmark.identities)
        return found

    def on_error(self, error: KafkaError, topic: str | None = None) -> None:
        raise_if_denied(self.job, error, topic, self.group)
        if error.code() == KafkaError.INCONSISTENT_GROUP_PROTOCOL:
            raise JobFileError(f"Another application uses the consumer group {self.group!r}. Rename the job.")
        if error.code() in (KafkaError.INVALID_SESSION_TIMEOUT, KafkaError.UNSUPPORTED_VERSION):
            raise JobFileError(f"Kafka refused the group's settings: {error.str()}. Correct them under 'kafka'.")
        if error.code() in _UNREADABLE:
            raise InputError(f"Cannot read {topic or 'the input'}: {error.str()}.")
        # After an offset out of range the partition is no longer fetched. `start` finds out why.
        if error.fatal() or error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._FATAL):
            raise RestartError(error.str())
        self.patience.report(f"reach Kafka at {self.job.bootstrap}", error.str())
