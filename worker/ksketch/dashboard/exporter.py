"""The latest summaries as Prometheus metrics."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ksketch.core.label_names import group_labels, label_names
from ksketch.dashboard.store import Part, Store, StoredWindow
from ksketch.job import Job, Summary
from ksketch.job.window import ALL_TIME
from ksketch.metrics import METRIC_TYPES
from ksketch.metrics.display import Gauge
from ksketch.metrics.report import as_entry
from ksketch.subscriber.records import SummaryRecord, decoder
from ksketch.subscriber.rollup import combine

Series = tuple[Gauge, dict[str, str], Any]
_COUNT = Gauge("count", "Events in the group's latest final window, or in all time.")
_WINDOW_END = Gauge("window_end_seconds", "The end of that window.")
_LEFT_OUT = Gauge("groups_left_out", "Groups that are not exported, being past the cap on series.")
# Prometheus keeps these endings for histograms, summaries and counters.
_ENDINGS = {"count": "events", "sum": "sum_value", "bucket": "bucket_value", "total": "total_value"}
_decode = decoder(SummaryRecord)


class Exporter:
    """Both forms are always served. `output.group_labels` says which one /metrics has."""

    def __init__(self, job: Job, store: Store, most_series: int) -> None:
        forms = {"/metrics": None, "/metrics/v1": False, "/metrics/v2": True}
        self.routes = {path: SummaryCollector(job, store, most_series, labelled) for path, labelled in forms.items()}

    def text(self, path: str) -> bytes:
        return generate_latest(self.routes[path])


class SummaryCollector(Collector):
    """Each summary's latest final window. The largest groups come first, and summaries take turns."""

    def __init__(self, job: Job, store: Store, most_series: int, labelled: bool | None = None) -> None:
        """With `labelled`, each group field is a label. Otherwise the whole group is one, as JSON."""
        self._job, self._store, self._most_series = job, store, most_series
        self._labelled = job.output.group_labels if labelled is None else labelled
        self._label_names = {name: _label_names(summary) for name, summary in job.summaries.items()}

    def collect(self) -> Iterator[Metric]:
        of_types = [gauge for kind in METRIC_TYPES.values() if (gauge := kind.gauge())]
        families = {
            gauge: GaugeMetricFamily(self._name_of(gauge), gauge.help)
            for gauge in (_COUNT, _WINDOW_END, *of_types, _LEFT_OUT)
        }
        turns = zip_longest(*map(self._latest, self._job.summaries))
        groups = [each for turn in turns for each in turn if each]
        room, exported = self._most_series, 0
        for group, values in groups:
            series = [
                (gauge, labels, value) for gauge, labels, value in self._series(group, values) if value is not None
            ]
            room -= len(series)
            if room < 0:
                break
            exported += 1
            for gauge, labels, value in series:
                families[gauge].add_sample(families[gauge].name, labels, value)
        of_job = {"ksketch_job": self._job.name} if self._labelled else {}
        families[_LEFT_OUT].add_sample(families[_LEFT_OUT].name, of_job, len(groups) - exported)
        yield from families.values()

    def _name_of(self, gauge: Gauge) -> str:
        if not self._labelled:
            return f"ksketch_summary_{gauge.name}"
        if gauge is _LEFT_OUT:
            return f"ksketch_{gauge.name}"
        *words, last = gauge.name.split("_")
        return "_".join(["ksketch_group", *words, _ENDINGS.get(last, last)])

    def _latest(self, name: str) -> list[tuple[str, list[bytes]]]:
        with self._store.lock:
            windows = self._store.windows[name]
            spans = sorted(span for span, window in windows.items() if window.final or span == ALL_TIME)
            # Merge partitions close a window one by one. Meanwhile its groups would be missing, or short.
            if self._labelled and len(spans) > 1 and _has_drafts(windows[spans[-1]]):
                spans.pop()
            groups = [(g, list(parts.values())) for span in spans[-1:] for g, parts in windows[span].groups.items()]
        groups.sort(key=lambda entry: -sum(part.count for part in entry[1]))
        return [(group, _values(parts)) for group, parts in groups]

    def _series(self, group: str, values: list[bytes]) -> Iterator[Series]:
        if not (parts := list(filter(None, map(_decode, values)))):
            return
        for part in parts:
            # A type that this version does not know has no gauge, and must not cost the others theirs.
            part.metrics = {name: report for name, report in part.metrics.items() if report.type in METRIC_TYPES}
        mergeable = len(parts) > 1 and all(m.sketch_bytes for part in parts for m in part.metrics.values())
        record = combine(parts) if mergeable else min(parts, key=lambda part: part.part)
        common = {"ksketch_job": self._job.name, "summary": record.summary}
        if not self._labelled:
            common["group"] = group
        elif record.overflow or record.group.keys() == self._label_names[record.summary].keys():
            common |= group_labels(record.group, record.overflow, self._label_names[record.summary])
        else:
            # It is from before an edit of `group_by`, so the labels could not tell it from others.
            return
        yield _COUNT, common, sum(part.count for part in parts)
        yield _WINDOW_END, common, record.window and record.window.end.timestamp()
        for name, report in record.metrics.items():
            kind = METRIC_TYPES[report.type]
            if gauge := kind.gauge():
                for labels, value in kind.gauge_values(as_entry(report)):
                    yield gauge, common | {"metric": name} | labels, value


def _label_names(summary: Summary) -> dict[str, str]:
    """A type of metric may have labels of its own, which no field may take."""
    entries = [(each, each.entry(each.new_sketch(), 0, 0, 0, 0)) for each in summary.metrics.values()]
    taken = {name for metric, entry in entries for labels, _ in metric.gauge_values(entry) for name in labels}
    return label_names(summary.group_by, taken)


def _has_drafts(window: StoredWindow) -> bool:
    return not all(part.final for parts in window.groups.values() for part in parts.values())


def _values(parts: list[Part]) -> list[bytes]:
    """Live drafts have no sketches, so one serves only where there is nothing to add up."""
    values = [parts[0].live or parts[0].whole] if len(parts) == 1 else [part.whole for part in parts]
    return list(filter(None, values))
