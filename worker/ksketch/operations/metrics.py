"""A worker's own Prometheus metrics, read when they are scraped."""

from collections.abc import Iterator
from dataclasses import asdict

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ksketch.kafka.merge_driver import MergeDriver
from ksketch.kafka.sketch_driver import SketchDriver
from ksketch.runner.worker import Worker

_BY_STAGE = [
    (CounterMetricFamily, "commits", "commits", "Transactions committed."),
    (CounterMetricFamily, "failed_commits", "failed_commits", "Transactions aborted, and done again."),
    (CounterMetricFamily, "commit_seconds", "commit_seconds", "Time spent in transactions that committed."),
    (GaugeMetricFamily, "partitions", "partitions", "Partitions owned."),
    (GaugeMetricFamily, "lag", "lag_offsets", "Offsets not yet read in the partitions owned."),
    (GaugeMetricFamily, "restoring", "restoring", "1 while partitions are being taken on."),
    (GaugeMetricFamily, "restore_seconds", "restore_seconds", "How long taking on partitions last took."),
]


class WorkerCollector(Collector):
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def collect(self) -> Iterator[Metric]:
        worker = self._worker
        memory = GaugeMetricFamily("ksketch_sketch_bytes", "Memory held by sketches.", labels=["stage"])
        for kind, attribute, name, about in _BY_STAGE:
            family = kind(f"ksketch_{name}", about, labels=["stage"])
            for driver in worker.drivers:
                family.add_metric([driver.role], getattr(driver.health, attribute))
            yield family
        if worker.sketch:
            memory.add_metric(["sketch"], worker.sketch.stage.memory)
            yield from _ledger(worker.sketch)
        if worker.merge:
            budget = worker.merge.stage.budget
            memory.add_metric(["merge"], budget.memory + budget.hot_bytes)
            yield from _merging(worker.merge)
        yield memory


def _ledger(driver: SketchDriver) -> Iterator[Metric]:
    ledger = asdict(driver.ledger)
    yield CounterMetricFamily("ksketch_records_read", "Input records committed.", ledger.pop("read"))
    yield CounterMetricFamily(
        "ksketch_skipped_offsets", "Offsets deleted before they were read.", ledger.pop("skipped")
    )
    outcomes = CounterMetricFamily("ksketch_records", "Where the records read went.", labels=["outcome"])
    for outcome, count in ledger.items():
        outcomes.add_metric([outcome], count)
    yield outcomes


def _merging(driver: MergeDriver) -> Iterator[Metric]:
    events = driver.events
    summaries = CounterMetricFamily("ksketch_summaries", "Summary records published.", labels=["kind"])
    for kind, event in (("on_time", "published"), ("late", "late"), ("closed_early", "closed_early")):
        summaries.add_metric([kind], events[event])
    yield summaries
    yield CounterMetricFamily("ksketch_overflowed_partials", "Partials put in an overflow summary.", events["overflow"])
    watermarks = GaugeMetricFamily("ksketch_watermark_seconds", "Event time reached.", labels=["partition"])
    for index, partition in list(driver.stage.partitions.items()):
        if (watermark := partition.checkpoint.watermark) is not None:
            watermarks.add_metric([str(index)], watermark / 1000)
    yield watermarks
