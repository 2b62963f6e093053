"""What the page shows, rolled up as `query` does it."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import msgspec

from ksketch.dashboard.store import OVERFLOW, Store, StoredWindow
from ksketch.errors import KsketchError
from ksketch.job import Job
from ksketch.job.window import Span
from ksketch.subscriber.query import Range, find_summary
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup
from ksketch.wire.summary import Record

_MOST_POINTS, _MOST_GROUPS, _BINS = 120, 100, 40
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
            closed = [span for span, each in windows.items() if each.final]
            # Not from the very newest: one stray record can open a window far ahead.
            newest = (
                min(max(windows)[1], max(closed)[1] + summary.window.size + summary.grace)
                if closed
                else max(windows)[1]
            )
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
        step = -(-len(plotted) // _MOST_POINTS)
        buckets = [plotted[first : first + step] for first in range(0, len(plotted), step)] if summary.window else []
        series = [_point(self._roll_up(name, (part for span in each for part in parts[span]))) for each in buckets]
        histograms = {metric: bins for metric in summary.metrics if (bins := _histogram(total.sketch(metric)))}
        shown = _as_text(total.record(with_sketches=False))
        return {"label": _label(group), "total": shown, "series": series, "histograms": histograms, "notes": notes}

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
    return " · ".join(map(_text, msgspec.json.decode(group).values())) or "Everything"


def _text(value: Any) -> str:
    return value if isinstance(value, str) and value else msgspec.json.encode(value).decode()


def _as_text(record: Record) -> Record:
    """JavaScript would round large integers among the items."""
    for metric in record["metrics"].values():
        if metric["type"] == "sample":
            entries = map(msgspec.json.decode, metric["items"])
            metric["items"] = [entry | {"value": _text(entry["value"])} for entry in entries]
        elif metric["type"] == "heavy_hitters":
            metric["items"] = [entry | {"item": _text(entry["item"])} for entry in metric["items"]]
    return record


def _point(rollup: Rollup) -> Record:
    record = rollup.record(with_sketches=False)
    for metric in record["metrics"].values():
        metric.pop("items", None)
    return {key: record[key] for key in ("window", "count", "final", "metrics")}


def _histogram(sketch: Any) -> dict[str, Any] | None:
    """Positive values that span much get a logarithmic scale. Otherwise the end bins take the outer hundredths."""
    if not hasattr(sketch, "histogram") or not sketch.count:
        return None
    low, high = sketch.min(), sketch.max()
    if logarithmic := low > 0 and high / low > 50:
        edges = [low ** (1 - index / _BINS) * high ** (index / _BINS) for index in range(_BINS + 1)]
    else:
        low, high = sketch.quantiles([0.01, 0.99])
        edges = sorted(low * (1 - index / _BINS) + high * (index / _BINS) for index in range(_BINS + 1))
    bins = zip(pairwise(edges), sketch.histogram(edges[1:-1]), strict=True)
    return {"logarithmic": logarithmic, "bins": [[start, end, round(count)] for (start, end), count in bins]}
