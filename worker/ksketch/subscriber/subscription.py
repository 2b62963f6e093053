"""`ksketch.subscribe`."""

import asyncio
import threading
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import Any, Literal, Self

import msgspec
from confluent_kafka import Message
from pydantic import TypeAdapter, ValidationError

from ksketch.core.options import KafkaName
from ksketch.errors import UsageError
from ksketch.kafka.connection import Connection
from ksketch.subscriber.feed import Feed
from ksketch.subscriber.records import SummaryRecord, decoder
from ksketch.subscriber.revisions import Revisions
from ksketch.subscriber.rollup import combine

_POLL_SECONDS = 0.1
_GROUP_WINDOWS_REMEMBERED = 50_000
_decode = decoder(SummaryRecord)


def subscribe(
    bootstrap: str,
    topic: str,
    *,
    summary: str | None = None,
    final: bool = False,
    totals: bool = False,
    start: Literal["earliest", "latest"] = "earliest",
    until_end: bool = False,
    live: bool | str = False,
    config: Mapping[str, Any] | None = None,
) -> "Subscription":
    """Committed summary records, for `for` or `async for`. It joins no consumer group.

    bootstrap: The brokers, as host:port with commas between them.
    topic: The summary topic.
    start: "earliest" gives all that the topic holds, and "latest" what is published from now on.
    summary: Only this summary's records.
    final: Skip the revisions of windows that are still open.
    totals: Give a window's sum over its parts, again whenever a late part adds to it. This needs sketches.
    until_end: Stop at what is published now.
    live: Also give the job's live drafts, which have no sketches. Name their topic if `topic` is not NAME-summaries.
    config: librdkafka settings, such as those for TLS and SASL.
    """
    _require_name(topic)
    live_topic = live_topic_of(topic, live)
    connection = Connection.given({**(config or {}), "bootstrap.servers": bootstrap}, "subscriber", topic)
    if start not in ("earliest", "latest"):
        raise UsageError(f"start is 'earliest' or 'latest', not {start!r}.")
    others = [live_topic] if live_topic and not final else []
    return Subscription(
        Feed(connection, topic, start == "earliest", others), summary, final, totals, until_end, *others
    )


def live_topic_of(topic: str, live: bool | str) -> str | None:
    """The topic that a `live` argument stands for."""
    if isinstance(live, str):
        _require_name(live)
        return live
    if live and not topic.endswith("-summaries"):
        raise UsageError(f"The job's name cannot be told from {topic!r}. Name its live topic: live='NAME-live'.")
    return f"{topic.removesuffix('-summaries')}-live" if live else None


def _require_name(topic: str) -> None:
    try:
        TypeAdapter(KafkaName).validate_python(topic)
    except ValidationError as error:
        raise UsageError(f"Cannot subscribe: {error.errors()[0]['msg'].removeprefix('Value error, ')}.") from None


class Subscription:
    def __init__(
        self, feed: Feed, summary: str | None, final: bool, totals: bool, until_end: bool, live_topic: str | None = None
    ) -> None:
        self._live_topic, self._revisions = live_topic, Revisions()
        self._held: dict[bytes | None, Message] | None = {} if live_topic else None
        """The newest live drafts, until the feed has caught up. Most are out of date by then."""
        self._feed, self._summary, self._final, self._until_end = feed, summary, final, until_end
        self._parts: OrderedDict[bytes, dict[int, bytes]] | None = OrderedDict() if totals else None
        self._ready: deque[SummaryRecord] = deque()
        self._polling, self._closed = threading.Lock(), False
        if until_end:
            feed.require_topic()

    def __iter__(self) -> Iterator[SummaryRecord]:
        while self._ready or self._poll():
            while self._ready:
                yield self._ready.popleft()

    async def __aiter__(self) -> AsyncIterator[SummaryRecord]:
        while len(self._ready) > 0 or await asyncio.to_thread(self._poll):
            while self._ready:
                yield self._ready.popleft()

    def close(self) -> None:
        """Ends the iteration. Safe from any thread."""
        self._closed = True
        with self._polling:
            self._feed.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _poll(self) -> bool:
        """False at the end."""
        if self._until_end and self._feed.caught_up:
            self.close()
        with self._polling:
            if self._closed:
                return False
            for message in self._feed.poll_messages(_POLL_SECONDS):
                if self._held is not None and message.topic() == self._live_topic:
                    self._held[message.key()] = message
                else:
                    self._take(message)
            if self._held is not None and self._feed.caught_up:
                for message in self._held.values():
                    self._take(message)
                self._held = None
        return True

    def _take(self, message: Message) -> None:
        record, live = self._feed.decoded(message, _decode), message.topic() == self._live_topic
        if not record or self._summary not in (None, record.summary) or (self._final and not record.final):
            return
        if live and record.overflow and self._parts is not None:
            return  # Overflow comes in parts, which cannot be added up without sketches.
        if self._live_topic and not self._revisions.is_news(
            message.topic(), message.key(), record.revision, record.final, live
        ):
            return
        self._ready.append(
            record if self._parts is None or live else self._total(self._parts, record, message.value() or b"")
        )

    @staticmethod
    def _total(windows: OrderedDict[bytes, dict[int, bytes]], record: SummaryRecord, value: bytes) -> SummaryRecord:
        key = msgspec.json.encode([record.job, record.summary, record.window, record.group, record.overflow])
        parts = windows.setdefault(key, {})
        parts[record.part] = value
        windows.move_to_end(key)
        if len(windows) > _GROUP_WINDOWS_REMEMBERED:
            windows.popitem(last=False)
        if list(parts) == [0]:
            return record
        total = combine(filter(None, map(_decode, parts.values())))
        # Part 0 may have been forgotten, or published before the subscription began.
        total.complete &= 0 in parts or record.overflow
        return total
