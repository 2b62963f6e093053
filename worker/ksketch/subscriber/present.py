"""Follows a job from near the present: its newest windows, its all-time summaries, and all that comes after."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import islice

import msgspec
from confluent_kafka import Message

from ksketch.errors import KsketchError
from ksketch.job import Job
from ksketch.job.output import FOREVER
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.subscriber.catalog import ANY_TIME, Catalog
from ksketch.subscriber.feed import Feed, as_dict
from ksketch.subscriber.follower import Follower, Source
from ksketch.subscriber.plan import first_ending_after
from ksketch.subscriber.records import removal_of
from ksketch.wire.state import NEVER
from ksketch.wire.summary import SummaryDict

_BATCH = 500
FEW_OFFSETS = 2000
"""A summary that lies in so few is given whole."""

_FINAL_WINDOWS = (64, 16, 2)
_LIVE_OFFSETS = 2000


class Present:
    """A job with no index is read from its start."""

    def __init__(self, job: Job, also: Sequence[str] = (), most_offsets: int = FEW_OFFSETS) -> None:
        """It follows the topics in `also` from their present ends.

        Of each summary it gives as many of the newest windows as lie in `most_offsets`, but at least two final ones.
        """
        self.starts_from = dict.fromkeys(job.summaries, NEVER)
        """By summary. It gives every window that starts from this time on, and older ones only as they change."""
        self.nothing_expired = True
        whole, connection = [job.summary_topic, *filter(None, [job.all_time_topic])], Connection.of(job)
        others, catalog = [*whole[1:], *filter(None, [job.live_topic]), *also], None
        with ExitStack() as cleanup, explained(connection):
            if job.index_topic:
                catalog = cleanup.enter_context(Catalog(job))
                catalog.refresh()
                self.starts_from = {name: _near_present(catalog, name, most_offsets) for name in job.summaries}
                self.nothing_expired = not any(catalog.starts[name] for name in catalog.partitions(job.summary_topic))
            starts = catalog.ends if catalog else {}
            self.feed = cleanup.enter_context(closing(Feed(connection, job.summary_topic, True, others, starts)))
            source: Source = self.feed
            if catalog:
                source = cleanup.enter_context(closing(_IndexedPast(catalog, self.starts_from, self.feed)))
            self.follower = Follower(source, whole, job.live_topic)
            self._cleanup = cleanup.pop_all()

    @property
    def caught_up(self) -> bool:
        return self.follower.caught_up

    def poll(self, seconds: float) -> list[SummaryDict]:
        """Each record replaces the earlier ones of its part. One with `removed` says that the part is gone."""
        records = []
        for update in self.follower.poll(seconds):
            if update.value is None and (removal := removal_of(update.key)):
                records.append(msgspec.to_builtins(removal) | msgspec.json.decode(update.key) | {"removed": True})
            elif not update.is_behind and (record := self.follower.decoded(update, as_dict)):
                records.append(record)
        return records

    def close(self) -> None:
        self._cleanup.close()


class _IndexedPast:
    """The newest windows up to the catalog's ends, and then the feed, which starts there."""

    def __init__(self, catalog: Catalog, starts_from: dict[str, int], feed: Feed) -> None:
        self._catalog, self._starts_from, self._feed = catalog, starts_from, feed
        self._past: Generator[Message, None, None] | None = self._read_past(catalog)

    @property
    def caught_up(self) -> bool:
        return self._past is None and self._feed.caught_up

    @property
    def has_given_past(self) -> bool:
        return self._past is None

    def rewind(self) -> None:
        self._past = self._read_past(self._catalog)

    def poll_messages(self, seconds: float) -> list[Message]:
        if self._past is None:
            return self._feed.poll_messages(seconds)
        try:
            with explained(Connection.of(self._catalog.job)):
                messages = list(islice(self._past, _BATCH))
        except KsketchError:
            self.rewind()
            raise
        if len(messages) < _BATCH:
            self._past = None
        return messages

    def close(self) -> None:
        if self._past is not None:
            self._past.close()

    def _read_past(self, catalog: Catalog) -> Generator[Message, None, None]:
        while True:
            try:
                yield from self._newest(catalog)
                return
            except OffsetsGoneError:
                ends = catalog.ends
                catalog.read_offsets()
                catalog.ends |= {
                    name: min(end, catalog.ends[name]) for name, end in ends.items() if name in catalog.ends
                }

    def _newest(self, catalog: Catalog) -> Iterator[Message]:
        """In order of age, as far as one part goes: the lasting topic, the summary topic, the live one."""
        job = catalog.job
        wanted = {name: [(start, FOREVER)] for name, start in self._starts_from.items()}
        live = {
            name: [(max(catalog.starts[name], catalog.ends[name] - _LIVE_OFFSETS), catalog.ends[name])]
            for name in catalog.partitions(job.live_topic or "")
        }
        lasting = catalog.ranges({job.all_time_topic or "": dict.fromkeys(job.summaries, ANY_TIME)})
        drafts: dict[bytes | None, Message] = {}
        for ranges in (lasting, catalog.ranges({job.summary_topic: wanted}), live):
            for window, message in catalog.read(ranges):
                if window.span[0] < self._starts_from.get(window.summary, FOREVER):
                    continue
                if ranges is live:
                    drafts[message.key()] = message
                else:
                    yield message
        yield from drafts.values()


def _near_present(catalog: Catalog, name: str, most_offsets: int) -> int:
    topic, window = catalog.job.summary_topic, catalog.job.summaries[name].window

    def offsets_from(start: int) -> int:
        ranges = catalog.ranges({topic: {name: [(start, FOREVER)]}})
        return sum(last - first for spans in ranges.values() for first, last in spans)

    newest = max((zone.closed for _, _, zone in catalog.zones(topic, name)), default=NEVER)
    if window is None or newest == NEVER or offsets_from(NEVER) <= FEW_OFFSETS:
        return NEVER
    starts = [first_ending_after(window, newest - count * window.hop) for count in _FINAL_WINDOWS]
    return next((start for start in starts if offsets_from(start) <= most_offsets), starts[-1])
