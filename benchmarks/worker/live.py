"""Measurements on a running job: latency under load, and the pause when a worker leaves."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import cycle
from signal import SIGTERM, Signals

import numpy as np
from confluent_kafka import ConsumerGroupState

from benchmarks.worker.bench import Bench, BenchmarkError, require_exact, send
from benchmarks.worker.contenders import written_bytes
from benchmarks.worker.probes import PATIENCE, Probes
from benchmarks.worker.process import Measured
from benchmarks.worker.workload import START, Workload

PROBES_PER_SECOND = 40
BURST = 1000
BACKGROUND_RATE = 5000
EVERY_ROUTE = 48
"""This many probes reach every input partition and every merge partition."""


class Feed(threading.Thread):
    """Produces a workload at a steady rate."""

    def __init__(self, bench: Bench, topic: str, workload: Workload, rate: int) -> None:
        super().__init__(daemon=True)
        self.sent, self.seconds, self.stopping = 0, 0.0, False
        self._producer, self._topic, self._workload, self._rate = bench.producer(20), topic, workload, rate
        # Made beforehand, so that making them takes no CPU from the worker.
        self._chunks = [b"\n".join(values) for values in workload.chunks()]

    @property
    def event_time(self) -> int:
        return self._workload.time_of(self.sent)

    def run(self) -> None:
        started, partitions = time.monotonic(), cycle(range(self._workload.partitions))
        for chunk in self._chunks:
            values = chunk.split(b"\n")
            for first in range(0, len(values), BURST):
                if self.stopping:
                    break
                time.sleep(max(0, started + self.sent / self._rate - time.monotonic()))
                send(self._producer, self._topic, burst := values[first : first + BURST], partitions)
                self.sent += len(burst)
        self._producer.flush(PATIENCE)
        self.seconds = time.monotonic() - started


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
            "written_percent_of_input": 100 * written_bytes(bench, name) / workload.bytes,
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
        feed = Feed(bench, topic, workload, rate)
        command = bench.ksketch_run(name, topic)
        processes = [stack.enter_context(Measured(command, bench.scratch)) for _ in range(workers)]
        for group in (name, f"{name}-merge"):
            _wait_until_shared(bench, group, processes)
        probes = stack.enter_context(Probes(bench, name, topic, workload.partitions))
        probes.wait([probes.send(START) for _ in range(EVERY_ROUTE)], processes[0].require_running)
        feed.start()
        try:
            yield name, processes, feed, probes
        finally:
            feed.stopping = True
            feed.join()


def _wait_until_shared(bench: Bench, group: str, workers: list[Measured]) -> None:
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        for worker in workers:
            worker.require_running()
        answer = bench.admin.describe_consumer_groups([group])[group]
        if answer.exception() is None and answer.result().state == ConsumerGroupState.STABLE:
            busy = [member for member in answer.result().members if member.assignment.topic_partitions]
            if len(busy) == len(workers):
                return
        time.sleep(0.2)
    raise BenchmarkError(f"The workers did not all join {group}.")
