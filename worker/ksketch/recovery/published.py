"""What a job has published, in every topic. It is held on disk, since a history can be long."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import NamedTuple, Self

from confluent_kafka import Message

from ksketch.core.spans import Span
from ksketch.errors import ClusterError
from ksketch.job import Job
from ksketch.job.output import FOLD_SIZES
from ksketch.kafka.admin import Admin
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.ownership import former_topics
from ksketch.kafka.range_reader import OffsetsGoneError, RangeReader
from ksketch.recovery.lease import AGAIN
from ksketch.stages.outputs import Write
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.wire.summary_key import window_in

_decode = decoder(CountsRecord)
_RENEW_EVERY = 10_000


class Part(NamedTuple):
    """The newest record of a key in one partition."""

    topic: str
    partition: int
    key: bytes
    offset: int
    summary: str
    fold: str
    start: int
    end: int
    number: int
    revision: int
    final: bool
    late: bool
    complete: bool
    events: int
    owner: int
    """The merge partition that published it, in its commit number `sequence`."""
    sequence: int
    has_sketches: bool
    """Whether it has every metric's sketch, in a form that merges with the job's own."""

    @property
    def span(self) -> Span:
        return self.start, self.end

    def tombstone(self) -> Write:
        return Write(self.topic, self.key, None, self.partition)


_COLUMNS = ", ".join(f'"{name}"' for name in Part._fields)
_INSERT = f"INSERT OR REPLACE INTO parts VALUES ({', '.join('?' * len(Part._fields))})"


class Published:
    def __init__(self, admin: Admin, job: Job) -> None:
        self._admin, self._job = admin, job
        self.may_have_expired = False
        """Whether the summary topic has lost its oldest records."""
        # With no name, SQLite uses a temporary file that goes with the connection.
        self._database = sqlite3.connect("")
        self._database.execute(f"CREATE TABLE parts ({_COLUMNS}, PRIMARY KEY (topic, partition, key))")
        self._database.execute('CREATE INDEX windows ON parts (summary, fold, start, "end")')

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def read(self, is_wanted: Callable[[str, Span], bool], meanwhile: Callable[[], None] = lambda: None) -> Self:
        """Of the summaries and windows that are wanted."""
        job, connection = self._job, self._admin.connection
        folds = {job.summary_topic: "", job.all_time_topic_name: ""} | {
            job.fold_topic(fold): fold for fold in FOLD_SIZES
        }
        ours = {*job.own_topics, *former_topics(self._admin, job)}
        partitions = all_partitions(self._admin.partition_counts(sorted(folds.keys() & ours)))
        with Offsets(connection) as offsets:
            starts, ends = offsets.starts(partitions), offsets.ends(partitions)
        self.may_have_expired = any(start for (topic, _), start in starts.items() if topic == job.summary_topic)
        for count, message in enumerate(self._messages({name: [(starts[name], ends[name])] for name in partitions})):
            window = window_in(message.key())
            if window is not None and window.job == job.name and is_wanted(window.summary, window.span):
                self._take(message, folds[message.topic() or ""])
            if count % _RENEW_EVERY == 0:
                meanwhile()
        return self

    def parts(self, condition: str = "1", *values: object) -> Iterator[Part]:
        """Those that meet an SQL condition on the fields of Part."""
        return map(Part._make, self._database.execute(f"SELECT * FROM parts WHERE {condition}", values))

    def parts_in(self, summary: str, fold: str, span: Span) -> list[Part]:
        return list(self.parts('summary = ? AND fold = ? AND start = ? AND "end" = ?', summary, fold, *span))

    def spans(self, summary: str, fold: str) -> list[Span]:
        query = 'SELECT DISTINCT start, "end" FROM parts WHERE summary = ? AND fold = ? ORDER BY start, "end"'
        return self._database.execute(query, (summary, fold)).fetchall()

    def summaries(self) -> list[str]:
        return [name for (name,) in self._database.execute("SELECT DISTINCT summary FROM parts")]

    def folds(self, summary: str) -> list[str]:
        return [
            fold for (fold,) in self._database.execute("SELECT DISTINCT fold FROM parts WHERE summary = ?", (summary,))
        ]

    def is_outdated(self, part: Part) -> bool:
        """Whether it is a draft whose key has had a final since, in a partition that the topic gained."""
        self._database.execute("CREATE INDEX IF NOT EXISTS finals ON parts (key) WHERE final")
        return not part.final and any(self.parts("final AND key = ? AND fold = ?", part.key, part.fold))

    def highest(self, field: str, condition: str = "1", *values: object) -> int | None:
        found: int | None = self._database.execute(
            f"SELECT max({field}) FROM parts WHERE {condition}", values
        ).fetchone()[0]
        return found

    def values(self, parts: Iterable[Part]) -> Iterator[tuple[Part, bytes]]:
        """Reads them again from Kafka."""
        wanted = {(part.topic, part.partition, part.offset): part for part in parts}
        ranges: dict[Partition, list[Span]] = {}
        for topic, partition, offset in wanted:
            ranges.setdefault((topic, partition), []).append((offset, offset + 1))
        for message in self._messages(ranges):
            if part := wanted.pop((message.topic() or "", message.partition() or 0, message.offset() or 0), None):
                yield part, message.value() or b""
        if wanted:
            raise _changed_meanwhile()

    def _messages(self, ranges: dict[Partition, list[Span]]) -> Iterator[Message]:
        try:
            with closing(RangeReader(self._admin.connection)) as reader:
                yield from reader.read(ranges)
        except OffsetsGoneError:
            raise _changed_meanwhile() from None

    def _take(self, message: Message, fold: str) -> None:
        place = (message.topic(), message.partition(), message.key())
        if (value := message.value()) is None:
            self._database.execute("DELETE FROM parts WHERE topic = ? AND partition = ? AND key = ?", place)
        elif (record := _decode(value)) is not None:
            owner, _, sequence = (record.checkpoint or "").partition(":")
            label = (int(owner), int(sequence)) if owner.isdecimal() and sequence.isdecimal() else (0, 0)
            mergeable = all(m.sketch_bytes and m.sketch_format != "datasketches" for m in record.metrics.values())
            window = (message.offset(), record.summary, fold, *record.span, record.part, record.revision)
            marks = (record.final, record.late, record.complete, record.count)
            self._database.execute(_INSERT, (*place, *window, *marks, *label, mergeable and not record.truncated))


def newest(parts: Iterable[Part]) -> list[Part]:
    """One for each key. A key is in two places if the topic has gained partitions, or if it is of all time."""
    by_key = {(part.fold, part.key): part for part in sorted(parts, key=lambda part: (part.final, part.revision))}
    return list(by_key.values())


def _changed_meanwhile() -> ClusterError:
    return ClusterError(f"Kafka deleted summaries while they were being read. {AGAIN}")
