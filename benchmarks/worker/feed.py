"""Produces a workload at a steady rate."""

import threading
import time
from collections.abc import Iterable
from itertools import chain, cycle, islice

from benchmarks.worker.bench import TIMEOUT, Bench, send
from benchmarks.worker.workload import Workload

_BURSTS_PER_SECOND = 20
_LARGEST_BURST = 1000


class Feed(threading.Thread):
    def __init__(self, bench: Bench, topic: str, workload: Workload, rate: int, made_beforehand: bool = False) -> None:
        """Records that are made beforehand take memory, but no CPU from the worker."""
        super().__init__(daemon=True)
        self.sent, self.seconds, self.stopping = 0, 0.0, False
        self.bursts: list[tuple[int, float]] = []
        """The index of each one's first record, and when it was produced."""
        self._producer, self._topic, self._workload, self._rate = bench.producer(20), topic, workload, rate
        self._partitions = cycle(range(workload.partitions))
        chunks: Iterable[list[bytes]] = workload.chunks()
        if made_beforehand:
            joined = [b"\n".join(values) for values in chunks]
            chunks = (chunk.split(b"\n") for chunk in joined)
        self._values = chain.from_iterable(chunks)

    @property
    def event_time(self) -> int:
        return self._workload.time_of(self.sent)

    def send_at_once(self, count: int) -> None:
        """Before `start`, to give the topic a history."""
        while self.sent < count:
            self._send(list(islice(self._values, min(_LARGEST_BURST, count - self.sent))))
        self._producer.flush(TIMEOUT)

    def run(self) -> None:
        started, first = time.monotonic(), self.sent
        size = min(max(self._rate // _BURSTS_PER_SECOND, 1), _LARGEST_BURST)
        while not self.stopping and (burst := list(islice(self._values, size))):
            time.sleep(max(0, started + (self.sent - first) / self._rate - time.monotonic()))
            self.bursts.append((self.sent, time.monotonic()))
            self._send(burst)
        self._producer.flush(TIMEOUT)
        self.seconds = time.monotonic() - started

    def _send(self, values: list[bytes]) -> None:
        send(self._producer, self._topic, values, self._partitions)
        self.sent += len(values)
