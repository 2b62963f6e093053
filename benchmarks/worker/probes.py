"""Times the way from produce to published summary, with records that each have a group of their own."""

import json
import time
from collections.abc import Callable

from confluent_kafka import Message

from benchmarks.worker.bench import Bench, BenchmarkError
from benchmarks.worker.follower import Follower

PATIENCE = 180


class Probes(Follower):
    def __init__(self, bench: Bench, name: str, topic: str, partitions: int, earlier: int = 0) -> None:
        """`earlier` is how many records each probe's group has already. A summary of only those is passed over."""
        super().__init__(bench, [f"{name}-summaries", f"{name}-live"])
        self._earlier = earlier
        self._topic, self._partitions = topic, partitions
        self._producer = bench.producer(linger_ms=0)
        self._sent: dict[str, float] = {}
        self._seen: dict[str, float] = {}
        self.counts: dict[str, int] = {}

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._producer.flush(PATIENCE)

    def send(self, event_time: int, group: str | None = None) -> str:
        """Successive probes go to successive partitions. Returns the probe's group."""
        group = group or f"probe-{len(self._sent)}"
        record = {"ts": event_time, "endpoint": group, "latency_ms": 1, "user": "probe", "ip": "probe"}
        self._sent[group] = time.monotonic()
        self._producer.produce(self._topic, json.dumps(record), None, len(self._sent) % self._partitions)
        self._producer.poll(0)
        return group

    def wait(self, groups: list[str], check: Callable[[], None]) -> list[float]:
        """Blocks until these probes are published, and returns the seconds that each took."""
        deadline = time.monotonic() + PATIENCE
        while missing := set(groups) - self._seen.keys():
            check()
            if time.monotonic() > deadline:
                raise BenchmarkError(f"{len(missing)} probes were not published in {PATIENCE} s.")
            time.sleep(0.02)
        return [self._seen[group] - self._sent[group] for group in groups]

    def on_record(self, message: Message) -> None:
        group = json.loads(message.key())["group"]["endpoint"]
        if group in self._sent and group not in self._seen:
            self.counts[group] = json.loads(message.value())["count"]
            if self.counts[group] > self._earlier:
                self._seen[group] = time.monotonic()
