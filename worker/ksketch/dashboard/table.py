"""A page of the table of groups.

Only what it is sorted by is worked out for every group: the counts, which need no sketch, or one metric. All other
figures are worked out for the rows of the page alone.
"""

import threading
from collections import Counter
from dataclasses import dataclass, field

import msgspec

from ksketch.dashboard.cache import FigureCache
from ksketch.dashboard.changes import Change, change_in_count, relative_change
from ksketch.dashboard.figures import COUNT, Column, Figure, columns_of
from ksketch.dashboard.points import Json, Point, fields_of, label_of
from ksketch.dashboard.selection import Asked
from ksketch.dashboard.source import Select, Source, span_as_json
from ksketch.dashboard.store import OVERFLOW
from ksketch.metrics.display import page_text


@dataclass(frozen=True)
class Listing:
    sort: Column
    by_change: bool
    descending: bool
    search: str
    offset: int
    limit: int
    trend: Column | None
    """The figure of the sparklines."""
    brief: bool
    """Whether to give only what the sorting has already worked out."""


@dataclass
class _Period:
    """What was gathered of the range. If it is compared, the time before and the range's closed windows follow it."""

    counts: Counter[str] = field(default_factory=Counter)
    points: dict[str, Point] = field(default_factory=dict)


class GroupTable:
    def __init__(self, source: Source, cache: FigureCache) -> None:
        self._source, self._cache = source, cache
        self._sorting = threading.Lock()

    def page(self, asked: Asked, listing: Listing) -> Json:
        about, periods = self._source.answer(asked, lambda select: self._gather_all(select, asked, listing))
        # A group that has fallen silent has a row too.
        groups = list(dict.fromkeys(group for period in periods for group in period.counts))
        wanted = listing.search.casefold()
        matching = [group for group in groups if wanted in label_of(group).casefold()] if wanted else groups
        labels: tuple[str, ...] = (listing.sort.metric,) if listing.sort.metric else ()
        shown = self._sorted(asked.summary, labels, matching, periods, listing)[listing.offset :][: listing.limit]
        trends: dict[str, list[Point]] = {}
        if shown and not listing.brief:
            columns = columns_of(self._source.job.summaries[asked.summary])
            labels = tuple(dict.fromkeys(column.metric for column in columns if column.metric))
            periods, trends = self._source.answer(asked, lambda select: self._gather(select, asked, listing, shown))
            # Records may have come meanwhile, and the page must be in the order of the figures that it shows.
            shown = self._sorted(asked.summary, labels, shown, periods, listing)
        rows = [self._row(asked.summary, labels, group, periods) for group in shown]
        if listing.trend and trends:
            for row in rows:
                row["trend"] = self._trend(asked.summary, listing.trend, trends[row["id"]])
        return about | {"total": len(groups), "matching": len(matching), "offset": listing.offset, "rows": rows}

    def _gather_all(self, select: Select, asked: Asked, listing: Listing) -> tuple[Json, list[_Period]]:
        whole = select(asked)
        compared, periods, is_cut = self._source.compare(select, asked, whole), [], False
        for selection in [whole, compared.before, compared.during] if compared else [whole]:
            counts, cut = selection.group_counts()
            periods.append(_Period(counts))
            is_cut |= cut
            if listing.sort.metric and (selection is whole or listing.by_change):
                periods[-1].points = selection.group_totals((listing.sort.metric,))
        about = {"range": span_as_json(whole.span), "compared": compared and compared.as_json(), "partial": is_cut}
        return about, periods

    def _gather(
        self, select: Select, asked: Asked, listing: Listing, groups: list[str]
    ) -> tuple[list[_Period], dict[str, list[Point]]]:
        whole = select(asked)
        compared = self._source.compare(select, asked, whole)
        selections = [whole, compared.before, compared.during] if compared else [whole]
        periods = [_Period(points=selection.totals_of(groups)) for selection in selections]
        return periods, whole.series_of(groups) if listing.trend else {}

    def _figures(self, name: str, labels: tuple[str, ...], group: str, period: _Period) -> dict[str, Figure]:
        if group in period.points:
            return self._cache.figures(name, labels, period.points[group]).by_key
        return {COUNT: Figure(period.counts.get(group, 0))}

    def _sorted(
        self, name: str, labels: tuple[str, ...], groups: list[str], periods: list[_Period], listing: Listing
    ) -> list[str]:
        """Groups without the figure come last. Of equals, the largest comes first."""
        key, sign = listing.sort.key, -1 if listing.descending else 1

        def place(group: str) -> tuple[bool, float, float, str]:
            figures = self._figures(name, labels, group, periods[0])
            value = figures[key].value if key in figures else None
            if listing.by_change:
                pair = [self._figures(name, labels, group, period).get(key) for period in periods[1:]]
                value = relative_change(*pair) if pair else None
            return value is None, sign * (value or 0), -(figures[COUNT].value or 0), group

        if len(groups) <= listing.limit or not labels:
            return sorted(groups, key=place)
        # A second request waits for the figures of the first, rather than work them out beside it.
        with self._sorting:
            return sorted(groups, key=place)

    def _row(self, name: str, labels: tuple[str, ...], group: str, periods: list[_Period]) -> Json:
        figures: Json = msgspec.to_builtins(self._figures(name, labels, group, periods[0]))
        changes = self._changes(name, labels, group, *periods[1:]) if periods[1:] else {}
        for key in changes.keys() & figures.keys():
            figures[key]["change"] = changes[key]
        fields = {field: page_text(value) for field, value in fields_of(group).items()}
        row = {"id": group, "label": label_of(group), "fields": fields, "overflow": group == OVERFLOW}
        return row | {"figures": figures}

    def _changes(
        self, name: str, labels: tuple[str, ...], group: str, before: _Period, during: _Period
    ) -> dict[str, Change]:
        was, now = (period.points.get(group, Point()) for period in (before, during))
        if was.parts and now.parts:
            return self._cache.changes(name, labels, was, now)
        return {COUNT: change_in_count(*(self._figures(name, (), group, each)[COUNT] for each in (before, during)))}

    def _trend(self, name: str, column: Column, points: list[Point]) -> list[tuple[int, int, float]]:
        """The start, the end and the value of each point that is closed."""
        trend = []
        for point in points:
            figures = self._cache.figures(name, (column.metric,) if column.metric else (), point)
            figure = figures.by_key.get(column.key)
            if point.span and figures.final and figure and figure.value is not None:
                trend.append((*point.span, figure.value))
        return trend
