"""Follows a job from near the present: its newest windows, its all-time summaries, and all that comes after."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import islice

from confluent_kafka import Message

from ksketch.errors import KsketchError
from ksketch.job import Job
from ksketch.job.output import FOREVER
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.subscriber.catalog import ANY_TIME, Catalog
from ksketch.subscriber.feed import Feed, as_dict
from ksketch.subscriber.plan import first_ending_after
from ksketch.subscriber.revisions import Revisions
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
        self._job, self._revisions, connection = job, Revisions(), Connection.of(job)
        self.starts_from = dict.fromkeys(job.summaries, NEVER)
        """By summary. It gives every window that starts from this time on, and older ones only as they change."""
        self.nothing_expired = True
        self._past: Generator[Message, None, None] | None = None
        others, starts = [*filter(None, [job.live_topic]), *also], {}
        with ExitStack() as cleanup, explained(connection):
            if job.index_topic:
                self._catalog = catalog = cleanup.enter_context(Catalog(job))
                catalog.refresh()
                self.starts_from = {name: _near_present(catalog, name, most_offsets) for name in job.summaries}
                self.nothing_expired = not any(catalog.starts[name] for name in catalog.partitions(job.summary_topic))
                self._past, starts = self._read_past(catalog), catalog.ends
            self.feed = cleanup.enter_context(closing(Feed(connection, job.summary_topic, True, others, starts)))
            self._cleanup = cleanup.pop_all()

    @property
    def caught_up(self) -> bool:
        return self._past is None and self.feed.caught_up

    def poll(self, seconds: float) -> list[SummaryDict]:
        """Leaves out a record if a better one of the same part has been given."""
        records = []
        for message in self.poll_messages(seconds):
            topic = message.topic()
            if (record := self.feed.decoded(message, as_dict)) and self._revisions.is_news(
                topic, message.key(), record["revision"], record["final"], topic == self._job.live_topic
            ):
                records.append(record)
        return records

    def poll_messages(self, seconds: float) -> list[Message]:
        if self._past is None:
            return self.feed.poll_messages(seconds)
        try:
            with explained(Connection.of(self._job)):
                messages = list(islice(self._past, _BATCH))
        except KsketchError:
            # The next call starts over.
            self._past = self._read_past(self._catalog)
            raise
        if len(messages) < _BATCH:
            self._past = None
        return messages

    def close(self) -> None:
        if self._past is not None:
            self._past.close()
        self._cleanup.close()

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
        job = self._job
        wanted = {name: [(start, FOREVER)] for name, start in self.starts_from.items()}
        live = {
            name: [(max(catalog.starts[name], catalog.ends[name] - _LIVE_OFFSETS), catalog.ends[name])]
            for name in catalog.partitions(job.live_topic or "")
        }
        lasting = catalog.ranges({job.all_time_topic or "": dict.fromkeys(job.summaries, ANY_TIME)})
        drafts: dict[bytes | None, Message] = {}
        for ranges in (lasting, catalog.ranges({job.summary_topic: wanted}), live):
            for window, message in catalog.read(ranges):
                if window.span[0] < self.starts_from.get(window.summary, FOREVER):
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
