"""Measures what the real stages write for a summary's groups, and what compression leaves of it.

The sampled records are dealt out to stand-in groups, each at its own rate. A header says which group a record is for,
and its Kafka timestamp says when, so the records themselves stay as they are, in any format.
"""

import math
import re
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Literal, TypeVar

import lz4.frame
import msgspec
import zstandard

from ksketch.core.paths import is_record_path
from ksketch.decoding.record import PlainRecord, Record, headers_of
from ksketch.inspection.population import Population, batch_of
from ksketch.job import Job
from ksketch.job.output import Keep
from ksketch.job.window import Window
from ksketch.stages.merge.cells import PARTIAL_OVERHEAD
from ksketch.stages.merge.stage import MergeStage
from ksketch.stages.outputs import Layout, Write
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.partials import Batch, Partial, split
from ksketch.wire.state import StateLog

T = TypeVar("T")
Kind = Literal["live", "draft", "snapshot", "final"]

BATCH_OVERHEAD = 61 + 78
"""A Kafka batch's header, and the marker that ends a transaction in each partition that it wrote to."""

_NOW = 1_767_607_200_000
_FIRST_OFFSET = 100_000_000
_HEADER = "g"
_TAG = re.compile(rb"~(\d+)~")
_NEIGHBOURS = 6
_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "zstd": zstandard.compress,
    "gzip": zlib.compress,
    "none": bytes,
}


@dataclass(frozen=True)
class Size:
    """Of one group's record, in bytes."""

    raw: float = 0
    alone: float = 0
    """Compressed."""
    added: float = 0
    """What it adds to a compressed batch of its kind."""

    def among(self, records: float) -> float:
        return self.added + (self.alone - self.added) / max(1, records)


class Probe:
    def __init__(self, job: Job, name: str, population: Population, most_records: int) -> None:
        """`most_records` go into one measurement. Sketches have all but stopped growing by then."""
        summary = job.summaries[name]
        if summary.where and any(map(is_record_path, job.input.derived.inputs(summary.where.paths()))):
            # The records have passed it already, and will not keep their topic or partition.
            summary = summary.model_copy(update={"where": None})
        summary = summary.model_copy(
            update={"group_by": (f"$headers.{_HEADER}",), "window": Window(size="1d"), "max_groups": 1_000_000}  # type: ignore[arg-type]
        )
        self._job = _undated(job).model_copy(update={"summaries": {name: summary}})
        self._name, self._stand_ins, self._most_records = name, population.stand_ins, most_records
        self._records = cycle([(each.value(), each.key(), headers_of(each)) for each in population.records])
        self._measured: dict[tuple[int, ...], dict[Kind, list[Size]]] = {}

    def published(self, kind: Kind, age: float) -> list[Size]:
        """For each stand-in, its record in a window that has been open for so many seconds."""
        counts = self._capped([each.records(age) for each in self._stand_ins])
        if counts not in self._measured:
            self._measured[counts] = self._publish(counts)
        return self._measured[counts][kind]

    def partials(self, age: float, seconds: float) -> list[Size]:
        """For each stand-in, its partial of so many seconds, in a pane of this age."""
        stage = self._stage()
        self._commit(stage, self._capped([round(each.rate * age) for each in self._stand_ins], 0.25))
        batch = batch_of(self._commit(stage, self._capped([each.records(seconds) for each in self._stand_ins], 0.5)))

        def stored(partials: Sequence[Partial]) -> int:
            return _stored_size(msgspec.structs.replace(batch, partials={self._name: list(partials)}))

        found = batch.partials.get(self._name, [])
        return self._sizes(found, lambda each: each.group, lambda each: PARTIAL_OVERHEAD + len(each.cell), stored)

    def _publish(self, counts: tuple[int, ...]) -> dict[Kind, list[Size]]:
        job, merge = self._job, _merge_stage(self._job, self._commit(self._stage(), counts))
        merge.flushing = merge.partitions[0].leaving = True
        while_open = list(merge.commit(_NOW))
        merge.partitions[0].changed = True
        closing = list(merge.commit(_NOW, finish=True))

        def sizes(writes: list[Write], topic: str | None) -> list[Size]:
            found = [write for write in writes if write.topic == topic]
            return self._sizes(found, lambda each: each.key or b"", _raw_size, lambda some: compressed_size(job, some))

        return {
            "live": sizes(while_open, job.live_topic),
            "draft": sizes(while_open, job.summary_topic),
            "snapshot": sizes(while_open, job.state_topic),
            "final": sizes(closing, job.summary_topic),
        }

    def _sizes(
        self, items: list[T], key: Callable[[T], bytes], raw: Callable[[T], int], stored: Callable[[Sequence[T]], int]
    ) -> list[Size]:
        by_stand_in = {int(tags[-1]): item for item in items if (tags := _TAG.findall(key(item)))}
        sizes, empty = [Size()] * len(self._stand_ins), stored([])
        for index, item in by_stand_in.items():
            nearest = sorted(by_stand_in, key=lambda other: abs(other - index))[1 : _NEIGHBOURS + 1]
            others = [by_stand_in[other] for other in nearest]
            sizes[index] = Size(raw(item), stored([item]) - empty, max(0, stored([*others, item]) - stored(others)))
        return sizes

    def _capped(self, counts: list[int], share: float = 1) -> tuple[int, ...]:
        """Cuts the largest down to one level, until they fit this share of `most_records`."""
        left, level = self._most_records * share, math.inf
        for index, count in enumerate(sorted(counts)):
            level = left / (len(counts) - index)
            if count > level:
                break
            left -= count
        return tuple(min(count, math.ceil(level)) for count in counts)

    def _stage(self) -> SketchStage:
        stage = SketchStage(self._job, Layout())
        stage.assign(self._job.input.topics[0], 0, _FIRST_OFFSET, _NOW)
        return stage

    def _commit(self, stage: SketchStage, counts: tuple[int, ...]) -> Write:
        ((topic, _), cursor), *_ = stage.cursors.items()
        for index, (stand_in, count) in enumerate(zip(self._stand_ins, counts, strict=True)):
            tag: list[tuple[str, bytes | None]] = [(_HEADER, f"{stand_in.label}~{index}~".encode())]
            dealt = enumerate(islice(self._records, count), cursor.offset)
            stage.add(
                [PlainRecord(value, at, topic, 0, _NOW, key, headers + tag) for at, (value, key, headers) in dealt]
            )
        return _first_write(stage, {"": 1})


def fixed_sizes(job: Job, records: Sequence[Record], inputs: dict[str, int]) -> tuple[int, int]:
    """What each commit writes for each merge partition: a batch with no partials, and a checkpoint."""
    job = _undated(job)
    stage, values = SketchStage(job, Layout()), cycle(records)
    for topic, partitions in inputs.items():
        for index in range(partitions):
            first = _FIRST_OFFSET + 7919 * index
            stage.assign(topic, index, first, _NOW)
            some = enumerate(islice(values, 8), first)
            stage.add([PlainRecord(each.value(), at, topic, index, _NOW + at * 31 % 2000) for at, each in some])
    write = _first_write(stage, inputs)
    checkpoint = [each for each in _merge_stage(job, write).commit(_NOW) if each.topic == job.state_topic][-1]
    return _stored_size(msgspec.structs.replace(batch_of(write), partials={})), compressed_size(job, [checkpoint])


def compressed_size(job: Job, writes: Iterable[Write]) -> int:
    """As one batch of the merge stage's producer. Snappy is taken to do as well as lz4."""
    codec = job.kafka.get("compression.type") or job.kafka.get("compression.codec") or job.output.compression
    data = b"".join((write.key or b"") + (write.value or b"") for write in writes)
    return len(_COMPRESSORS.get(str(codec), lz4.frame.compress)(data))


def _undated(job: Job) -> Job:
    """The job with Kafka's timestamps for times, and no folds: their records are those of a window as long."""
    output = job.output.model_copy(update={"keep": Keep()})
    return job.model_copy(update={"input": job.input.model_copy(update={"timestamp": None}), "output": output})


def _first_write(stage: SketchStage, inputs: dict[str, int]) -> Write:
    """Of a commit: its batch."""
    write, *_ = stage.commit(_NOW, inputs, {})
    stage.settle()
    return write


def _merge_stage(job: Job, batch: Write) -> MergeStage:
    stage = MergeStage(job, Layout())
    stage.assign(0, StateLog(Layout().state_size), _NOW)
    stage.add(0, 0, batch.value, _NOW)
    return stage


def _stored_size(batch: Batch) -> int:
    return sum(map(len, split(batch, Layout().partials_size)))


def _raw_size(write: Write) -> int:
    return len(write.key or b"") + len(write.value or b"")
