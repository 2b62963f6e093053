"""One summary counted again: its partials, held on disk, and their sums for any window."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import Self

from ksketch.core.spans import Span
from ksketch.decoding.record import Record
from ksketch.job import Job
from ksketch.job.window import ALL_TIME
from ksketch.stages.merge.merged import Merged
from ksketch.stages.merge.windows import group_quota
from ksketch.stages.outputs import Layout
from ksketch.stages.policy import SKETCH_LIMITS
from ksketch.stages.sketch.stage import SketchStage
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.wire.cell import OVERFLOW, Cell, Tally, read_count
from ksketch.wire.partials import route
from ksketch.wire.summary_key import group_in
from ksketch.wire.versions import pack

_BATCH_SIZE, _BATCH_BYTES = 500, 16 * 2**20
_decode = decoder(CountsRecord)


class Recount:
    def __init__(self, job: Job, name: str, layout: Layout) -> None:
        self.unreadable = 0
        self.events_elsewhere: Counter[int] = Counter()
        """By pane, the events that were read but not wanted."""
        self._name, self._summary, self._layout = name, job.summaries[name], layout
        # A compact job leaves out of a sample what lost to its last commit, which here may not be kept.
        output = job.output.model_copy(update={"compact": False})
        self._job = job.model_copy(update={"summaries": {name: self._summary}, "output": output})
        # With no name, SQLite uses a temporary file that goes with the connection.
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE partials (pane, owner, grouping, cell, events)")
        self._database.execute("CREATE INDEX panes ON partials (pane)")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def add_records(
        self, records: Iterable[Record], wanted: Span, owners: set[int], read: Callable[[int], None]
    ) -> None:
        """Keeps the partials of these times and merge partitions. `read` is told of each batch of records."""
        stage = SketchStage(self._job, self._layout)
        for batch in _batches(records):
            for name in {(record.topic() or "", record.partition() or 0) for record in batch} - stage.cursors.keys():
                stage.assign(*name, 0, 0)
            stage.add(batch)
            self.unreadable += len(stage.dead_letters.take())
            read(len(batch))
            if SKETCH_LIMITS.is_full(stage.load()):
                self._keep(stage, wanted, owners)
        self._keep(stage, wanted, owners)

    def add_published(self, key: bytes, value: bytes, owner: int) -> bool:
        """Takes a record of the summary topic. Returns False if its sketches do not merge with the job's."""
        record = _decode(value)
        assert record is not None
        tallies = {}
        for label in self._summary.metrics.keys() & record.metrics.keys():
            report, sketch = record.metrics[label], self._summary.metrics[label].new_sketch()
            try:
                sketch.merge(report.sketch())
            except (ValueError, TypeError):
                return False
            tallies[label] = Tally(report.count, report.missing - report.uncovered, report.invalid, sketch.to_bytes())
        partitions, group = self._layout.partitions, OVERFLOW if record.overflow else group_in(key)
        if group != OVERFLOW or self._summary.on_one_partition:
            owner = route(self._name, group, self._summary.on_one_partition, partitions)
        self._insert([(record.span[0], owner % partitions, group, pack(Cell(record.count, tallies)))])
        return True

    def clear(self) -> None:
        self._database.execute("DELETE FROM partials")

    def panes(self) -> list[int]:
        return [pane for (pane,) in self._database.execute("SELECT DISTINCT pane FROM partials ORDER BY pane")]

    def events(self, span: Span) -> int:
        """In the panes that start within a span."""
        query = "SELECT total(events) FROM partials WHERE pane >= ? AND pane < ?"
        return int(self._database.execute(query, span).fetchone()[0])

    def sums(self, span: Span) -> Iterator[tuple[int, bytes, Merged]]:
        """For each merge partition and group. Groups past `max_groups` go to overflow."""
        query = (
            "SELECT owner, grouping, cell FROM partials WHERE pane >= ? AND pane < ? ORDER BY owner, grouping, rowid"
        )
        rows = self._database.execute(query, (0, 1) if span == ALL_TIME else span)
        quota = group_quota(self._summary, self._layout.partitions)
        for owner, owned in groupby(rows, lambda row: row[0]):
            overflow, groups = Merged(), 0
            for group, partials in groupby(owned, lambda row: row[1]):
                has_room = group != OVERFLOW and groups < quota
                merged = Merged() if has_room else overflow
                for _, _, partial in partials:
                    merged.add_partials([partial])
                if has_room:
                    groups += 1
                    yield owner, group, merged
            if overflow.cell.count:
                yield owner, OVERFLOW, overflow

    def _keep(self, stage: SketchStage, wanted: Span, owners: set[int]) -> None:
        for owner, by_summary in enumerate(stage.take_partials()):
            rows = []
            for partial in by_summary.get(self._name, []) if owner in owners else ():
                if wanted[0] <= partial.pane < wanted[1]:
                    rows.append((partial.pane, owner, partial.group, partial.cell))
                else:
                    self.events_elsewhere[partial.pane] += read_count(partial.cell)
            self._insert(rows)
        stage.settle()

    def _insert(self, rows: list[tuple[int, int, bytes, bytes]]) -> None:
        counted = ((*row, read_count(row[3])) for row in rows)
        self._database.executemany("INSERT INTO partials VALUES (?, ?, ?, ?, ?)", counted)


def _batches(records: Iterable[Record]) -> Iterator[list[Record]]:
    batch: list[Record] = []
    size = 0
    for record in records:
        batch.append(record)
        size += len(record.value() or b"")
        if len(batch) >= _BATCH_SIZE or size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
