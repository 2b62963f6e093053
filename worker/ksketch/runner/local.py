"""Both stages with no broker, for input that has an end."""

import time
from collections.abc import Iterable, Iterator
from itertools import islice

import msgspec

from ksketch.decoding.fields import FieldWatch
from ksketch.decoding.record import PlainRecord, Record
from ksketch.job import Job
from ksketch.stages.merge.stage import MergeStage
from ksketch.stages.outputs import Layout, Write
from ksketch.stages.policy import MERGE_LIMITS, SKETCH_LIMITS
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.bookmarks import Ledger
from ksketch.wire.state import StateLog

_BATCH_SIZE = 2000


class LocalRun:
    """Windows stay open to the end, so each is published once however the input is ordered.

    Only past `limits.merge_memory` do they close early, and later records become late parts.
    """

    def __init__(self, job: Job) -> None:
        self.ledger = Ledger()
        self._job, layout = job, Layout()
        self._now = time.time_ns() // 1_000_000
        self._sketch = SketchStage(job, layout)
        self._merge = MergeStage(job, layout, finals_only=True)
        self._partition = self._merge.assign(0, StateLog(layout.state_size), self._now)

    def summarise_payloads(self, payloads: Iterable[bytes | None], topic: str | None = None) -> Iterator[Write]:
        """As `summarise`, for one partition whose offsets count the payloads and whose Kafka timestamps are now."""
        topic = topic or self._job.input.topics[0]
        return self.summarise(
            PlainRecord(payload, offset, topic, 0, self._now) for offset, payload in enumerate(payloads)
        )

    def summarise(self, records: Iterable[Record]) -> Iterator[Write]:
        """The final summaries and the dead letters."""
        fields = FieldWatch(self._job, input_ends=True)
        for write in self._writes(iter(records), fields):
            if fields.unmatched and write.topic == self._job.summary_topic and write.key:
                fields.unmatched.pop(msgspec.json.decode(write.key)["summary"], None)
            yield write
        fields.report_unmatched()

    def _writes(self, remaining: Iterator[Record], fields: FieldWatch) -> Iterator[Write]:
        while batch := list(islice(remaining, _BATCH_SIZE)):
            for partition in {(record.topic() or "", record.partition() or 0) for record in batch}:
                if partition not in self._sketch.cursors:
                    self._sketch.assign(*partition, 0, self._now)
            self._sketch.add(batch)
            if fields.watching:
                fields.add(batch)
                fields.report()
            if SKETCH_LIMITS.is_full(self._sketch.load()):
                yield from self._commit(finish=False)
        yield from self._commit(finish=True)
        self._sketch.dead_letters.report(self._now, force=True)

    def _commit(self, finish: bool) -> Iterator[Write]:
        # A partition that never reports keeps the watermark from moving.
        for write in self._sketch.commit(self._now, {"": 1}, {}):
            if write.topic == self._job.partials_topic:
                self._merge.add(0, self._partition.position, write.value, self._now)
            else:
                yield write
        self.ledger = sum(self._sketch.settle().values(), self.ledger)
        while (load := self._merge.load(self._now)).changed and (finish or load.leftover or MERGE_LIMITS.is_full(load)):
            yield from (
                write for write in self._merge.commit(self._now, finish) if write.topic == self._job.summary_topic
            )
