"""Rolls up a summary's published records over a time range and some of its group fields."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import msgspec

from ksketch.core.options import did_you_mean, format_duration
from ksketch.core.values import iso_time
from ksketch.errors import UsageError
from ksketch.job import Job, Summary
from ksketch.job.window import Span
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.subscriber.catalog import Catalog
from ksketch.subscriber.plan import Piece, Plan, Range, levels_of
from ksketch.subscriber.reading import NextToClose, ReplacedError, all_time_pieces, next_to_close, read_parts
from ksketch.subscriber.records import CountsRecord
from ksketch.subscriber.rollup import Rollup


def find_summary(job: Job, name: str) -> Summary:
    if name not in job.summaries:
        hint = did_you_mean(name, job.summaries) or f" It has {', '.join(job.summaries)}."
        raise UsageError(f"The job has no summary {name!r}.{hint}")
    return job.summaries[name]


class Query:
    def __init__(self, job: Job, name: str, by: Sequence[str] = (), start: int | None = None, end: int | None = None):
        self._job, self._name, self._by, self._summary = job, name, by, find_summary(job, name)
        self.range = Range(self._summary.window, start, end)
        self.warnings: list[str] = []
        """Of the last run: where the answer is not for the range as it was asked."""
        self.pieces: list[Piece] = []
        """What the last run read."""
        if job.output.sketches == "never" and self._summary.metrics:
            raise UsageError("The job publishes no sketches, so nothing can be rolled up. See output.sketches.")
        for field in by:
            if field not in self._summary.group_by:
                fields = ", ".join(self._summary.group_by) or "nothing"
                raise UsageError(f"{name!r} is grouped by {fields}, so it cannot be split by {field!r}.")

    def run(self) -> list[Rollup]:
        """Largest first. A final record is merged as it is read, so only open windows and the result take memory."""
        with Catalog(self._job) as catalog:
            while True:
                with suppress(OffsetsGoneError):
                    catalog.refresh()
                    catalog.require_summary_topic()
                    while True:
                        with suppress(ReplacedError):
                            return sorted(self._read(catalog), key=lambda rollup: -rollup.count)

    def why_empty(self) -> str:
        """What to say when a run finds nothing."""
        window, start, end = self.range.window, self.range.start, self.range.end
        if window and start is not None and end is not None and window.after(start - 1)[1] > end:
            first, last = window.covering(start)[-1]
            return (
                f"The range holds no whole {format_duration(window.size)} window of {self._name}. "
                f"Try --from {iso_time(first)} --to {iso_time(last)}."
            )
        text = f"No summaries of {self._name} are published for this range."
        if end is None and (wait := self._job.output.drafts):
            text += (
                f" The newest events take about {format_duration(wait)} to get here. `ksketch watch` has them sooner."
            )
        return text

    def _read(self, catalog: Catalog) -> list[Rollup]:
        if self._summary.window is None:
            self.pieces = all_time_pieces(catalog)
            return self._roll_up(read_parts(catalog, self._name, self.pieces), None, set())
        levels, upcoming = levels_of(catalog, self._name), next_to_close(catalog, self._name)
        # A run of hopping windows that may start anywhere is made to end with the newest that is current.
        newest_end = upcoming.newest_end if upcoming else None
        reaches_present = newest_end is not None and (self.range.end is None or self.range.end >= newest_end)
        anchor = newest_end if newest_end is not None and reaches_present else 0
        avoid: set[tuple[str, Span]] = set()
        plan = Plan(levels, self.range, avoid, anchor)
        while True:
            rollups = self._roll_up(read_parts(catalog, self._name, plan.pieces), upcoming, avoid)
            if (better := Plan(levels, self.range, avoid, anchor)).pieces == plan.pieces:
                break
            plan = better
        self.pieces, self.warnings = plan.pieces, [*plan.cuts(), *plan.losses()]
        if newest_end is not None and reaches_present:
            self._warn_if_short_of(newest_end, plan)
        for rollup in rollups:
            rollup.complete &= plan.is_whole
        return rollups

    def _roll_up(
        self, parts: Iterable[tuple[Piece, CountsRecord]], upcoming: NextToClose | None, avoid: set[tuple[str, Span]]
    ) -> list[Rollup]:
        """Adds to `avoid` the folded windows that finer ones may answer better."""
        rollups: dict[bytes, Rollup] = {}
        for piece, record in parts:
            overflow = record.overflow and bool(self._by)
            if piece.fold and (overflow or record.truncated):
                avoid.add((piece.fold, record.span))
            if upcoming and not piece.fold and not upcoming.is_current(record):
                continue
            group = {} if overflow else {field: record.group.get(field) for field in self._by}
            key = msgspec.json.encode(group)
            if key not in rollups:
                rollups[key] = Rollup(self._summary.metrics, group, overflow)
            rollups[key].add(record)
        return list(rollups.values())

    def _warn_if_short_of(self, newest_end: int, plan: Plan) -> None:
        last = plan.pieces[-1] if plan.pieces else None
        if last is None or last.fold or last.window is None:
            return
        if cut := [start for start, _ in last.window.covering(newest_end) if start < newest_end and last.takes(start)]:
            self.warnings.append(
                f"The roll-up ends at {iso_time(cut[0])}: of hopping windows that are open, only the next to close "
                f"has a current draft. The newest window that has one ends at {iso_time(newest_end)}."
            )
