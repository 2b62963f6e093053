"""Gives each receiver its events in order, with one request under way at a time."""

import logging
import random
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from ksketch.alerts.messages import RESEND_EVERY
from ksketch.alerts.request import Failure, send
from ksketch.alerts.state import State
from ksketch.core.options import DAY
from ksketch.decoding.timestamps import parse_time
from ksketch.job.alerts import Receiver
from ksketch.wire.alerts import Event, Pending

Send = Callable[[Receiver, list[Event], int], Failure | None]

_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_ASKED_WAIT = 1000, 60_000, 600_000
_REFUSALS = 5
_GIVE_UP_AFTER = DAY
# The timeout is for each step of a request, so a receiver could draw it out for ever.
_TIMEOUTS_PER_REQUEST = 3

log = logging.getLogger("ksketch")


class _Request(NamedTuple):
    pending: Pending | None
    """None if it only repeats what is firing."""
    started_at: int
    outcome: "Future[Failure | None]"


class Courier:
    """Of one receiver. Only the request itself runs on another thread."""

    def __init__(self, name: str, receiver: Receiver, send: Send = send) -> None:
        self._name, self._receiver, self._send = name, receiver, send
        self._request: _Request | None = None
        self._failures = self._refusals = self._retry_at = self._resend_at = 0

    @property
    def is_busy(self) -> bool:
        return self._request is not None

    def is_due(self, state: State, now: int) -> bool:
        if self.is_busy or now < self._retry_at:
            return False
        return self._oldest(state) is not None or (now >= self._resend_at and bool(self._to_resend(state)))

    def start(self, state: State, now: int) -> None:
        pending = self._oldest(state)
        events = [pending.event] if pending else self._to_resend(state)
        self._request = request = _Request(pending, now, Future())

        def run() -> None:
            request.outcome.set_result(self._send(self._receiver, events, now))

        threading.Thread(target=run, name="delivery", daemon=True).start()

    def collect(self, state: State, now: int) -> None:
        """Takes note of a request that has ended."""
        if (request := self._request) is None:
            return
        if request.outcome.done():
            failure = request.outcome.result()
        elif now - request.started_at > _TIMEOUTS_PER_REQUEST * self._receiver.timeout:
            failure = Failure("it does not answer in time")
        else:
            return
        self._request = None
        if failure:
            self._on_failure(failure, request.pending, state, now)
            return
        if self._failures:
            log.info("The receiver %s takes alerts again", self._name)
        self._failures = self._refusals = 0
        if request.pending:
            state.remove(request.pending)
        else:
            self._resend_at = now + RESEND_EVERY

    def _on_failure(self, failure: Failure, pending: Pending | None, state: State, now: int) -> None:
        self._failures += 1
        self._refusals = self._refusals + 1 if failure.is_refusal else 0
        wait = min(_FIRST_WAIT * 2 ** min(self._failures - 1, 10), _LONGEST_WAIT) * random.uniform(0.75, 1)
        wait = max(wait, min(1000 * failure.retry_after, _LONGEST_ASKED_WAIT))
        self._retry_at = now + round(wait)
        log.warning("Cannot deliver to %s: %s. Trying again in %.0f s", self._name, failure.problem, wait / 1000)
        # A firing event is kept for as long as it fires, however old.
        lost = [
            each
            for each in state.pending
            if each.receiver == self._name
            and each.event.incident not in state.firing
            and now - (parse_time(each.event.at) or 0) > _GIVE_UP_AFTER
        ]
        if pending and self._refusals >= _REFUSALS and pending not in lost:
            lost.append(pending)
            self._refusals = 0
        for each in lost:
            log.error("Gave up delivering the event %s of %s to %s", each.event.id, each.event.alert, self._name)
            state.remove(each)

    def _oldest(self, state: State) -> Pending | None:
        return next((each for each in state.pending if each.receiver == self._name), None)

    def _to_resend(self, state: State) -> list[Event]:
        if self._receiver.type != "alertmanager":
            return []
        return [each.event for each in state.firing.values() if self._name in each.receivers]
