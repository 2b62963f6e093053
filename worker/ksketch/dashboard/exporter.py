"""The latest summaries as Prometheus metrics."""

from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

import msgspec
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ksketch.dashboard.store import Store
from ksketch.job import Job
from ksketch.job.window import ALL_TIME
from ksketch.subscriber.records import SummaryRecord, decoder
from ksketch.subscriber.rollup import combine

Sample = tuple[str, dict[str, str], Any]
_ABOUT = {
    "count": "Events in the group's latest final window, or in all time.",
    "window_end_seconds": "The end of that window.",
    "quantile": "A quantile, or one of its bounds.",
    "distinct": "A distinct count, or one of its bounds.",
    "stat": "A sum, mean, standard deviation, minimum or maximum.",
    "top_count": "The count of the most frequent item.",
    "groups_left_out": "Groups that are not exported, being past the cap on series.",
}
_decode = decoder(SummaryRecord)


class SummaryCollector(Collector):
    """Each summary's latest final window. The largest groups come first, and summaries take turns."""

    def __init__(self, job: Job, store: Store, most_series: int) -> None:
        self._job, self._store, self._most_series = job, store, most_series

    def collect(self) -> Iterator[Metric]:
        families = {name: GaugeMetricFamily(f"ksketch_summary_{name}", about) for name, about in _ABOUT.items()}
        turns = zip_longest(*map(self._latest, self._job.summaries))
        groups, series, exported = [each for turn in turns for each in turn if each], 0, 0
        for group, values in groups:
            samples = [sample for sample in self._samples(group, values) if sample[2] is not None]
            if (series := series + len(samples)) > self._most_series:
                break
            exported += 1
            for name, labels, value in samples:
                families[name].add_sample(families[name].name, labels, value)
        families["groups_left_out"].add_metric([], len(groups) - exported)
        yield from families.values()

    def _latest(self, name: str) -> list[tuple[str, list[bytes]]]:
        with self._store.lock:
            windows = self._store.windows[name]
            span = max((span for span, window in windows.items() if window.final or span == ALL_TIME), default=None)
            groups = [] if span is None else [(g, list(parts.values())) for g, parts in windows[span].groups.items()]
        groups.sort(key=lambda entry: -sum(count for count, _ in entry[1]))
        return [(group, [value for _, value in parts]) for group, parts in groups]

    def _samples(self, group: str, values: list[bytes]) -> Iterator[Sample]:
        if not (parts := list(filter(None, map(_decode, values)))):
            return
        mergeable = len(parts) > 1 and all(m.sketch_bytes for part in parts for m in part.metrics.values())
        record = combine(parts) if mergeable else min(parts, key=lambda part: part.part)
        # The whole group is one label, as JSON: field names need not be valid label names, and "1" is not 1.
        common = {"ksketch_job": self._job.name, "summary": record.summary, "group": group}
        yield "count", common, sum(part.count for part in parts)
        yield "window_end_seconds", common, record.window and record.window.end.timestamp()
        for name, metric in record.metrics.items():
            labels = common | {"metric": name}
            for label, answer in metric.quantiles.items():
                for bound, value in zip(("estimate", "lower", "upper"), msgspec.structs.astuple(answer), strict=True):
                    yield "quantile", labels | {"percentile": label, "bound": bound}, value
            for bound in ("estimate", "lower", "upper"):
                yield "distinct", labels | {"bound": bound}, getattr(metric, bound)
            for stat in ("sum", "mean", "stddev", "min", "max") if metric.type == "stats" else ():
                yield "stat", labels | {"stat": stat}, getattr(metric, stat)
            for item in islice(metric.items, metric.type == "heavy_hitters"):
                yield "top_count", labels, item["estimate"]
