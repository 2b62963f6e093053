"""What the page shows, rolled up as `query` does it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from ksketch.dashboard.archive import Archive
from ksketch.dashboard.selection import Asked, Point, Selection, roll_up
from ksketch.dashboard.store import OVERFLOW, Store
from ksketch.job import Job
from ksketch.metrics.display import page_text
from ksketch.subscriber.catalog import Catalog
from ksketch.subscriber.feed import as_dict
from ksketch.subscriber.query import find_summary
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup, partial_metrics
from ksketch.wire.summary import SummaryDict

_MOST_GROUPS = 100
_decode = decoder(CountsRecord)

Json = dict[str, Any]


@dataclass
class _Figures:
    record: SummaryDict
    rollup: Rollup
    in_live_drafts: int
    """Events that the roll-up counts, but has no sketches of yet."""
    only_counted: int = 0
    """Events that are in the record's count, but in none of its metrics yet."""


class Views:
    def __init__(self, job: Job, store: Store, archive: Archive | None = None) -> None:
        self._job, self._store, self._archive = job, store, archive

    def groups(
        self, name: str, search: str, last: int | None = None, start: int | None = None, end: int | None = None
    ) -> Json:
        def answer(selection: Selection) -> Json:
            counts, are_cut = selection.group_counts()
            found = [(group, count) for group, count in counts.most_common() if search.lower() in group.lower()]
            listed = [{"id": group, "label": _label(group), "count": count} for group, count in found[:_MOST_GROUPS]]
            listing = {"total": len(counts), "matching": len(found), "groups": listed}
            return listing | {"partial": True} if are_cut else listing

        return self._answer(Asked(name, "", last, start, end), answer)

    def view(self, name: str, group: str, last: int | None, start: int | None, end: int | None) -> Json:
        """`group` is empty for all. `last` counts back from the newest window, so old data is in view too."""

        def answer(selection: Selection) -> Json:
            total = selection.total()
            if not total.parts:
                return {"empty": True, "label": _label(group)} | (
                    {} if selection.is_whole else {"notes": selection.notes}
                )
            figures = self._figures(name, total)
            figures.record["complete"] &= selection.is_whole
            series = [self._series_point(name, point) for point in selection.series()]
            notes = selection.notes + _notes(total, figures)
            view = {"label": _label(group), **self._totals(name, figures), "series": series, "notes": notes}
            return view | {"only_counted": figures.only_counted if figures.record["metrics"] else 0}

        return self._answer(Asked(name, group, last, start, end), answer)

    def _answer(self, asked: Asked, answer: Callable[[Selection], Json]) -> Json:
        def with_catalog(catalog: Catalog | None) -> Json:
            return answer(Selection(self._job, self._store, self._archive, catalog, asked))

        windowed = find_summary(self._job, asked.summary).window is not None
        return self._archive.answer(with_catalog) if self._archive and windowed else with_catalog(None)

    def _figures(self, name: str, point: Point) -> _Figures:
        """Live drafts have no sketches. So one stands for a point of one part, and otherwise only adds to the count."""
        rollup, only_counted = roll_up(self._job, name, point.whole), 0
        lacking, complete = rollup.without_sketch, rollup.complete
        for part in point.live:
            if draft := _decode(part.live):
                draft.count, draft.metrics = max(0, part.count - part.whole_count), {}
                rollup.add(draft)
                only_counted += draft.count
        record = rollup.record(with_sketches=False)
        rollup.without_sketch, rollup.complete = lacking, complete
        if point.parts == 1 and point.live and (live := as_dict(point.live[0].live)):
            for label, entry in record["metrics"].items():
                if (newer := live["metrics"].get(label)) and newer["type"] == entry["type"]:
                    # A live draft has no sampled records either.
                    kept = {"items": entry["items"]} if newer.get("items") == [] else {}
                    record["metrics"][label] = newer | kept
            return _Figures(record | {"complete": live["complete"]}, rollup, only_counted)
        return _Figures(record, rollup, only_counted, only_counted)

    def _totals(self, name: str, figures: _Figures) -> Json:
        record, cards = figures.record, {}
        for label, metric in self._job.summaries[name].metrics.items():
            entry = record["metrics"][label] = metric.for_page(record["metrics"][label])
            cards[label] = metric.cards(entry, figures.rollup.sketch(label)) if entry["count"] else []
        histograms = {label: card.histogram for label in cards for card in cards[label] if card.histogram}
        return {"total": record, "cards": cards, "histograms": histograms}

    def _series_point(self, name: str, point: Point) -> Json:
        figures, metrics = self._figures(name, point), self._job.summaries[name].metrics
        record = figures.record
        # A sum or a distinct count of nothing is 0, which is no answer for events that are only counted.
        unknown = 0 < figures.only_counted == record["count"]
        answers = {label: [] if unknown else metrics[label].answers(each) for label, each in record["metrics"].items()}
        for entry in record["metrics"].values():
            entry.pop("items", None)
        return {key: record[key] for key in ("window", "count", "final", "metrics")} | {"answers": answers}


def _notes(total: Point, figures: _Figures) -> list[str]:
    if total.lacks_sketches or figures.rollup.without_sketch:
        return ["Some summaries were published without sketches, so their events are left out of the metrics."]
    if partial := partial_metrics([figures.rollup], figures.in_live_drafts):
        return partial
    return [] if figures.rollup.complete else ["The summary, or a metric, was in the job for only part of this range."]


def _label(group: str) -> str:
    if group in ("", OVERFLOW):
        return "Overflow" if group else "All groups"
    return " · ".join(map(page_text, msgspec.json.decode(group).values())) or "Everything"
