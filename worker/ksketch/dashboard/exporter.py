"""The latest summaries as Prometheus metrics."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ksketch.dashboard.store import Part, Store
from ksketch.job import Job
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
_decode = decoder(SummaryRecord)


class SummaryCollector(Collector):
    """Each summary's latest final window. The largest groups come first, and summaries take turns."""

    def __init__(self, job: Job, store: Store, most_series: int) -> None:
        self._job, self._store, self._most_series = job, store, most_series

    def collect(self) -> Iterator[Metric]:
        of_types = [gauge for kind in METRIC_TYPES.values() if (gauge := kind.gauge())]
        families = {
            gauge: GaugeMetricFamily(f"ksketch_summary_{gauge.name}", gauge.help)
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
        families[_LEFT_OUT].add_metric([], len(groups) - exported)
        yield from families.values()

    def _latest(self, name: str) -> list[tuple[str, list[bytes]]]:
        with self._store.lock:
            windows = self._store.windows[name]
            span = max((span for span, window in windows.items() if window.final or span == ALL_TIME), default=None)
            groups = [] if span is None else [(g, list(parts.values())) for g, parts in windows[span].groups.items()]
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
        # The whole group is one label, as JSON: field names need not be valid label names, and "1" is not 1.
        common = {"ksketch_job": self._job.name, "summary": record.summary, "group": group}
        yield _COUNT, common, sum(part.count for part in parts)
        yield _WINDOW_END, common, record.window and record.window.end.timestamp()
        for name, report in record.metrics.items():
            kind = METRIC_TYPES[report.type]
            if gauge := kind.gauge():
                for labels, value in kind.gauge_values(as_entry(report)):
                    yield gauge, common | {"metric": name} | labels, value


def _values(parts: list[Part]) -> list[bytes]:
    """Live drafts have no sketches, so one serves only where there is nothing to add up."""
    values = [parts[0].live or parts[0].whole] if len(parts) == 1 else [part.whole for part in parts]
    return list(filter(None, values))
