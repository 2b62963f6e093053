"""Finds the records of one view: the newest windows in the store, and all others in the archive."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import msgspec

from ksketch.dashboard.archive import Archive, Sum
from ksketch.dashboard.store import Part, Store, StoredWindow
from ksketch.dashboard.timeline import MOST_POINTS, Timeline
from ksketch.job import Job
from ksketch.job.output import FOREVER
from ksketch.job.window import Span, Window
from ksketch.subscriber.catalog import Catalog, Loss
from ksketch.subscriber.plan import Level, Piece, Plan, Range, first_ending_after, levels_of
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup
from ksketch.wire.state import NEVER

_decode = decoder(CountsRecord)


@dataclass(frozen=True)
class Asked:
    summary: str
    group: str
    """Empty for all."""
    last: int | None
    """Counts back from the newest window, so old data is in view too."""
    start: int | None
    end: int | None


@dataclass
class Point:
    """Records that cover different events."""

    whole: list[bytes] = field(default_factory=list)
    live: list[Part] = field(default_factory=list)
    """The parts whose live draft is ahead of what `whole` has of them."""
    parts: int = 0
    """How many there are in all. A sum from the archive counts as two, as it may be of many."""
    lacks_sketches: bool = False

    @classmethod
    def of(cls, points: Iterable["Point"]) -> "Point":
        total = cls()
        for point in points:
            total.whole += point.whole
            total.live += point.live
            total.parts += point.parts
            total.lacks_sketches |= point.lacks_sketches
        return total


class Selection:
    def __init__(self, job: Job, store: Store, archive: Archive | None, catalog: Catalog | None, asked: Asked) -> None:
        """With no archive, it has only what the store holds."""
        self._job, self._store, self._archive, self._catalog, self._asked = job, store, archive, catalog, asked
        self.notes: list[str] = []
        self.is_whole = True
        self._summary = summary = job.summaries[asked.summary]
        with store.lock:
            self._windows, self._held_from = dict(store.windows[asked.summary]), store.held_from[asked.summary]
            self._starts = store.seen[asked.summary]
        self._timeline: Timeline | None = None
        self._joined = self._plotted = [Piece(job.summary_topic, None, 0, 1)]
        self._sums: dict[Piece, Sum] = {}
        if summary.window:
            self._plan(summary.window)

    def total(self) -> Point:
        return Point.of(self._points(self._joined).values())

    def series(self) -> list[Point]:
        points = self._points(self._plotted) if self._timeline else {}
        return [points[index] for index in sorted(points)]

    def group_counts(self) -> tuple[Counter[str], bool]:
        """Also whether some were left out."""
        counts: Counter[str] = Counter()
        sums = self._archived(self._joined).values()
        for each in sums:
            counts.update(each.groups)
        with self._store.lock:
            for _, window in self._stored(self._joined):
                for group, parts in window.groups.items():
                    counts[group] += sum(part.count for part in parts.values())
        return counts, any(each.groups_are_cut for each in sums)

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
        if span[0] >= span[1]:
            self._joined = self._plotted = []
        elif window.size % window.hop:
            self._plan_unjoinable(levels[0], span)
        else:
            anchor = (newest_end or 0) if stale else 0
            avoid = list(timeline.too_coarse)
            self._follow(Plan(levels, Range(window, start, end), avoid, anchor), timeline)
            # Twice: for days, and then for their hours.
            for _ in levels[1:] if self._asked.group else ():
                sums = self._archived(self._joined)
                avoid += [(piece.fold, span) for piece, each in sums.items() for span in each.overflowed]
                self._follow(Plan(levels, Range(window, start, end), avoid, anchor), timeline)

    def _follow(self, plan: Plan, timeline: Timeline) -> None:
        self.notes, self.is_whole = list(plan.losses()), plan.is_whole
        if any(piece.fold in dict(timeline.too_coarse) for piece in plan.pieces):
            self.notes.append("Some points are whole hours or days, since nothing finer is kept of them.")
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
        self._joined = self._plotted[-1:]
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

    def _archived(self, pieces: list[Piece]) -> dict[Piece, Sum]:
        older = [piece if piece.fold else replace(piece, end=min(piece.end, self._held_from)) for piece in pieces]
        older = [piece for piece in older if piece.window and piece.start < piece.end]
        if self._archive and (unread := [piece for piece in older if piece not in self._sums]):
            self._sums |= self._archive.sums(self._asked.summary, self._asked.group, unread)
        return {piece: self._sums[piece] for piece in older if piece in self._sums}

    def _stored(self, pieces: list[Piece]) -> list[tuple[Span, StoredWindow]]:
        own = [piece for piece in pieces if not piece.fold and (piece.window is None or piece.end > self._held_from)]
        starts = [piece.start for piece in own]
        windows = self._windows.items() if own else ()
        return [(span, each) for span, each in windows if own[bisect_right(starts, span[0]) - 1].takes(span[0])]

    def _points(self, pieces: list[Piece]) -> dict[int, Point]:
        found = [
            (piece.start, Point([each.record], [], 2, each.lacks_sketches))
            for piece, each in self._archived(pieces).items()
            if each.record
        ]
        found += [(span[0], self._point(span, window)) for span, window in self._stored(pieces)]
        points: dict[int, list[Point]] = {}
        for start, point in found:
            if point.parts:
                points.setdefault(self._timeline.point_of(start) if self._timeline else 0, []).append(point)
        return {index: Point.of(some) for index, some in points.items()}

    def _point(self, span: Span, window: StoredWindow) -> Point:
        name, group = self._asked.summary, self._asked.group
        with self._store.lock:
            changes, rolled_up = window.changes, window.rolled_up
            chosen = [window.groups.get(group, {})] if group else window.groups.values()
            parts = [part for some in chosen for part in some.values()]
        point = Point([part.whole for part in parts if part.whole], [part for part in parts if part.live], len(parts))
        if group or len(point.whole) < 2:
            return point
        if rolled_up[0] != changes:
            rollup = roll_up(self._job, name, point.whole)
            if rollup.without_sketch:
                return point
            rolled_up = (changes, msgspec.json.encode(rollup.record()))
            self._store.keep_rolled_up(name, span, *rolled_up)
        point.whole = [rolled_up[1]]
        return point


def roll_up(job: Job, name: str, values: Iterable[bytes]) -> Rollup:
    rollup = Rollup(job.summaries[name].metrics, {})
    for record in filter(None, map(_decode, values)):
        rollup.add(record)
    return rollup
