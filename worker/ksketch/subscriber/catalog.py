"""What a job's topics of summaries hold at one moment, and where."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from confluent_kafka import Message

from ksketch.core.spans import overlap, subtract, union
from ksketch.errors import StateError
from ksketch.job import Job
from ksketch.job.output import FOLD_SIZES, FOREVER
from ksketch.job.window import Span
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.range_reader import RangeReader, newest_values
from ksketch.subscriber.feed import missing_topic
from ksketch.subscriber.survey import Void, partition_of
from ksketch.wire.coverage import Coverage, FoldCoverage, is_coverage, read_coverage
from ksketch.wire.index import Block, Page, Zone, is_page, read_page
from ksketch.wire.state import NEVER
from ksketch.wire.summary_key import KeyedWindow, window_in

Wanted = Mapping[str, Mapping[str, list[Span]]]
"""By topic and summary, the times at which the wanted windows start."""

Progress = Callable[[str, int, int], None]
"""Takes what is being done, how much of it is done, and the total."""

ANY_TIME: list[Span] = [(NEVER, FOREVER)]
_SECONDS_FOR_A_PAUSE = 0.5
_RECORDS_PER_REPORT = 200


@dataclass(frozen=True)
class Loss:
    """What retention has taken of one summary in one topic. Times are the ends of windows."""

    through: int = NEVER
    """Finals up to here are deleted, or some of them."""
    perhaps_through: int = NEVER
    """Records up to here may have been deleted before they were indexed."""
    drafts_too: bool = False
    """No newer final is kept, so drafts of open windows may be gone as well."""


class Catalog:
    """For one thread. It is empty until `refresh`. With no index, it knows only each partition's offsets."""

    def __init__(self, job: Job, stopping: threading.Event | None = None, progress: Progress | None = None) -> None:
        self.job, connection = job, Connection.of(job)
        self.starts: dict[Partition, int] = {}
        self.ends: dict[Partition, int] = {}
        self.newest_start: dict[str, int] = {}
        """By summary, of all windows that have been read in the summary topic."""
        self.void = Void()
        """What its readers have found to count no more."""
        self._admin, self._offsets = Admin(connection), Offsets(connection)
        self._reader = RangeReader(connection, stopping)
        self._clock, self._progress = connection.clock, progress
        self._coverage: list[Coverage] = []
        self._pages: list[Page] = []
        self._blocks: dict[Partition, list[tuple[Span, Block]]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._reader.close()
        self._offsets.close()

    def refresh(self) -> None:
        """The index comes first, so that all that it speaks of lies before the ends."""
        self.read_index()
        self.read_offsets()

    def read_index(self) -> None:
        coverage, pages, topic = [], [], self.job.index_topic
        if topic and self._admin.counts_if_allowed([topic]):
            for key, value in newest_values(self._reader, self._offsets, (topic, 0)).items():
                if is_coverage(key):
                    with suppress(StateError):
                        coverage.append(read_coverage(value))
                elif is_page(key) and (page := read_page(value)):
                    pages.append(page)
        ids = self._admin.topic_ids(sorted({page.topic for page in pages})) if pages else {}
        self._coverage, self._pages = coverage, [page for page in pages if page.topic_id == ids.get(page.topic, "")]

    def read_offsets(self) -> None:
        job = self.job
        folds = [fold for fold in FOLD_SIZES if job.index_topic and self._is_folded(fold)]
        counts = self._admin.partition_counts(filter(None, [job.summary_topic, job.all_time_topic]))
        counts |= self._admin.counts_if_allowed(filter(None, [*map(job.fold_topic, folds), job.live_topic]))
        partitions = all_partitions(counts)
        self.starts, self.ends = self._offsets.starts(partitions), self._ends_between_commits(partitions)
        self._blocks = {name: [] for name in partitions}
        for page in self._pages:
            if page.end <= self.ends.get(name := (page.topic, page.partition), -1):
                self._blocks[name] += page.placed_blocks()

    def has(self, topic: str | None) -> bool:
        return (topic, 0) in self.ends

    def require_summary_topic(self) -> None:
        if not self.has(self.job.summary_topic):
            raise missing_topic(self.job.summary_topic)

    def coverage(self, name: str, fold: str) -> FoldCoverage | None:
        """Over all merge partitions. None unless each of them folds the summary."""
        found = [each.folds[name][fold] for each in self._coverage if fold in each.folds.get(name, ())]
        if not found or any(each.partitions != len(found) for each in self._coverage):
            return None
        gaps = union(gap for each in found for gap in each.gaps)
        return FoldCoverage(min(each.closed_through for each in found), gaps)

    def is_undrafted(self, name: str) -> bool:
        """Whether, of a hopping summary's open windows, only the next to close has current drafts."""
        return any(name in each.undrafted for each in self._coverage)

    def zones(self, topic: str, name: str) -> Iterator[tuple[Partition, Span, Zone]]:
        """Of each indexed block that holds the summary, or did until retention deleted it."""
        for partition in self.partitions(topic):
            for offsets, block in self._blocks[partition]:
                if name in block.zones:
                    yield partition, offsets, block.zones[name]

    def loss(self, topic: str, name: str) -> Loss:
        if self.job.index_topic is None:
            return Loss()
        zones = list(self.zones(topic, name))
        deleted = [max(zone.closed, zone.late) for place, offsets, zone in zones if offsets[0] < self.starts[place]]
        through = max(deleted, default=NEVER)
        drafts_too = bool(deleted) and all(zone.closed <= through for _, _, zone in zones)
        return Loss(through, max(map(self._unread_through, self.partitions(topic)), default=NEVER), drafts_too)

    def partitions(self, topic: str) -> list[Partition]:
        return [name for name in self.ends if name[0] == topic]

    def ranges(self, wanted: Wanted) -> dict[Partition, list[Span]]:
        """All offsets but those of the blocks that are known to hold nothing wanted."""
        ranges = {}
        for topic, summaries in wanted.items():
            for partition in self.partitions(topic):
                useless = [offsets for offsets, block in self._blocks[partition] if not _holds(block, summaries)]
                ranges[partition] = subtract([(self.starts[partition], self.ends[partition])], useless)
        return ranges

    def read(self, ranges: Mapping[Partition, list[Span]]) -> Iterator[tuple[KeyedWindow, Message]]:
        """The job's records in these ranges. Raises OffsetsGoneError if retention overtakes it."""
        messages, topic = self._reader.read(ranges), self.job.summary_topic
        for message in _reporting(messages, ranges, self._progress) if self._progress else messages:
            if (window := window_in(message.key())) and window.job == self.job.name:
                if window.span[0] > self.newest_start.get(window.summary, NEVER) and message.topic() == topic:
                    self.newest_start[window.summary] = window.span[0]
                yield window, message

    def _ends_between_commits(self, partitions: list[Partition]) -> dict[Partition, int]:
        """Ends that cut a transaction could hold a new record without the tombstone of the one that it stands for."""
        deadline = self._clock.monotonic() + _SECONDS_FOR_A_PAUSE
        while True:
            stable, ends = self._reader.stable_ends(partitions), self._offsets.ends(partitions)
            if stable == ends or self._clock.monotonic() > deadline:
                return ends
            self._clock.sleep(0.01)

    def _is_folded(self, fold: str) -> bool:
        return any(fold in folds for each in self._coverage for folds in each.folds.values())

    def _unread_through(self, partition: Partition) -> int:
        blocks = self._blocks[partition]
        is_own = bool(blocks) or partition[0].startswith(f"{self.job.name}-summaries")
        if is_own and subtract([(0, self.starts[partition])], (offsets for offsets, _ in blocks)):
            return FOREVER
        return max((block.unread_through for _, block in blocks), default=NEVER)


def _reporting(
    messages: Iterator[Message], ranges: Mapping[Partition, list[Span]], progress: Progress
) -> Iterator[Message]:
    """It goes by offsets, since compaction leaves no way to tell how many records a range has."""

    def offsets_before(ends: Mapping[Partition, int]) -> int:
        return sum(max(0, min(last, end) - first) for name, end in ends.items() for first, last in ranges[name])

    total, reached = offsets_before(dict.fromkeys(ranges, FOREVER)), {}
    for count, message in enumerate(messages):
        reached[partition_of(message)] = message.offset() or 0
        if count % _RECORDS_PER_REPORT == 0:
            progress("Reading", offsets_before(reached), total)
        yield message


def _holds(block: Block, summaries: Mapping[str, list[Span]]) -> bool:
    return any(name in summaries and overlap(zone.starts, summaries[name]) for name, zone in block.zones.items())
