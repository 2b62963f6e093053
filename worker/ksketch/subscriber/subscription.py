"""`ksketch.subscribe`."""

import asyncio
import threading
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import Any, Literal, Self

import msgspec
from pydantic import TypeAdapter, ValidationError

from ksketch.core.options import KafkaName
from ksketch.errors import UsageError
from ksketch.kafka.connection import Connection
from ksketch.subscriber.feed import Feed
from ksketch.subscriber.records import SummaryRecord, decoder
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
    config: Mapping[str, Any] | None = None,
) -> "Subscription":
    """Committed summary records, for `for` or `async for`. It joins no consumer group.

    summary: Only this summary's records.
    final: Skip the revisions of windows that are still open.
    totals: Give a window's sum over its parts, again whenever a late part adds to it. This needs sketches.
    until_end: Stop at what is published now.
    config: librdkafka settings, such as those for TLS and SASL.
    """
    try:
        TypeAdapter(KafkaName).validate_python(topic)
    except ValidationError as error:
        raise UsageError(f"Cannot subscribe: {error.errors()[0]['msg'].removeprefix('Value error, ')}.") from None
    connection = Connection.given({**(config or {}), "bootstrap.servers": bootstrap}, "subscriber", topic)
    if start not in ("earliest", "latest"):
        raise UsageError(f"start is 'earliest' or 'latest', not {start!r}.")
    return Subscription(Feed(connection, topic, from_start=start == "earliest"), summary, final, totals, until_end)


class Subscription:
    def __init__(self, feed: Feed, summary: str | None, final: bool, totals: bool, until_end: bool) -> None:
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
                value = message.value()
                record = self._feed.decoded(value, _decode)
                if record and value and self._summary in (None, record.summary) and (record.final or not self._final):
                    self._ready.append(record if self._parts is None else self._total(self._parts, record, value))
        return True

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
