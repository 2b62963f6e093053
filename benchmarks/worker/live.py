"""Measurements on a running job: latency under load, and the pause when a worker leaves."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from signal import SIGTERM, Signals

import numpy as np

from benchmarks.worker.bench import Bench, require_exact
from benchmarks.worker.feed import Feed
from benchmarks.worker.probes import Probes
from benchmarks.worker.process import Measured
from benchmarks.worker.workload import START, Workload

PROBES_PER_SECOND = 40
BACKGROUND_RATE = 5000
EVERY_ROUTE = 48
"""This many probes reach every input partition and every merge partition."""


def latency(bench: Bench, rate: int, seconds: int) -> dict[str, float]:
    workload = Workload(rate * seconds)
    with _running(bench, workload, rate, workers=1) as (name, (worker,), feed, probes):
        sent = []
        while feed.is_alive():
            sent.append(probes.send(feed.event_time))
            time.sleep(1 / PROBES_PER_SECOND)
        delays = probes.wait(sent, worker.require_running)
        # Behind all of the feed in every partition, so once these are published all of it is.
        probes.wait([probes.send(feed.event_time) for _ in range(EVERY_ROUTE)], worker.require_running)
        worker.signal(SIGTERM)
        worker.wait()
        counts = bench.published_counts(name)
        for cell in [cell for cell in counts if cell[1].startswith("probe-")]:
            del counts[cell]
        require_exact(counts, workload)
        return {
            "asked_per_second": rate,
            "produced_per_second": feed.sent / feed.seconds,
            "probes": len(delays),
            "p50_seconds": float(np.quantile(delays, 0.5)),
            "p99_seconds": float(np.quantile(delays, 0.99, method="higher")),
        }


def resume(bench: Bench, how: Signals) -> dict[str, float]:
    """One of two workers gets the signal. How long until new records of every partition are published?"""
    workload = Workload(BACKGROUND_RATE * 60)
    with _running(bench, workload, BACKGROUND_RATE, workers=2) as (_, (leaver, stayer), feed, probes):
        probes.wait([probes.send(feed.event_time) for _ in range(EVERY_ROUTE)], stayer.require_running)
        signalled = time.monotonic()
        leaver.signal(how)
        probes.wait([probes.send(feed.event_time) for _ in range(EVERY_ROUTE)], stayer.require_running)
        return {"seconds": time.monotonic() - signalled}


@contextmanager
def _running(
    bench: Bench, workload: Workload, rate: int, workers: int
) -> Iterator[tuple[str, list[Measured], Feed, Probes]]:
    with ExitStack() as stack:
        name = stack.enter_context(bench.fresh_name())
        topic = f"{name}-input"
        bench.create(topic, workload.partitions)
        feed = Feed(bench, topic, workload, rate, made_beforehand=True)
        command = bench.ksketch_run(name, topic)
        processes = [stack.enter_context(Measured(command, bench.scratch)) for _ in range(workers)]
        for group in (name, f"{name}-merge"):
            bench.wait_until_shared(group, [each.require_running for each in processes])
        probes = stack.enter_context(Probes(bench, name, topic, workload.partitions))
        probes.wait([probes.send(START) for _ in range(EVERY_ROUTE)], processes[0].require_running)
        feed.start()
        try:
            yield name, processes, feed, probes
        finally:
            feed.stopping = True
            feed.join()
