"""Waits out a broker that is down or busy."""

import logging
import math
import threading
from collections.abc import Callable
from typing import TypeVar

from confluent_kafka import KafkaException

from ksketch.kafka.clock import Clock
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import StoppedError, raise_if_denied

T = TypeVar("T")
_LOG_EVERY = 15.0
_FAILURES_TO_STALL = 5
_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.1, 15.0
_FORGET_FAILURES_AFTER = 60.0

log = logging.getLogger("ksketch.kafka")


class Retry:
    """Repeats calls until they work or `stopping` is set, and says so now and then."""

    def __init__(self, connection: Connection, clock: Clock | None = None) -> None:
        self.stopping = threading.Event()
        self.waiting_at = 0.0
        self._connection, self._clock = connection, clock or connection.clock
        self._logged_at = -math.inf
        self.input_is_held = False
        """Whether records wait for a service that decoding needs."""
        self._failures, self._first_failed_at, self._last_failed_at = 0, 0.0, -math.inf

    @property
    def is_stalled(self) -> bool:
        """Whether the stage is getting nowhere. Safe from any thread."""
        return self.input_is_held or self._failures_in_a_row() >= _FAILURES_TO_STALL

    @property
    def failing_for(self) -> float:
        """Seconds since the first of the failures in a row."""
        return self._clock.monotonic() - self._first_failed_at if self._failures_in_a_row() else 0.0

    def on_commit(self) -> None:
        self._failures = 0

    def back_off(self, at_least: float) -> None:
        """After a failed commit or a restart. A rebalance causes a few in a row, so only later ones wait longer."""
        self._failures = self._failures_in_a_row() + 1
        self.waiting_at = self._last_failed_at = self._clock.monotonic()
        if self._failures == 1:
            self._first_failed_at = self._last_failed_at
        doublings = min(self._failures - _FAILURES_TO_STALL, 10)
        seconds = min(_FIRST_BACKOFF * 2**doublings, _LONGEST_BACKOFF)
        self._clock.sleep(max(at_least, seconds), unless=self.stopping)

    def _failures_in_a_row(self) -> int:
        """An idle stage has no commit with which to show that it has recovered."""
        return self._failures if self._clock.monotonic() - self._last_failed_at < _FORGET_FAILURES_AFTER else 0

    def until_done(self, doing: str, call: Callable[[], T]) -> T:
        while True:
            try:
                return call()
            except KafkaException as error:
                raise_if_denied(self._connection, error.args[0])
                self.report(doing, error.args[0].str())
            self.pause()

    def pause(self, seconds: float = 0.2) -> None:
        self._clock.sleep(seconds, unless=self.stopping)
        if self.stopping.is_set():
            raise StoppedError

    def report(self, doing: str, problem: str) -> None:
        self.waiting_at = now = self._clock.monotonic()
        if now - self._logged_at >= _LOG_EVERY:
            self._logged_at = now
            log.warning("Waiting to %s: %s", doing, self._connection.redact(problem))
