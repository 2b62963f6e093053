"""Reads given ranges of offsets, and nothing between them."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from contextlib import closing, suppress

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, Message, TopicPartition

from ksketch.core.spans import Span, union
from ksketch.kafka.connection import Connection, Settings
from ksketch.kafka.failures import StoppedError, raise_if_denied
from ksketch.kafka.offsets import TIMEOUT, Offsets, Partition
from ksketch.kafka.retry import Retry

_BATCH, _POLL_SECONDS, _PATIENCE_SECONDS = 200, 0.005, 90
# A jump drops what was fetched ahead, so a short gap is quicker to read through.
_SHORTEST_JUMP = 200
_SMALL_FETCHES = {"max.partition.fetch.bytes": 256 * 2**10, "queued.max.messages.kbytes": 4096}


class OffsetsGoneError(Exception):
    """Records were deleted after the ranges were chosen. Choose them again."""


class RangeReader:
    """For one thread. It gives committed records, and waits for a transaction that hides some."""

    def __init__(
        self,
        connection: Connection,
        stopping: threading.Event | None = None,
        of_input: bool = False,
        jumps: bool = True,
    ) -> None:
        """Once `stopping` is set, a read raises StoppedError. `of_input` is for topics that others write.

        A reader that `jumps` fetches little ahead, since it would drop that.
        """
        self._connection, self._retry, self._stopping = connection, Retry(connection), stopping or threading.Event()
        make_reader = connection.input_reader if of_input else connection.reader
        fetches: Settings = _SMALL_FETCHES if jumps else {}
        self._consumer = make_reader({**fetches, "fetch.wait.max.ms": 10, "error_cb": self._on_error})
        self._known: set[Partition] = set()
        self._closed = False

    def close(self) -> None:
        self._closed = True
        self._consumer.close()

    def stable_ends(self, partitions: list[Partition]) -> dict[Partition, int]:
        """Where each partition ends, or its first open transaction begins. Empty if Kafka does not tell at once."""
        with suppress(KafkaException):
            asked = [TopicPartition(*name, OFFSET_END) for name in partitions]
            answers = self._consumer.offsets_for_times(asked, 1) if asked else []
            return {(answer.topic, answer.partition): answer.offset for answer in answers}
        find_leaders(self._consumer, {topic for topic, _ in partitions})
        return {}

    def read(self, ranges: Mapping[Partition, list[Span]]) -> Iterator[Message]:
        """Each partition's records come in order. Those of a short gap between two ranges come too."""
        unread = {name: deque(joined) for name, spans in ranges.items() if (joined := union(spans, _SHORTEST_JUMP))}
        starts = {name: spans[0][0] for name, spans in unread.items()}
        with closing(self._polls(starts, unread, _PATIENCE_SECONDS)) as polls:
            for messages in polls:
                yield from self._take(messages, unread)

    def read_to_ends(
        self, ranges: Mapping[Partition, Span], wait: bool = True, on_poll: Callable[[], None] = lambda: None
    ) -> Iterator[Message]:
        """Reads each partition from a start to at least an end, and stops only between transactions.

        Unless it is to `wait`, it also stops where an open transaction begins.
        """
        ends = {name: end for name, (start, end) in ranges.items() if start < end}
        if not wait:
            stable = {name: self._consumer.get_watermark_offsets(TopicPartition(*name), TIMEOUT)[1] for name in ends}
            ends = {name: end for name, end in stable.items() if ranges[name][0] < end}
        starts = {name: ranges[name][0] for name in ends}
        with closing(self._polls(starts, ends, (6 if wait else 1) * TIMEOUT)) as polls:
            for messages in polls:
                on_poll()
                for message in messages:
                    name = (message.topic() or "", message.partition() or 0)
                    if (error := message.error()) is None:
                        if name in ends:
                            yield message
                    elif error.code() != KafkaError._PARTITION_EOF:
                        raise_if_denied(self._connection, error, name[0])
                        raise KafkaException(error)
                    # The end of what is readable is short of the true end while a transaction is open.
                    elif name in ends and (message.offset() or 0) >= ends[name]:
                        del ends[name]

    def _polls(
        self, starts: dict[Partition, int], unread: Collection[Partition], patience: float
    ) -> Generator[list[Message], None, None]:
        """Until the caller has emptied `unread`, or nothing has come for `patience` seconds."""
        if not unread:
            return
        self._consumer.incremental_assign([TopicPartition(*name, start) for name, start in starts.items()])
        try:
            find_leaders(self._consumer, {topic for topic, _ in starts.keys() - self._known})
            self._known |= starts.keys()
            heard_at = self._connection.clock.monotonic()
            while unread:
                if self._stopping.is_set():
                    raise StoppedError
                yield (messages := self._consumer.consume(_BATCH, _POLL_SECONDS))
                if messages:
                    heard_at = self._connection.clock.monotonic()
                elif self._connection.clock.monotonic() - heard_at > patience:
                    names = ", ".join(sorted({topic for topic, _ in unread}))
                    raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"{names} cannot be read to its end"))
        finally:
            if not self._closed and (assigned := self._consumer.assignment()):
                self._consumer.incremental_unassign(assigned)

    def _take(self, messages: list[Message], unread: dict[Partition, deque[Span]]) -> Iterator[Message]:
        reached: dict[Partition, int] = {}
        for message in messages:
            name, offset = (message.topic() or "", message.partition() or 0), message.offset() or 0
            if (error := message.error()) is None:
                spans = unread.get(name)
                if spans and _holds(spans, offset):
                    yield message
                reached[name] = offset + 1
            elif error.code() == KafkaError._PARTITION_EOF:
                reached[name] = offset
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                raise OffsetsGoneError
            else:
                self._on_error(error, name[0])
        for name in reached.keys() & unread.keys():
            self._move_on(name, reached[name], unread)

    def _move_on(self, name: Partition, position: int, unread: dict[Partition, deque[Span]]) -> None:
        spans = unread[name]
        if position < spans[0][1]:
            return
        while spans and spans[0][1] <= position:
            spans.popleft()
        if not spans:
            del unread[name]
            self._consumer.incremental_unassign([TopicPartition(*name)])
        elif position < spans[0][0]:
            # Unlike a seek, this is safe while records that were fetched ahead are waiting.
            self._consumer.incremental_unassign([TopicPartition(*name)])
            self._consumer.incremental_assign([TopicPartition(*name, spans[0][0])])

    def _on_error(self, error: KafkaError, topic: str | None = None) -> None:
        raise_if_denied(self._connection, error, topic)
        self._retry.report(f"reach Kafka at {self._connection.bootstrap}", error.str())


def _holds(spans: Iterable[Span], offset: int) -> bool:
    for start, end in spans:
        if offset < end:
            return start <= offset
    return False


def find_leaders(consumer: Consumer, topics: Iterable[str]) -> None:
    """Call it after assigning. By itself, librdkafka looks for new topics each second, and partitions in minutes."""
    with suppress(KafkaException):
        for topic in topics:
            consumer.list_topics(topic, timeout=1)


def newest_values(reader: RangeReader, offsets: Offsets, partition: Partition) -> dict[bytes, bytes]:
    """A compacted partition's values by key."""
    while True:
        whole = (offsets.starts([partition])[partition], offsets.ends([partition])[partition])
        with suppress(OffsetsGoneError):
            newest = {message.key() or b"": message.value() for message in reader.read({partition: [whole]})}
            return {key: value for key, value in newest.items() if value is not None}
