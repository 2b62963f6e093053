"""What the page shows, rolled up as `query` does it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from ksketch.dashboard.store import OVERFLOW, Store, StoredWindow
from ksketch.errors import KsketchError
from ksketch.job import Job
from ksketch.job.window import Span
from ksketch.metrics import Metric
from ksketch.metrics.display import page_text
from ksketch.subscriber.query import Range, find_summary
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup

_MOST_POINTS, _MOST_GROUPS = 120, 100
_decode = decoder(CountsRecord)


class Views:
    def __init__(self, job: Job, store: Store) -> None:
        self._job, self._store = job, store

    def groups(self, name: str, search: str) -> dict[str, Any]:
        find_summary(self._job, name)
        counts = self._store.group_counts(name)
        found = [(group, count) for group, count in counts.most_common() if search.lower() in group.lower()]
        listed = [{"id": group, "label": _label(group), "count": count} for group, count in found[:_MOST_GROUPS]]
        return {"total": len(counts), "matching": len(found), "groups": listed}

    def view(self, name: str, group: str, last: int | None, start: int | None, end: int | None) -> dict[str, Any]:
        """`group` is empty for all. `last` counts back from the newest window, so old data is in view too."""
        summary = find_summary(self._job, name)
        with self._store.lock:
            windows = {
                span: each for span, each in self._store.windows[name].items() if not group or group in each.groups
            }
        if summary.window and last and windows:
            newest = _newest_end(windows, summary.window.size + summary.grace)
            start, end = newest - max(last, summary.window.size), None
        spans = sorted(span for span in windows if not summary.window or _within(span, start, end))
        if not spans:
            return {"empty": True, "label": _label(group)}
        notes, parts = [], {span: self._parts(name, windows[span], group) for span in spans}
        try:
            joined = list(filter(Range(summary.window, spans[0][0] if summary.window else None).takes, spans))
        except KsketchError:
            joined = spans[-1:]
            notes.append("These windows cannot be joined without overlap, so the totals are of the newest one.")
        total = self._roll_up(name, (part for span in joined for part in parts[span]))
        if name in self._store.forgotten_through and (start is None or start < self._store.forgotten_through[name]):
            notes.append("Older windows are past the dashboard's memory limit. `ksketch query` reads them all.")
        if total.without_sketch:
            notes.append("Some summaries were published without sketches, so their events are left out of the metrics.")
        elif not total.complete:
            notes.append("The summary, or a metric, was in the job for only part of this range.")
        plotted = spans if len(spans) <= _MOST_POINTS else joined
        step = math.ceil(len(plotted) / _MOST_POINTS)
        buckets = [plotted[first : first + step] for first in range(0, len(plotted), step)] if summary.window else []
        rollups = (self._roll_up(name, (part for span in bucket for part in parts[span])) for bucket in buckets)
        series = [_point(rollup, summary.metrics) for rollup in rollups]
        return {"label": _label(group), **_totals(total, summary.metrics), "series": series, "notes": notes}

    def _parts(self, name: str, window: StoredWindow, group: str) -> list[bytes]:
        with self._store.lock:
            changes = window.changes
            if not group and window.rolled_up[0] == changes:
                return [window.rolled_up[1]]
            chosen = [window.groups[group]] if group else window.groups.values()
            values = [value for parts in chosen for _, value in parts.values()]
        if group or len(values) == 1 or (rollup := self._roll_up(name, values)).without_sketch:
            return values
        window.rolled_up = (changes, msgspec.json.encode(rollup.record()))
        return [window.rolled_up[1]]

    def _roll_up(self, name: str, values: Iterable[bytes]) -> Rollup:
        rollup = Rollup(self._job.summaries[name].metrics, {})
        for record in filter(None, map(_decode, values)):
            rollup.add(record)
        return rollup


def _within(span: Span, start: int | None, end: int | None) -> bool:
    return (start is None or start <= span[0]) and (end is None or span[1] <= end)


def _label(group: str) -> str:
    if group in ("", OVERFLOW):
        return "Overflow" if group else "All groups"
    return " · ".join(map(page_text, msgspec.json.decode(group).values())) or "Everything"


def _newest_end(windows: Mapping[Span, StoredWindow], longest_open: int) -> int:
    """Not far past the last final window: one stray record can open a window far ahead."""
    _, end = max(windows)
    final = [span for span, window in windows.items() if window.final]
    if not final:
        return end
    _, final_end = max(final)
    return min(end, final_end + longest_open)


def _totals(rollup: Rollup, metrics: Mapping[str, Metric]) -> dict[str, Any]:
    record = rollup.record(with_sketches=False)
    cards = {}
    for name, metric in metrics.items():
        entry = record["metrics"][name] = metric.for_page(record["metrics"][name])
        cards[name] = metric.cards(entry, rollup.sketch(name)) if entry["count"] else []
    histograms = {name: card.histogram for name in cards for card in cards[name] if card.histogram}
    return {"total": record, "cards": cards, "histograms": histograms}


def _point(rollup: Rollup, metrics: Mapping[str, Metric]) -> dict[str, Any]:
    record = rollup.record(with_sketches=False)
    answers = {name: metrics[name].answers(entry) for name, entry in record["metrics"].items()}
    for entry in record["metrics"].values():
        entry.pop("items", None)
    return {key: record[key] for key in ("window", "count", "final", "metrics")} | {"answers": answers}
