"""Waits out a broker that is down or busy."""

import logging
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from confluent_kafka import KafkaException

from ksketch.job import Job
from ksketch.kafka.clients import redact
from ksketch.kafka.failures import StoppedError, raise_if_denied

T = TypeVar("T")
_LOG_EVERY = 15.0

log = logging.getLogger("ksketch.kafka")


class Patience:
    """Repeats calls until they work or the worker stops, and says so now and then."""

    def __init__(self, job: Job, stopping: threading.Event) -> None:
        self.stopping = stopping
        self.waiting_at = 0.0
        self._job = job
        self._logged_at = -_LOG_EVERY

    def retry(self, doing: str, call: Callable[[], T]) -> T:
        while True:
            try:
                return call()
            except KafkaException as error:
                raise_if_denied(self._job, error.args[0])
                self.report(doing, error.args[0].str())
            self.pause()

    def pause(self, seconds: float = 0.2) -> None:
        if self.stopping.wait(seconds):
            raise StoppedError

    def report(self, doing: str, problem: str) -> None:
        self.waiting_at = time.monotonic()
        if time.monotonic() - self._logged_at >= _LOG_EVERY:
            self._logged_at = time.monotonic()
            log.warning("Waiting to %s: %s", doing, redact(self._job, problem))
