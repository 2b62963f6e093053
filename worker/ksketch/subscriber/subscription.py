"""`ksketch.subscribe`."""

import asyncio
import threading
from collections import deque
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import Any, Literal, NamedTuple, Self

from pydantic import TypeAdapter, ValidationError

from ksketch.core.options import KafkaName
from ksketch.errors import UsageError
from ksketch.kafka.connection import Connection
from ksketch.subscriber.feed import Feed
from ksketch.subscriber.follower import Follower
from ksketch.subscriber.records import SummaryRecord, decoder, removal_of
from ksketch.subscriber.revisions import Update
from ksketch.subscriber.totals import Totals

_POLL_SECONDS = 0.1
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
    removals: bool = False,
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
    removals: Also give a record with `removed` true, a count of 0 and no metrics, when a part is removed.
    config: librdkafka settings, such as those for TLS and SASL.
    """
    _require_name(topic)
    live_topic = live_topic_of(topic, live)
    connection = Connection.given({**(config or {}), "bootstrap.servers": bootstrap}, "subscriber", topic)
    if start not in ("earliest", "latest"):
        raise UsageError(f"start is 'earliest' or 'latest', not {start!r}.")
    live_topic = None if final else live_topic
    feed = Feed(connection, topic, start == "earliest", [live_topic] if live_topic else [])
    return Subscription(feed, topic, live_topic, _Wanted(summary, final, totals, removals), until_end)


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


class _Wanted(NamedTuple):
    summary: str | None
    final: bool
    totals: bool
    removals: bool


class Subscription:
    def __init__(self, feed: Feed, topic: str, live_topic: str | None, wanted: _Wanted, until_end: bool) -> None:
        self._feed, self._wanted, self._until_end = feed, wanted, until_end
        self._follower = Follower(feed, [topic], live_topic)
        self._totals = Totals(live_topic) if wanted.totals else None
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
        if self._until_end and self._follower.caught_up:
            self.close()
        with self._polling:
            if self._closed:
                return False
            updates = self._follower.poll(_POLL_SECONDS)
            changes = [(record, update) for update in updates if (record := self._wanted_record(update))]
            if self._totals:
                records = self._totals.after(changes)
            else:
                records = [record for record, update in changes if not update.is_behind]
            self._ready.extend(record for record in records if self._wanted.removals or not record.removed)
        return True

    def _wanted_record(self, update: Update) -> SummaryRecord | None:
        record = removal_of(update.key) if update.value is None else self._follower.decoded(update, _decode)
        if record is None or self._wanted.summary not in (None, record.summary):
            return None
        return record if record.final or not self._wanted.final else None
