"""Sends the generated traffic to Kafka as it happens."""

import time
from collections.abc import Iterator

import msgspec

from ksketch.demo.traffic import Traffic
from ksketch.job import Job
from ksketch.kafka.sending import send

_TICK_SECONDS = 0.02


class Feeder:
    def __init__(self, job: Job, rate: int, seconds: float | None = None) -> None:
        """`rate` is in requests a second. Without `seconds` it runs until stopped."""
        self.sent = 0
        self.elapsed = 0.0
        self._job, self._rate, self._seconds = job, rate, seconds
        # A plain flag: a signal handler must not take a lock.
        self.stopping = False

    def stop(self) -> None:
        self.stopping = True

    def run(self) -> None:
        """Blocks until the time is up or it is stopped, and the broker has every request."""
        send(self._job, self._payloads())

    def _payloads(self) -> Iterator[bytes]:
        traffic, began = Traffic(time.time()), time.monotonic()
        while not self.stopping:
            now = time.monotonic() - began
            # A machine that was asleep, or cannot keep up, leaves a gap and not a backlog.
            self.elapsed = max(self.elapsed, now - 1)
            if self._seconds is not None and self.elapsed + 0.5 / self._rate >= self._seconds:
                return
            if self.elapsed > now:
                time.sleep(_TICK_SECONDS)
                continue
            yield msgspec.json.encode(traffic.request(self.elapsed))
            self.sent += 1
            self.elapsed += 1 / self._rate
