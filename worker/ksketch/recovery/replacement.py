"""Turns a recount into the records that replace what a summary has published and stored."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ksketch.core.spans import Span, overlap, subtract
from ksketch.job.output import FOREVER
from ksketch.job.window import ALL_TIME
from ksketch.kafka.topics import Topics
from ksketch.recovery.extent import Extent, covered
from ksketch.recovery.published import Part, Published, newest
from ksketch.recovery.recount import Recount
from ksketch.recovery.stopped_job import StateEdit
from ksketch.stages.merge.changes import Kind, Publication
from ksketch.stages.merge.merged import Merged
from ksketch.stages.merge.publisher import Publisher, Status
from ksketch.stages.outputs import Write
from ksketch.wire.cell import OVERFLOW, from_stored, to_stored
from ksketch.wire.state import NEVER, Checkpoint, Snapshot, StateKey


@dataclass
class Rebuilt:
    """Of the summary's own windows. An event counts once for each hopping window that holds it."""

    windows: int = 0
    events_before: int = 0
    events_after: int = 0
    dead_letters: int = 0
    """How many records were left out because they wait for a replay."""


class Shortfall(NamedTuple):
    """A window, an hour or a day whose recount has fewer events than are published."""

    span: Span
    published: int
    recounted: int


class Replacement:
    def __init__(
        self,
        topics: Topics,
        name: str,
        checkpoints: list[Checkpoint],
        extent: Extent,
        published: Published,
        recount: Recount,
        lost_through: int | None,
    ) -> None:
        self.outcome = Rebuilt()
        self._name, self._summary, self._checkpoints = name, topics.job.summaries[name], checkpoints
        self._extent, self._published, self._recount, self._lost_through = extent, published, recount, lost_through
        self._publisher = Publisher(topics.job, topics.layout)
        self._panes = recount.panes()

    def shortfalls(self) -> Iterator[Shortfall]:
        for fold, span in self._windows():
            if (window := self._extent.levels.get(fold)) is not None:
                published = sum(part.events for part in newest(self._old_parts(fold, span)))
                # A window from before a `drop` may start within a pane.
                recounted = self._recount.events((window.pane(span[0])[0], span[1]))
                if recounted < published:
                    yield Shortfall(span, published, recounted)

    def closed_windows(self) -> Iterator[list[Write]]:
        """Each list is one window, and must be committed whole."""
        for fold, span in self._windows():
            if not self._is_open_anywhere(fold, span):
                yield self._replace(fold, span, None)

    def edit_open_windows(self, edit: StateEdit) -> None:
        """Their records are deleted and their cells replaced. The merge stage then drafts them anew."""
        name, span = self._name, self._extent.span

        def is_replaced(key: StateKey, snapshot: Snapshot) -> bool:
            is_within = (key.start, key.end) == ALL_TIME or overlap([(key.start, key.end)], [span])
            # A cell with no events is there to publish an empty window.
            return key.summary == name and is_within and bool(snapshot.cell) and from_stored(snapshot.cell).count > 0

        edit.delete_cells(is_replaced)
        for fold, window in self._windows():
            if self._is_open_anywhere(fold, window):
                edit.writes += self._replace(fold, window, edit)
        self._store_panes(edit)
        for checkpoint in edit.checkpoints:
            self._mark_whole(checkpoint)

    def _windows(self) -> Iterator[tuple[str, Span]]:
        extent = self._extent
        for fold, window in extent.levels.items():
            counted = {span for pane in self._panes for span in window.covering(pane)}
            spans = sorted(counted.union(self._published.spans(self._name, fold)) - {ALL_TIME})
            yield from ((fold, span) for span in spans if overlap([span], [extent.span]))
        if not extent.levels:
            yield "", ALL_TIME

    def _is_open_anywhere(self, fold: str, span: Span) -> bool:
        return any(self._extent.is_open(owner, fold, span) for owner in range(len(self._checkpoints)))

    def _old_parts(self, fold: str, span: Span) -> list[Part]:
        return list(filter(self._extent.is_replaced, self._published.parts_in(self._name, fold, span)))

    def _replace(self, fold: str, span: Span, edit: StateEdit | None) -> list[Write]:
        extent, window = self._extent, self._extent.levels.get(fold)
        old = self._old_parts(fold, span)
        revision, is_complete = max((part.revision for part in old), default=0) + 1, self._is_complete(fold, span)
        writes: list[Write] = []
        events = 0
        for owner, group, content in (
            self._recount.sums(span) if window is None or span in window.covering(span[0]) else ()
        ):
            events += content.cell.count
            if not extent.is_open(owner, fold, span):
                number = owner if group == OVERFLOW and not self._summary.on_one_partition else 0
                status = Status(number, False, is_complete, f"{owner}:{self._checkpoints[owner].sequence}")
                final = Publication(Kind.FINAL, span, group, content, revision)
                writes += self._publisher.publish(self._name, self._summary, fold, final, status)
            elif edit is not None and (fold or not self._keeps_panes(owner)):
                self._store(edit, owner, StateKey(self._name, *span, group, fold), content)
        if not fold:
            self.outcome.windows += 1
            self.outcome.events_before += sum(part.events for part in newest(old))
            self.outcome.events_after += events
        written = {write.key for write in writes}
        gone = [part for part in old if part.key not in written and (part.events or not part.final)]
        return [*writes, *(part.tombstone() for part in gone)]

    def _is_complete(self, fold: str, span: Span) -> bool:
        counted_from = max(span[0], self._extent.span[0]) if fold else span[0]
        has_its_input = self._lost_through is None or (span != ALL_TIME and counted_from > self._lost_through)
        return has_its_input and (not fold or self._extent.is_complete(span, self._recount))

    def _keeps_panes(self, owner: int) -> bool:
        return self._extent.is_hopping and self._checkpoints[owner].windows[self._name][""].panes_from is not None

    def _store_panes(self, edit: StateEdit) -> None:
        extent = self._extent
        for pane in self._panes if extent.is_hopping else ():
            span, last_window = extent.levels[""].pane(pane), extent.levels[""].covering(pane)[-1]
            if overlap([span], [extent.span]) and self._is_open_anywhere("", last_window):
                for owner, group, content in self._recount.sums(span):
                    if self._keeps_panes(owner) and extent.is_open(owner, "", last_window):
                        self._store(edit, owner, StateKey(self._name, *span, group), content)

    def _store(self, edit: StateEdit, owner: int, key: StateKey, content: Merged) -> None:
        checkpoint = edit.checkpoints[owner]
        checkpoint.windows[self._name][key.fold].drafted = False
        edit.store(
            owner, key, Snapshot(checkpoint.applied_offset, checkpoint.sequence, True, to_stored(content.sealed()))
        )

    def _mark_whole(self, checkpoint: Checkpoint) -> None:
        name, extent, states = self._name, self._extent, checkpoint.windows[self._name]
        states[""].renewed_at = None
        # What `--force` counted from part of its input stays marked.
        whole = (
            extent.span if self._lost_through is None else (max(extent.span[0], self._lost_through + 1), extent.span[1])
        )
        if whole[0] >= whole[1]:
            return
        if whole[0] <= checkpoint.uncovered_through.get(name, FOREVER) < whole[1]:
            checkpoint.uncovered_through[name] = whole[0] - 1
            if whole[0] == NEVER:
                del checkpoint.uncovered_through[name]
        for fold, window in extent.levels.items():
            if fold:
                edges = [window.pane(moment) for moment in (whole[0], whole[1] - 1) if NEVER < moment < FOREVER - 1]
                short = [edge for edge in edges if not self._is_complete(fold, edge)]
                states[fold].gaps = subtract(states[fold].gaps, subtract([covered(window, whole)], short))
