"""The few windows that alerts look at. Each record is read once, and only the metrics in a condition are kept."""

import itertools
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress

import msgspec

from ksketch.alerts.readings import Part
from ksketch.core.options import MILLISECONDS
from ksketch.core.spans import subtract
from ksketch.job import Job
from ksketch.job.alerts import metrics_in
from ksketch.job.output import FOREVER
from ksketch.job.window import ALL_TIME, Span
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, Partition
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.subscriber.catalog import Catalog
from ksketch.subscriber.feed import Skipping
from ksketch.subscriber.records import SummaryRecord, decoder
from ksketch.subscriber.survey import partition_of, rank_of
from ksketch.wire.summary_key import KeyedWindow

_CLOCK_SKEW = MILLISECONDS["m"]
_OFFSETS_WORTH_THE_INDEX = 20_000
_decode = decoder(SummaryRecord)


class _Copies(msgspec.Struct, gc=False):
    """Of one key. It has several if the topic has gained partitions, or if it is an all-time summary's."""

    whole: dict[Partition, SummaryRecord] = {}
    changed_at: int = -1
    live: SummaryRecord | None = None
    live_at: int = -1

    def part(self) -> Part | None:
        whole = max(self.whole.values(), key=lambda each: (each.final, each.revision), default=None)
        # Revisions start again after a removal, so only its time tells a live draft from before.
        live = self.live if self.live_at >= self.changed_at else None
        if live and (whole is None or (not whole.final and live.revision > whole.revision)):
            return Part(live, whole)
        return Part(whole, whole) if whole else None


class _Window(msgspec.Struct):
    keys: dict[bytes, _Copies] = {}
    version: int = 0


class Recent:
    """The records of the windows that are wanted. It has no socket."""

    def __init__(self, job: Job) -> None:
        self.kept_from: Mapping[str, int] = {}
        """By summary, the start of the oldest window that is wanted."""
        self.with_drafts: set[str] = set()
        self._job, self._skipping, self._versions = job, Skipping(), itertools.count(1)
        self._windows: dict[tuple[str, Span], _Window] = {}
        self._metrics: dict[str, set[str]] = {}
        for alert in job.alerts.values():
            if alert.summary and alert.when:
                summary = job.summaries[alert.summary]
                self._metrics.setdefault(alert.summary, set()).update(metrics_in(alert.when, summary))
                if alert.drafts or summary.window is None:
                    self.with_drafts.add(alert.summary)

    def parts(self, summary: str, span: Span) -> Iterator[Part]:
        window = self._windows.get((summary, span), _Window())
        return filter(None, (copies.part() for copies in window.keys.values()))

    def version(self, summary: str, span: Span) -> int:
        return self._windows.get((summary, span), _Window()).version

    def keep_from(self, starts: Mapping[str, int]) -> None:
        self.kept_from = starts
        self._windows = {name: each for name, each in self._windows.items() if self._is_wanted(*name)}

    def add(self, named: KeyedWindow, partition: Partition, key: bytes, value: bytes | None, published: int) -> None:
        if not self._is_wanted(named.summary, named.span):
            return
        if value and named.summary not in self.with_drafts and (rank := rank_of(value)) and not rank.final:
            return
        record = self._skipping.decoded(partition[0], value, _decode)
        if record is None and value is not None:
            return
        if record:
            record.metrics = {
                name: each for name, each in record.metrics.items() if name in self._metrics[named.summary]
            }
        window = self._windows.setdefault((named.summary, named.span), _Window())
        window.version, copies = next(self._versions), window.keys.setdefault(key, _Copies())
        if partition[0] == self._job.live_topic:
            copies.live, copies.live_at = record, published
            return
        copies.changed_at = max(copies.changed_at, published)
        if record:
            copies.whole[partition] = record
        else:
            copies.whole.pop(partition, None)

    def _is_wanted(self, summary: str, span: Span) -> bool:
        return span[0] >= self.kept_from.get(summary, FOREVER)


class RecentReader:
    """For one thread. It keeps a `Recent` up to date."""

    def __init__(self, job: Job, recent: Recent, stopping: threading.Event) -> None:
        self._job, self._recent = job, recent
        self._catalog, self._offsets = Catalog(job, stopping), Offsets(Connection.of(job))
        self._read_to: dict[Partition, int] = {}

    def close(self) -> None:
        self._catalog.close()
        self._offsets.close()

    def catch_up(self, starts: Mapping[str, int]) -> None:
        """Reads all that is committed of the windows from these starts on, by summary."""
        if any(start < self._recent.kept_from.get(name, FOREVER) for name, start in starts.items()):
            self._start_over()
        while True:
            with suppress(OffsetsGoneError):
                return self._read(starts)
            self._start_over()

    def _start_over(self) -> None:
        self._read_to = {}
        self._recent.keep_from({})

    def _read(self, starts: Mapping[str, int]) -> None:
        job, catalog = self._job, self._catalog
        catalog.read_offsets()
        if any(catalog.ends.get(name, 0) < offset for name, offset in self._read_to.items()):
            # A topic was deleted and made again.
            self._start_over()
        backlog = sum(end - self._read_to.get(name, 0) for name, end in catalog.ends.items())
        if not self._read_to or backlog > _OFFSETS_WORTH_THE_INDEX:
            catalog.refresh()
        self._recent.keep_from(starts)
        has_all_time, has_drafts = ALL_TIME[0] in starts.values(), self._recent.with_drafts & starts.keys()
        topics = [job.summary_topic, has_all_time and job.all_time_topic, has_drafts and job.live_topic]
        times = {name: [(start, FOREVER)] for name, start in starts.items()}
        ranges = catalog.ranges({topic: times for topic in topics if isinstance(topic, str)})
        if not self._read_to and not has_all_time:
            # A window is not published before it starts. So even with no index, the past need not be read.
            firsts = self._offsets.at_time(ranges, max(min(starts.values()) - _CLOCK_SKEW, 0))
            self._read_to = {name: catalog.ends[name] if first < 0 else first for name, first in firsts.items()}
        unread = {name: subtract(spans, [(0, self._read_to.get(name, 0))]) for name, spans in ranges.items()}
        for named, message in catalog.read(unread):
            self._recent.add(
                named, partition_of(message), message.key() or b"", message.value(), message.timestamp()[1]
            )
        self._read_to |= {name: catalog.ends[name] for name in ranges}
