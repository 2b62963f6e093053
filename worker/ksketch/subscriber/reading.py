"""Reads the pieces of a plan, and gives each part of each window once."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from confluent_kafka import Message

from ksketch.core.spans import union
from ksketch.job.output import FOREVER
from ksketch.job.window import Span
from ksketch.kafka.offsets import Partition
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.subscriber.catalog import Catalog
from ksketch.subscriber.feed import Skipping
from ksketch.subscriber.plan import Piece
from ksketch.subscriber.records import CountsRecord, Heading, decoder
from ksketch.subscriber.survey import Rank, Survey, partition_of
from ksketch.wire.state import NEVER

_decode = decoder(CountsRecord)


class ReplacedError(OffsetsGoneError):
    """Some finals that were given no longer count. The catalog now knows which, so read again. It needs no refresh."""


def all_time_pieces(catalog: Catalog) -> list[Piece]:
    topics = [catalog.job.all_time_topic, catalog.job.summary_topic]
    return [Piece(topic, None, 0, 1) for topic in topics if topic and catalog.has(topic)]


def read_parts(
    catalog: Catalog, name: str, pieces: list[Piece], wants_key: Callable[[bytes], bool] | None = None
) -> Iterator[tuple[Piece, CountsRecord]]:
    """Finals as they are read, then the newest drafts. So only open windows take memory.

    If it raises OffsetsGoneError, drop what it gave, refresh the catalog and plan again.
    """
    drafts: dict[tuple[Partition, bytes], tuple[Piece, Message]] = {}
    survey, skipping = Survey(), Skipping()
    for piece, message in _messages(catalog, name, pieces):
        key, value = message.key() or b"", message.value()
        if wants_key and not wants_key(key):
            continue
        record = skipping.decoded(piece.topic, value, _decode)
        if record is None and value is not None:
            continue
        survey.note(message, Rank(record.final, record.revision) if record else None)
        if record and not record.final:
            drafts[partition_of(message), key] = (piece, message)
            continue
        drafts.pop((partition_of(message), key), None)
        if record and not catalog.void.has(message):
            yield piece, record
    if survey.conclude(catalog.void):
        raise ReplacedError
    for piece, message in drafts.values():
        if not catalog.void.has(message) and (record := _decode(message.value() or b"")):
            yield piece, record


@dataclass
class NextToClose:
    """Of a hopping summary's open windows, the one that gets drafts while the job runs."""

    end: int = FOREVER
    last_finals: dict[str, int] = field(default_factory=dict)
    """By merge partition, the commit of its newest final."""
    newest_end: int | None = None
    """Of the newest window that is final, or has a current draft."""

    def is_current(self, record: Heading) -> bool:
        """False for a draft that a flush left behind, and that the job has not kept up since."""
        since = self.last_finals.get(_merge_partition(record), 0)
        return record.final or (record.span[1] <= self.end and _sequence(record) >= since)


def next_to_close(catalog: Catalog, name: str) -> NextToClose | None:
    """None if every draft of the summary is current."""
    topic, window = catalog.job.summary_topic, catalog.job.summaries[name].window
    if window is None or not catalog.is_undrafted(name):
        return None
    indexed = max((zone.closed for _, _, zone in catalog.zones(topic, name)), default=NEVER)
    newest = Piece(topic, window, max(NEVER, indexed - 2 * window.hop - window.size), FOREVER)
    found, closed = NextToClose(), None
    drafts: list[Heading] = []
    for _, record in read_parts(catalog, name, [newest]):
        if not record.final:
            record.metrics = {}
            drafts.append(record)
        elif not record.late:
            source = _merge_partition(record)
            found.last_finals[source] = max(found.last_finals.get(source, 0), _sequence(record))
            closed = max(closed or record.span, record.span)
    found.end = min((each.span[1] for each in drafts if closed is None or each.span > closed), default=FOREVER)
    ends = [each.span[1] for each in drafts if found.is_current(each)]
    if closed is not None:
        ends.append(closed[1])
    found.newest_end = max(ends, default=None)
    return found


def _messages(catalog: Catalog, name: str, pieces: list[Piece]) -> Iterator[tuple[Piece, Message]]:
    by_topic: dict[str, list[Piece]] = {}
    for piece in sorted(pieces, key=lambda piece: piece.start):
        if piece.start < piece.end:
            by_topic.setdefault(piece.topic, []).append(piece)
    starts = {topic: [piece.start for piece in some] for topic, some in by_topic.items()}
    wanted = {topic: {name: union(map(_times, some))} for topic, some in by_topic.items()}
    for window, message in catalog.read(catalog.ranges(wanted)):
        topic = message.topic() or ""
        piece = by_topic[topic][bisect_right(starts[topic], window.span[0]) - 1]
        if window.summary == name and piece.takes(window.span[0]):
            yield piece, message


def _times(piece: Piece) -> Span:
    return piece.start, piece.end


def _merge_partition(record: Heading) -> str:
    return (record.checkpoint or "").partition(":")[0]


def _sequence(record: Heading) -> int:
    sequence = (record.checkpoint or "").partition(":")[2]
    return int(sequence) if sequence.isdecimal() else 0
