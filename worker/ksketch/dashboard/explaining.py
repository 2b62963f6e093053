"""`ksketch explain` for a range of the page, from the same records as its charts."""

import threading
from dataclasses import replace
from typing import Any

from ksketch.dashboard.points import Json, Point, count_live_drafts, fields_of, label_of, roll_up
from ksketch.dashboard.selection import Asked
from ksketch.dashboard.source import Select, Source
from ksketch.dashboard.store import OVERFLOW, group_id
from ksketch.errors import UsageError
from ksketch.explanation import Period, compare, ranges_to_compare
from ksketch.job.window import Span
from ksketch.metrics.display import page_text
from ksketch.subscriber.rollup import Rollup


class Explainer:
    def __init__(self, source: Source) -> None:
        self._source = source
        # It holds every group's sketches for two ranges, so only one runs at a time.
        self._lock = threading.Lock()

    def explain(self, asked: Asked, metric: str | None) -> Json:
        """With a group, only that one is compared."""
        asked = replace(asked, by_group=not asked.group)
        with self._lock:
            gathered, notes = self._source.answer(asked, lambda select: self._gather(select, asked))
            before, during = (Period(span, self._rollups(asked, points)) for span, points in gathered)

            def finer(groups: list[dict[str, Any]]) -> list[Rollup]:
                ids, steps = [group_id(group, False) for group in groups], asked.during(during.span)
                series = self._source.answer(asked, lambda select: select(steps).series_of(ids))
                return [self._rollup(asked, group, point) for group, points in series.items() for point in points]

            found = compare(self._source.job, asked.summary, metric, before, during, finer=finer)
        found.notes += notes
        return _for_page(found.as_dict()) | {"final": bool(during.rollups) and during.is_whole}

    def _gather(self, select: Select, asked: Asked) -> tuple[list[tuple[Span, dict[str, Point]]], list[str]]:
        summary, gathered, notes = self._source.job.summaries[asked.summary], [], []
        for span in ranges_to_compare(summary.window, *self._span(select, asked)):
            selection = select(asked.during(span))
            if asked.group:
                gathered.append((span, selection.totals_of([asked.group])))
            else:
                gathered.append((span, selection.group_totals(tuple(summary.metrics))))
            notes += [] if selection.is_whole else selection.notes
        return gathered, list(dict.fromkeys(notes))

    def _span(self, select: Select, asked: Asked) -> Span:
        """Cut to the time that has windows, so that the time before is no longer than what it is held against."""
        if self._source.job.summaries[asked.summary].window is None:
            raise UsageError("This summary is for all time, so it has no time before. Choose one that has a window.")
        known = select(replace(asked, start=None, end=None, by_group=False, group="")).span or (0, 0)
        start = known[0] if asked.start is None else max(known[0], asked.start)
        end = known[1] if asked.end is None else min(known[1], asked.end)
        if start >= end:
            raise UsageError("The range has no summaries to explain.")
        return start, end

    def _rollups(self, asked: Asked, points: dict[str, Point]) -> list[Rollup]:
        return [self._rollup(asked, group, point) for group, point in points.items() if point.parts]

    def _rollup(self, asked: Asked, group: str, point: Point) -> Rollup:
        rollup = roll_up(self._source.job.summaries[asked.summary].metrics, point.whole, fields_of(group))
        rollup.overflow = group == OVERFLOW
        count_live_drafts(rollup, point)
        return rollup


def _for_page(found: Json) -> Json:
    """Each entry gets its group's id and label. The input's values become text, as JavaScript rounds large integers."""
    for entry in (*found["groups"], *found["mix"], *found["items"], *found["records"]):
        entry["id"] = "" if entry["group"] is None else group_id(entry["group"], entry["overflow"])
        entry["label"] = label_of(entry["id"])
        entry.update({field: page_text(entry[field]) for field in ("item", "value") if field in entry})
    return found
