"""Finds the records of one view: the newest windows in the store, and all others in the archive."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import msgspec

from ksketch.core.spans import intersect
from ksketch.dashboard.archive import Archive
from ksketch.dashboard.points import Point, roll_up
from ksketch.dashboard.store import Store, StoredWindow
from ksketch.dashboard.sums import Sum
from ksketch.dashboard.timeline import MOST_POINTS, Timeline
from ksketch.job import Job
from ksketch.job.output import FOREVER
from ksketch.job.window import Span, Window
from ksketch.subscriber.catalog import Catalog, Loss
from ksketch.subscriber.plan import Level, Piece, Plan, Range, first_ending_after, levels_of
from ksketch.wire.state import NEVER


@dataclass(frozen=True)
class Asked:
    summary: str
    group: str
    """Empty for all."""
    last: int | None
    """Counts back from the newest window, so old data is in view too."""
    start: int | None
    end: int | None
    by_group: bool = False
    """Whether the groups will be asked for one by one."""

    def during(self, span: Span) -> "Asked":
        return replace(self, last=None, start=span[0], end=span[1])


class Selection:
    """Use it inside `Archive.answer`. After `load`, `total` and `series` work outside too."""

    def __init__(self, job: Job, store: Store, archive: Archive | None, catalog: Catalog | None, asked: Asked) -> None:
        """With no archive, it has only what the store holds."""
        self._job, self._store, self._archive, self._catalog, self._asked = job, store, archive, catalog, asked
        self.notes: list[str] = []
        self.is_whole = True
        self._summary = summary = job.summaries[asked.summary]
        with store.lock:
            self._windows, self._held_from = dict(store.windows[asked.summary]), store.held_from[asked.summary]
            self._starts = store.seen[asked.summary]
        self.span: Span | None = None
        """The part of the range that is known to have windows."""
        self.first_start = FOREVER
        """Of the summary's oldest window, as far as that is known."""
        self._timeline: Timeline | None = None
        self._uncut = self._joined = self._plotted = [Piece(job.summary_topic, None, 0, 1)]
        self._sums: dict[tuple[str, Piece], Sum] = {}
        if summary.window:
            self._plan(summary.window)

    @property
    def open_from(self) -> int | None:
        """The start of the range's first window that is still open."""
        final = max((span for span, each in self._windows.items() if each.final), default=(NEVER, NEVER))
        return min((span[0] for span, _ in self._stored(self._joined) if span > final), default=None)

    def load(self) -> "Selection":
        for pieces in (self._joined, self._plotted):
            self._archived([self._asked.group], pieces)
        return self

    def total(self) -> Point:
        return self.totals_of([self._asked.group])[self._asked.group]

    def series(self) -> list[Point]:
        return self.series_of([self._asked.group])[self._asked.group]

    def totals_of(self, groups: Sequence[str]) -> dict[str, Point]:
        return {group: Point.of(points.values()) for group, points in self._points(groups, self._joined).items()}

    def series_of(self, groups: Sequence[str]) -> dict[str, list[Point]]:
        found = self._points(groups, self._plotted if self._timeline else [])
        return {group: [self._widened(at, points[at]) for at in sorted(points)] for group, points in found.items()}

    def group_counts(self) -> tuple[Counter[str], bool]:
        """Also whether some were left out."""
        counts: Counter[str] = Counter()
        archived = self._archive.counts(self._asked.summary, self._older(self._joined)) if self._archive else {}
        for each in archived.values():
            counts.update(each.by_group())
        # A plain dict takes half the time of a Counter.
        totals = dict(counts)
        for _, window in self._stored(self._joined):
            with self._store.lock:
                for group, parts in window.groups.items():
                    for part in parts.values():
                        totals[group] = totals.get(group, 0) + part.count
        return Counter(totals), any(each.is_cut for each in archived.values())

    def group_totals(self, metrics: tuple[str, ...]) -> dict[str, Point]:
        """Of every group. They may lack any other metric."""
        totals: defaultdict[str, Point] = defaultdict(Point)
        older = self._older(self._uncut)
        for sums in self._archive.group_sums(self._asked.summary, metrics, older).values() if self._archive else ():
            for group, each in sums.by_group.items():
                totals[group].add_sum(each)
        for _, window in self._stored(self._joined):
            with self._store.lock:
                for group, parts in window.groups.items():
                    totals[group].add_parts(parts.values())
        return dict(totals)

    def _plan(self, window: Window) -> None:
        name, topic, catalog = self._asked.summary, self._job.summary_topic, self._catalog
        levels = levels_of(catalog, name) if catalog else [Level(topic, window)]
        if self._store.has_all(name):
            levels[0] = replace(levels[0], loss=Loss())
        newest_end = self._newest_end(window)
        stale = catalog is not None and catalog.is_undrafted(name)
        if stale and newest_end is not None:
            self._windows = {span: each for span, each in self._windows.items() if span[1] <= newest_end}
        start, end = self._range(window, newest_end)
        span = (NEVER if start is None else start, FOREVER if end is None else end)
        indexed = [start for _, _, zone in catalog.zones(topic, name) for start in zone.starts] if catalog else []
        self._timeline = timeline = Timeline(levels, [*indexed, *self._starts], span)
        self.first_start = min((first for first, _ in (*indexed, *self._starts)), default=FOREVER)
        self.span = self._span_of_windows(window, timeline.extent, end, newest_end)
        if span[0] >= span[1]:
            self._uncut = self._joined = self._plotted = []
        elif window.size % window.hop:
            self._plan_unjoinable(levels[0], span)
        else:
            anchor = (newest_end or 0) if stale else 0
            avoid = list(timeline.too_coarse)
            self._follow(Plan(levels, Range(window, start, end), avoid, anchor), timeline)
            # Twice: for days, and then for their hours.
            for _ in levels[1:] if self._asked.group or self._asked.by_group else ():
                avoid += self._overflowed()
                self._follow(Plan(levels, Range(window, start, end), avoid, anchor), timeline)
        if self.span and start is not None:
            self.span = (max(window.after(start - 1)[0], min(self.first_start, self.span[0])), self.span[1])

    @staticmethod
    def _span_of_windows(window: Window, extent: Span | None, end: int | None, newest_end: int | None) -> Span | None:
        if extent is None:
            return None
        last = extent[1] if newest_end is None or extent[0] >= newest_end else newest_end
        return extent[0], last if end is None else min(last, window.pane(end)[0])

    def _overflowed(self) -> list[tuple[str, Span]]:
        """Folded windows in which a group may be part of the overflow."""
        folded = [piece for piece in self._joined if piece.fold]
        if self._asked.group:
            found = {piece: each.overflowed for (_, piece), each in self._archived([self._asked.group], folded).items()}
        else:
            counts = self._archive.counts(self._asked.summary, folded) if self._archive else {}
            found = {piece: each.overflowed for piece, each in counts.items()}
        return [(piece.fold, span) for piece, spans in found.items() for span in spans]

    def _follow(self, plan: Plan, timeline: Timeline) -> None:
        self.notes, self.is_whole = list(plan.losses()), plan.is_whole
        if any(piece.fold in dict(timeline.too_coarse) for piece in plan.pieces):
            self.notes.append("Some points are whole hours or days, since nothing finer is kept of them.")
        self._uncut = plan.pieces
        self._joined = self._plotted = timeline.cut(plan.pieces)
        if timeline.has_every_window:
            self._plotted = [replace(piece, in_step_with=None) for piece in self._joined]

    def _plan_unjoinable(self, level: Level, span: Span) -> None:
        window, end = level.window, first_ending_after(level.window, span[1])
        newest = max(
            (start for start, _ in self._windows if start < end), default=min(end, self._held_from) - window.hop
        )
        piece = Piece(level.topic, window, max(span[0], newest - (MOST_POINTS - 1) * window.hop), newest + 1)
        self._timeline = Timeline([level], [(piece.start, piece.end)], (piece.start, piece.end))
        self._plotted = self._timeline.cut([piece])
        self._uncut = self._joined = self._plotted[-1:]
        self.notes.append("These windows cannot be joined without overlap, so the totals are of the newest one.")

    def _newest_end(self, window: Window) -> int | None:
        """Not far past the last final window: one stray record can open a window far ahead."""
        if not self._windows:
            return None
        final = max((span for span, each in self._windows.items() if each.final), default=None)
        later = [span[1] for span in self._windows if final is None or span > final]
        if final is None:
            return max(later) if window.overlap == 1 else min(later)
        if window.overlap > 1:
            return min([*later, window.after(final[0])[1]]) if later else final[1]
        return min(max(later, default=final[1]), window.after(final[0])[1] + self._summary.grace)

    def _range(self, window: Window, newest_end: int | None) -> tuple[int | None, int | None]:
        last = self._asked.last
        if last is None:
            return self._asked.start, self._asked.end
        if newest_end is None:
            # Every window has expired, or the store is not loaded yet.
            zones = self._catalog.zones(self._job.summary_topic, self._asked.summary) if self._catalog else ()
            newest_end = max((zone.closed for _, _, zone in zones), default=NEVER)
        if newest_end == NEVER:
            return None, None
        if window.overlap > 1:
            last -= last % window.size
        return window.back_from(newest_end, max(last, window.size)), None

    def _older(self, pieces: list[Piece]) -> list[Piece]:
        """The parts of them that the store does not hold."""
        older = [piece if piece.fold else replace(piece, end=min(piece.end, self._held_from)) for piece in pieces]
        return [piece for piece in older if piece.window and piece.start < piece.end]

    def _archived(self, groups: Sequence[str], pieces: list[Piece]) -> dict[tuple[str, Piece], Sum]:
        if self._archive is None:
            return {}
        older = self._older(pieces)
        if unread := [piece for piece in older if any((group, piece) not in self._sums for group in groups)]:
            self._sums |= self._archive.sums(self._asked.summary, groups, unread)
        return {(group, piece): self._sums[group, piece] for group in groups for piece in older}

    def _stored(self, pieces: list[Piece]) -> list[tuple[Span, StoredWindow]]:
        own = [piece for piece in pieces if not piece.fold and (piece.window is None or piece.end > self._held_from)]
        starts = [piece.start for piece in own]
        windows = self._windows.items() if own else ()
        return [(span, each) for span, each in windows if own[bisect_right(starts, span[0]) - 1].takes(span[0])]

    def _points(self, groups: Sequence[str], pieces: list[Piece]) -> dict[str, dict[int, Point]]:
        found: dict[str, defaultdict[int, Point]] = {group: defaultdict(Point) for group in groups}
        for (group, piece), each in self._archived(groups, pieces).items():
            if each.record:
                found[group][self._point_of(piece.start)].add_sum(each)
        for span, window in self._stored(pieces):
            for group in groups:
                if (point := self._of_window(group, span, window)).parts:
                    found[group][self._point_of(span[0])].add(point)
        return {group: dict(points) for group, points in found.items()}

    def _point_of(self, start: int) -> int:
        return self._timeline.point_of(start) if self._timeline else 0

    def _widened(self, index: int, point: Point) -> Point:
        """A point of several windows also stands for those that are empty, or its rate would be too high."""
        timeline, window = self._timeline, self._summary.window
        if timeline and window and window.overlap == 1 and not timeline.has_every_window:
            for span in intersect([timeline.span_of(index) or (0, 0)], [self.span or (0, 0)]):
                point.cover(span)
        return point

    def _of_window(self, group: str, span: Span, window: StoredWindow) -> Point:
        point = Point(span=span)
        with self._store.lock:
            changes = window.changes
            for parts in [window.groups.get(group, {})] if group else window.groups.values():
                point.add_parts(parts.values())
        if not group and len(point.whole) > 1:
            point.whole = self._rolled_up(span, window, changes, point.whole)
        return point

    def _rolled_up(self, span: Span, window: StoredWindow, changes: int, values: list[bytes]) -> list[bytes]:
        # With many groups this is slow, so a second view waits for the first one's result.
        with window.rolling_up:
            if (rolled_up := window.rolled_up)[0] != changes:
                rollup = roll_up(self._summary.metrics, values)
                if rollup.without_sketch:
                    return values
                rolled_up = (changes, msgspec.json.encode(rollup.record()))
                self._store.keep_rolled_up(self._asked.summary, span, *rolled_up)
        return [rolled_up[1]]
