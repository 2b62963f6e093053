"""The sketch stage of one worker. It holds only what was read since the last commit."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import msgspec

from ksketch.decoding.record import Record
from ksketch.job import Job
from ksketch.stages.event_time import AHEAD, RECENT, newest_trusted
from ksketch.stages.outputs import Layout, Write
from ksketch.stages.policy import Load
from ksketch.stages.sketch.ceilings import Ceilings
from ksketch.stages.sketch.dead_letters import DeadLetters
from ksketch.stages.sketch.fan_out import FanOut
from ksketch.stages.sketch.intake import Cursor, Intake
from ksketch.wire.bookmarks import Ledger
from ksketch.wire.partials import Batch, Partial, Progress, ReplayProgress, route, split

Partition = tuple[str, int]

_SHARE_FOR_CEILINGS = 1 / 8
"""Of `limits.sketch_memory`. They come on top of it, since no commit frees them."""


class SketchStage:
    def __init__(self, job: Job, layout: Layout, scan: bool = True) -> None:
        self.cursors: dict[Partition, Cursor] = {}
        self.input_ids: dict[str, str] = {}
        self.dead_letters = DeadLetters(job, layout)
        self.has_windows = any(summary.window for summary in job.summaries.values())
        self._job, self._layout = job, layout
        self._intake = Intake(job, self.cursors, self.dead_letters.add, scan)
        self._tables = dict(zip(job.summaries, self._intake.tables, strict=True))
        windows = {name: summary.window for name, summary in job.summaries.items() if summary.window}
        self.finest_window = finest = min(windows.values(), key=lambda window: window.pane_size, default=None)
        """One with the shortest panes."""
        self._finest = [
            self._tables[name] for name in windows if finest and windows[name].pane_size == finest.pane_size
        ]
        self._fan_outs = {name: FanOut(job, summary) for name, summary in job.summaries.items()}
        thinned = [name for name, s in job.summaries.items() if any(metric.thins for metric in s.metrics.values())]
        for name in thinned if job.output.compact else []:
            room = int(job.limits.sketch_memory * _SHARE_FOR_CEILINGS / len(thinned))
            self._tables[name].ceilings = Ceilings(job.summaries[name], room)
        self._definitions = {name: summary.definition() for name, summary in job.summaries.items()}
        self._committed: dict[Partition, Ledger] = {}
        self._newly_assigned = False
        self._memory = 0
        self._measured_at = 0

    def load(self) -> Load:
        return Load(
            changed=self._newly_assigned or any(each.offset != each.committed_offset for each in self.cursors.values()),
            cells=sum(len(table.cells) for table in self._tables.values()),
            cells_at_once=self._window_cells(),
            memory_is_full=self.memory >= self._job.limits.sketch_memory,
            heartbeat=self.has_windows,
        )

    @property
    def memory(self) -> int:
        """As last measured."""
        return self._memory + self.dead_letters.nbytes

    def finest_cells(self) -> int:
        """Of the summaries with the shortest panes."""
        return sum(len(table.cells) for table in self._finest)

    def finest_panes(self) -> int:
        return len({cell.pane for table in self._finest for cell in table.cells})

    def assign(
        self, topic: str, partition: int, offset: int, now: int, skipped: int = 0, total: Ledger | None = None
    ) -> None:
        """`total` is the partition's ledger so far."""
        self._committed[topic, partition] = total or Ledger()
        self.cursors[topic, partition] = Cursor(topic, partition, offset, now, skipped)
        self._newly_assigned = True

    def release(self, partitions: Iterable[Partition]) -> None:
        """Commit first: the cells mix all partitions."""
        for partition in partitions:
            self.cursors.pop(partition, None)

    def total(self, partition: Partition) -> Ledger:
        """Since the job began, with what is not committed yet."""
        return self._committed[partition] + self.cursors[partition].ledger()

    def advance(self, topic: str, partition: int, offset: int) -> None:
        """Says that the partition has no further record before this offset."""
        if (cursor := self.cursors.get((topic, partition))) is not None:
            cursor.offset = max(cursor.offset, offset)

    def add(self, records: Sequence[Record], on_event: Callable[[Any], None] = lambda _: None) -> None:
        """After an UnavailableError, give it the same records again."""
        self._intake.add(records, on_event)
        limit, cells = self._job.limits.sketch_memory, self._window_cells()
        # Measuring visits every sketch, so it waits until memory can have grown enough to matter.
        growth = self._intake.bytes_read * len(self._tables) + cells * 2000
        if growth - self._measured_at >= max(limit - self._memory, limit // 8) // 2:
            self._memory, self._measured_at = sum(table.nbytes() for table in self._tables.values()), growth

    def silent(self, now: int) -> list[Partition]:
        """The partitions that are idle if they have been read to their end."""
        return [
            name
            for name, cursor in self.cursors.items()
            if self.has_windows and now - cursor.heard_at >= self._job.input.idle and not cursor.ledger().read
        ]

    def commit(
        self, now: int, topics: Mapping[str, int], ends: Mapping[Partition, int], backlog: bool = False
    ) -> Iterator[Write]:
        """What to write, made as it is read; then call `settle`.

        `topics` has each input topic's partition count, and `ends` the end offsets of the silent partitions.
        """
        counts = dict(topics)
        progress = []
        for name, cursor in self.cursors.items():
            counts[name[0]] = max(counts.get(name[0], 0), name[1] + 1)
            progress.append(self._progress(name, cursor, now, ends))
        # A worker that has no offsets finds in partition 0 where to resume. The others are spared those bytes.
        totals = [
            msgspec.structs.replace(each, ledger=self.total(name).counts())
            for name, each in zip(self.cursors, progress, strict=True)
        ]
        for index, partials in enumerate(self.take_partials()):
            batch = Batch(now, self._definitions, counts, progress, partials, backlog, self._intake.bytes_read)
            if index == 0:
                batch.progress, batch.input_ids = totals, self.input_ids
                batch.input_topics = sorted(set(self._job.input.topics))
            yield from self._pieces(batch, index)
        yield from self.dead_letters.drain(now)
        self.dead_letters.report(now)

    def commit_replay(self, now: int, progress: ReplayProgress) -> Iterator[Write]:
        """As `commit`, for records that were dead letters. Those that still are stay in `dead_letters`."""
        for index, partials in enumerate(self.take_partials()):
            yield from self._pieces(Batch(now, self._definitions, {}, [], partials, replay=progress), index)

    def take_partials(self) -> Iterator[dict[str, list[Partial]]]:
        """For each merge partition in turn, by summary. It empties the tables."""
        routed: list[dict[str, list[Any]]] = [{} for _ in range(self._layout.partitions)]
        reached = min((moment for cursor in self.cursors.values() for moment in cursor.timestamps()), default=None)
        for summary, table in self._tables.items():
            on_one_partition = self._job.summaries[summary].on_one_partition
            self._fan_outs[summary].on_commit()
            if table.ceilings is not None and reached is not None:
                table.ceilings.move_on_to(reached)
            for cell in table.take_cells():
                routed[route(summary, cell.group, on_one_partition, len(routed))].setdefault(summary, []).append(cell)
        for cells in routed:
            yield {summary: self._serialise(summary, cells.pop(summary)) for summary in list(cells)}

    def settle(self) -> dict[Partition, Ledger]:
        """Starts the next commit, and returns what the last one covered."""
        ledgers = {name: cursor.ledger() for name, cursor in self.cursors.items()}
        for name, cursor in self.cursors.items():
            self._committed[name] += ledgers[name]
            cursor.settle()
        for table in self._tables.values():
            if table.ceilings is not None:
                table.ceilings.confirm()
        self._newly_assigned = False
        self._memory = self._measured_at = self._intake.bytes_read = 0
        return ledgers

    def _window_cells(self) -> int:
        """How many cells of the merge stage the next commit changes."""
        return sum(self._fan_outs[name].count(table.cells) for name, table in self._tables.items())

    def _pieces(self, batch: Batch, index: int) -> Iterator[Write]:
        for piece in split(batch, self._layout.partials_size):
            yield Write(self._job.partials_topic, None, piece, index)

    def _serialise(self, summary: str, cells: list[Any]) -> list[Partial]:
        serialise = self._tables[summary].serialise
        return [Partial(cell.pane, cell.group, serialise(cell)) for cell in cells]

    def _progress(self, name: Partition, cursor: Cursor, now: int, ends: Mapping[Partition, int]) -> Progress:
        ledger, dated = cursor.ledger(), cursor.timestamps()
        moments = [moment for moment in dated if moment <= now + AHEAD]
        if ledger.read:
            cursor.heard_at = now
        silence = now - cursor.heard_at
        idle = silence >= self._job.input.idle and name in ends and cursor.offset >= ends[name]
        return Progress(
            *name,
            cursor.committed_offset,
            cursor.offset,
            ledger.read,
            newest_trusted(moments) if len(moments) > RECENT else None,
            moments[-RECENT:],
            silence if idle else None,
            skipped=ledger.skipped,
            ahead=min((moment for moment in dated if moment > now + AHEAD), default=None),
        )
