"""Rolls up a summary's published records over a time range and some of its group fields."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import msgspec

from ksketch.core.options import did_you_mean, format_duration
from ksketch.core.values import iso_time
from ksketch.errors import UsageError
from ksketch.job import Job, Summary
from ksketch.job.output import FOREVER
from ksketch.job.window import Span
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.subscriber.catalog import Catalog, Progress
from ksketch.subscriber.choosing import GroupFilter
from ksketch.subscriber.extent import extent, where_else
from ksketch.subscriber.plan import Level, Piece, Plan, Range, levels_of
from ksketch.subscriber.reading import NextToClose, ReplacedError, all_time_pieces, next_to_close, read_parts
from ksketch.subscriber.rollup import Rollup
from ksketch.subscriber.steps import Steps
from ksketch.wire.state import NEVER
from ksketch.wire.summary_key import part_in


def find_summary(job: Job, name: str) -> Summary:
    if name not in job.summaries:
        hint = did_you_mean(name, job.summaries) or f" It has {', '.join(job.summaries)}."
        raise UsageError(f"The job has no summary {name!r}.{hint}")
    return job.summaries[name]


@dataclass
class _Reading:
    """What one pass over a plan found."""

    rollups: list[Rollup] = field(default_factory=list)
    overflow: int = 0
    """Events that the group filter left out, although they may be of the wanted groups."""
    has_coarse_rows: bool = False


class Query:
    def __init__(
        self,
        job: Job,
        name: str,
        by: Sequence[str] = (),
        start: int | None = None,
        end: int | None = None,
        *,
        every: int | None = None,
        groups: Sequence[str] = (),
    ) -> None:
        """With `every`, there is a roll-up for each step of that length. Each of `groups` is FIELD=PATTERN."""
        self._job, self._name, self._by, self._summary = job, name, by, find_summary(job, name)
        self.range = Range(self._summary.window, start, end)
        self._groups = GroupFilter(groups, self._summary.group_by) if groups else None
        self._steps = None if every is None else Steps(self._summary.window, every, start, end)
        self._has_other_groups, self._extent = False, list[Span]()
        self.warnings: list[str] = []
        """Of the last run: where the answer is not for the range as it was asked."""
        self.pieces: list[Piece] = []
        """What the last run read."""
        if job.output.sketches == "never" and self._summary.metrics:
            raise UsageError("The job publishes no sketches, so nothing can be rolled up. See output.sketches.")
        for each in by:
            if each not in self._summary.group_by:
                fields = ", ".join(self._summary.group_by) or "nothing"
                raise UsageError(f"{name!r} is grouped by {fields}, so it cannot be split by {each!r}.")

    def run(self, progress: Progress | None = None) -> list[Rollup]:
        """Step by step, and largest first. A final is merged as it is read, so few records are in memory at once."""
        with Catalog(self._job, progress=progress) as catalog:
            while True:
                with suppress(OffsetsGoneError):
                    catalog.refresh()
                    catalog.require_summary_topic()
                    while True:
                        with suppress(ReplacedError):
                            return sorted(self._read(catalog), key=lambda rollup: (rollup.step or (), -rollup.count))

    def why_empty(self) -> str:
        """What to say when a run finds nothing."""
        window, start, end = self.range.window, self.range.start, self.range.end
        if window and start is not None and end is not None and window.after(start - 1)[1] > end:
            first, last = window.covering(start)[-1]
            return (
                f"The range holds no whole {format_duration(window.size)} window of {self._name}. "
                f"Try --from {iso_time(first)} --to {iso_time(last)}."
            )
        if self._has_other_groups:
            fields = ",".join(self._groups.patterns if self._groups else ())
            return f"No group of {self._name} matches in this range. To list them, put --by {fields} for --group."
        text = f"No summaries of {self._name} are published for this range.{where_else(self._extent, start, end)}"
        if end is None and (wait := self._job.output.drafts):
            text += (
                f" The newest events take about {format_duration(wait)} to get here. `ksketch watch` has them sooner."
            )
        return text

    def _read(self, catalog: Catalog) -> list[Rollup]:
        self.warnings, self._has_other_groups = [], False
        if self._summary.window is None:
            self.pieces = all_time_pieces(catalog)
            reading = self._roll_up(catalog, self.pieces, None, set())
        else:
            reading = self._read_windows(catalog, levels_of(catalog, self._name))
        if reading.overflow:
            self.warnings.append(f"{reading.overflow:,} events are in overflow, and some may be of these groups.")
        if reading.has_coarse_rows:
            self.warnings.append("Some rows do not follow the steps, since nothing finer is kept of their time.")
        return reading.rollups

    def _read_windows(self, catalog: Catalog, levels: list[Level]) -> _Reading:
        upcoming, asked, steps = next_to_close(catalog, self._name), self.range, self._steps
        # A run of hopping windows that may start anywhere is made to end with the newest that is current.
        newest_end = upcoming.newest_end if upcoming else None
        reaches_present = newest_end is not None and (asked.end is None or asked.end >= newest_end)
        anchor = newest_end if newest_end is not None and reaches_present else 0
        avoid: set[tuple[str, Span]] = set()
        if steps:
            anchor, asked = steps.an_edge, self._range_of(steps)
            avoid = {(level.fold, (NEVER, FOREVER)) for level in levels[1:] if not steps.fit(level.window)}
        plan = Plan(levels, asked, avoid, anchor)
        while True:
            reading = self._roll_up(catalog, plan.pieces, upcoming, avoid)
            if (better := Plan(levels, asked, avoid, anchor)).pieces == plan.pieces:
                break
            plan = better
        self.pieces = plan.pieces
        self.warnings += [*plan.cuts(), *plan.losses()]
        if newest_end is not None and reaches_present:
            self._warn_if_short_of(newest_end, plan)
        indexed = (end - 1 for _, _, zone in catalog.zones(levels[0].topic, self._name) for _, end in zone.starts)
        reached = levels[0].window.after(max([catalog.newest_start.get(self._name, 0), *indexed]) - 1)[1]
        for rollup in reading.rollups:
            rollup.complete &= plan.is_whole_in(rollup.step) if rollup.step else plan.is_whole
            rollup.final &= rollup.step is None or rollup.step[1] <= reached
        if not reading.rollups and not self._has_other_groups and (asked.start, asked.end) != (None, None):
            self._extent = extent(catalog, self._name, levels)
        return reading

    def _range_of(self, steps: Steps) -> Range:
        """A run of hopping windows must start at a step's edge, or a whole number of sizes from one."""
        asked = self.range
        if steps.start in (None, asked.start) or (asked.end is not None and asked.end <= (steps.start or 0)):
            return asked
        self.warnings.append(f"--from is inside a window, so the roll-up starts at {iso_time(steps.start or 0)}.")
        return Range(asked.window, steps.start, asked.end)

    def _roll_up(
        self, catalog: Catalog, pieces: list[Piece], upcoming: NextToClose | None, avoid: set[tuple[str, Span]]
    ) -> _Reading:
        """Adds to `avoid` the folded windows that finer ones may answer better."""
        reading, needs_groups = _Reading(), bool(self._by or self._groups)
        rollups: dict[tuple[Span | None, bytes], Rollup] = {}
        open_steps: set[Span | None] = set()
        with_overflow: set[Span | None] = set()
        for piece, record in read_parts(catalog, self._name, pieces, self._is_wanted if self._groups else None):
            step = self._steps.holding(record.span) if self._steps else None
            is_coarse = bool(self._steps) and step is None
            if piece.fold and ((record.overflow and needs_groups) or record.truncated or is_coarse):
                avoid.add((piece.fold, record.span))
            if upcoming and not piece.fold and not upcoming.is_current(record):
                continue
            if is_coarse:
                step, reading.has_coarse_rows = record.span, True
            if step and not record.final:
                open_steps.add(step)
            if record.overflow and self._groups:
                reading.overflow += record.count
                with_overflow.add(step)
                continue
            overflow = record.overflow and bool(self._by)
            group = {} if overflow else {each: record.group.get(each) for each in self._by}
            key = (step, msgspec.json.encode(group))
            if key not in rollups:
                rollups[key] = Rollup(self._summary.metrics, group, overflow, step)
            rollups[key].add(record)
        # Sorted, so that groups of one size do not come in the order in which they happened to be read.
        reading.rollups = [rollups[key] for key in sorted(rollups, key=lambda key: key[1])]
        for rollup in reading.rollups:
            rollup.final &= rollup.step not in open_steps
            rollup.complete &= rollup.step not in with_overflow
        return reading

    def _is_wanted(self, key: bytes) -> bool:
        if self._groups is None or (part := part_in(key)) is None:
            return False
        is_wanted = part.overflow or self._groups.matches(part.group)
        self._has_other_groups |= not is_wanted
        return is_wanted

    def _warn_if_short_of(self, newest_end: int, plan: Plan) -> None:
        last = plan.pieces[-1] if plan.pieces else None
        if last is None or last.fold or last.window is None:
            return
        if cut := [start for start, _ in last.window.covering(newest_end) if start < newest_end and last.takes(start)]:
            self.warnings.append(
                f"The roll-up ends at {iso_time(cut[0])}: of hopping windows that are open, only the next to close "
                f"has a current draft. The newest window that has one ends at {iso_time(newest_end)}."
            )
