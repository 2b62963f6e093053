"""How long each record of a feed takes to show in a summary, and each window to be final.

A summary with a count of n shows the first n records of its group and window. So this needs no records of its own.
"""

import time
from collections import defaultdict

import numpy as np
from confluent_kafka import Message

from benchmarks.worker.bench import Bench, read_summary
from benchmarks.worker.feed import Feed
from benchmarks.worker.follower import Follower
from benchmarks.worker.workload import START, WINDOW, Workload


class Delays(Follower):
    def __init__(self, bench: Bench, topics: list[str]) -> None:
        super().__init__(bench, topics)
        self._seen: dict[tuple[int, str], list[tuple[int, float]]] = defaultdict(list)
        self._final_at: dict[int, float] = {}

    def on_record(self, message: Message) -> None:
        summary, now = read_summary(message.value()), time.monotonic()
        self._seen[summary.cell].append((summary.count, now))
        if summary.final:
            self._final_at[summary.cell[0]] = now

    def figures(self, workload: Workload, feed: Feed, windows: range) -> dict[str, float]:
        """In seconds, for these windows of the workload. They must be final."""
        firsts, moments = map(np.array, zip(*feed.bursts, strict=True))

        def produced_at(indices: np.ndarray | int) -> np.ndarray:
            return moments[np.searchsorted(firsts, indices, side="right") - 1]

        first = windows.start * workload.per_window
        cells = workload.cells()[first : windows.stop * workload.per_window]
        delays = []
        for cell in np.unique(cells).tolist():
            indices = first + np.flatnonzero(cells == cell)
            counts, seen_at = map(np.array, zip(*self._seen[workload.cell_name(cell)], strict=True))
            showing = np.searchsorted(np.maximum.accumulate(counts), np.arange(1, len(indices) + 1))
            delays.append(seen_at[showing] - produced_at(indices))
        finals = [
            self._final_at[START + window * WINDOW] - produced_at((window + 1) * workload.per_window)
            for window in windows
        ]
        p50, p99 = np.quantile(np.concatenate(delays), [0.5, 0.99])
        return {"p50": p50, "p99": p99, "final, mean": np.mean(finals), "final, most": max(finals)}
