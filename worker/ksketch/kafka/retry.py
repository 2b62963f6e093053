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

log = logging.getLogger("ksketch.kafka")


class Retry:
    """Repeats calls until they work or `stopping` is set, and says so now and then."""

    def __init__(self, connection: Connection, clock: Clock | None = None) -> None:
        self.stopping = threading.Event()
        self.waiting_at = 0.0
        self._connection, self._clock = connection, clock or connection.clock
        self._logged_at = -math.inf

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
