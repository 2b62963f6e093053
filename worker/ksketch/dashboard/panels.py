"""The job's status, dead letters and alerts. Each is read from Kafka in the background, and only while it is wanted."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from ksketch.alerts import read_alerts
from ksketch.core.values import iso_time
from ksketch.dashboard.points import Json
from ksketch.dashboard.store import group_id
from ksketch.errors import AccessError, KsketchError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained
from ksketch.operations.status import read_status
from ksketch.recovery.dead_letters import list_dead_letters

_NEWEST_LETTERS = 2000
_SECONDS_AFTER_A_DENIAL = 60
_STALE_SECONDS = 120
_UNREAD: Json = {"read_at": None, "data": None, "problem": None, "denied": False}

log = logging.getLogger("ksketch")


class Panel:
    def __init__(self, job: Job, read: Callable[[], Any], seconds: float) -> None:
        """It reads at most once in so many `seconds`."""
        self._job, self._read, self._seconds = job, read, seconds
        self._latest, self._read_at, self._is_reading = _UNREAD, -float("inf"), False
        self._lock = threading.Lock()

    def latest(self) -> Json:
        """It never waits. What was read before a long pause is not given, as it would pass for the present."""
        with self._lock:
            age = time.monotonic() - self._read_at
            if not self._is_reading and age > (_SECONDS_AFTER_A_DENIAL if self._latest["denied"] else self._seconds):
                self._is_reading = True
                threading.Thread(target=self._refresh, daemon=True).start()
            return _UNREAD if age > _STALE_SECONDS else self._latest

    def _refresh(self) -> None:
        try:
            with explained(Connection.of(self._job)):
                found = {"data": self._read()}
        except KsketchError as error:
            found = {"problem": str(error), "denied": isinstance(error, AccessError)}
        except Exception:
            log.exception("A panel of the dashboard failed")
            found = {"problem": "It could not be read. The log of `ksketch ui` says why."}
        with self._lock:
            self._latest = _UNREAD | found | {"read_at": iso_time(time.time_ns() // 1_000_000)}
            self._read_at, self._is_reading = time.monotonic(), False


class Panels:
    def __init__(self, job: Job, health: Callable[[], Json] | None = None) -> None:
        """`health` replaces `status`."""
        self.status = Panel(job, health or (lambda: read_status(job)), 5)
        self.dead_letters = Panel(job, lambda: _read_dead_letters(job), 15)
        self.alerts = Panel(job, lambda: _read_alerts(job), 5)


def _read_dead_letters(job: Job) -> Json:
    reasons = list_dead_letters(Admin(Connection.of(job)), job, newest=_NEWEST_LETTERS)
    return {"newest": _NEWEST_LETTERS, "reasons": [asdict(reason) for reason in reasons]}


def _read_alerts(job: Job) -> list[Json]:
    alerts = read_alerts(job)
    for alert in alerts:
        for event in alert["firing"]:
            event["group_id"] = _group_of(job, event)
    return alerts


def _group_of(job: Job, event: Json) -> str | None:
    """None unless the event is about one group of the table. An alert may keep fewer fields apart."""
    summary = job.summaries.get(event["summary"])
    if summary is None or not summary.group_by:
        return None
    if event["scope"] != "overflow" and event["group"].keys() != set(summary.group_by):
        return None
    return group_id({field: event["group"].get(field) for field in summary.group_by}, event["scope"] == "overflow")
