"""Runs a job's alerts. Any number of copies may run: Kafka gives one the lease, and the others stand by.

One transaction holds the events, what is firing, and what each receiver is still owed. A request starts only just after
a commit, which proves that this copy still has the lease, and it is struck off by a later one. So a crash at any
moment loses nothing, and repeats at most the requests that were under way.
"""

import logging
import threading
from contextlib import closing, suppress

from confluent_kafka import KafkaException, TopicPartition
from msgspec.structs import replace

from ksketch.alerts.checking import alert_warnings, require_receivers
from ksketch.alerts.delivery import Courier
from ksketch.alerts.events import resolved_event
from ksketch.alerts.job_progress import JobProgress
from ksketch.alerts.judge import judge_silence, watches
from ksketch.alerts.overview import CHECK_IN_EVERY
from ksketch.alerts.state import State
from ksketch.alerts.topics import prepare_topics
from ksketch.alerts.watcher import Watcher
from ksketch.errors import AccessError, ClusterError, UsageError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import RefusedError, StoppedError, explained, raise_if_denied
from ksketch.kafka.topics import Topics, layout_for
from ksketch.recovery.lease import AGAIN, Lease
from ksketch.wire.alerts import Event, Standing

_NO_ANSWER = "its coordinator does not answer."
_STEP_SECONDS = 0.05
_LAST_REQUESTS = 5000
"""How long a copy that is stopping waits for the requests under way, in milliseconds."""
_BLIND_AFTER = 30_000
"""If the job's ledger cannot be read for this long, that counts as silence too."""

log = logging.getLogger("ksketch")


def run_alerts(job: Job, stopping: threading.Event, connection: Connection | None = None) -> None:
    """Until `stopping` is set. It fails at once if Kafka cannot be reached, and later waits out any outage."""
    require_receivers(job)
    for warning in alert_warnings(job):
        log.warning("%s", warning)
    connection = connection or Connection.of(job)
    with explained(connection):
        prepare_topics(Admin(connection), job)
    topics, held = Topics(job, layout_for(job, 1, {}), inputs={}), [(job.alert_topic, 0)]
    with suppress(StoppedError):
        while not stopping.is_set():
            log.info("Joining the group %s. Only one of its members watches the alerts", job.alert_group)
            try:
                with Lease(connection, topics, job.alert_group, held, _NO_ANSWER, stopping) as lease:
                    # It waits for a transaction that the last holder left open.
                    lease.committed()
                    _Turn(job, connection, lease).run(stopping)
            except (AccessError, RefusedError):
                raise
            except (KafkaException, ClusterError, UsageError) as error:
                if isinstance(error, KafkaException):
                    raise_if_denied(connection, error.args[0])
                problem = connection.redact(str(error)).removesuffix(AGAIN)
                log.warning("Starting again from the last commit: %s", problem)
                connection.clock.sleep(1, unless=stopping)
                with suppress(KafkaException, ClusterError):
                    prepare_topics(Admin(connection), job)


class _Turn:
    """The time for which this copy has the lease. After any fault, all that it had not committed is forgotten."""

    def __init__(self, job: Job, connection: Connection, lease: Lease) -> None:
        self._job, self._connection, self._lease, self._clock = job, connection, lease, connection.clock
        self._state = State.read(job, connection)
        self._couriers = [Courier(name, receiver) for name, receiver in job.receivers.items()]
        self._started_at = self._clock.now()
        self._unlogged: list[Event] = []
        self._follow_job_file()
        self._standings = dict(self._state.standings)
        """Ahead of those in the state, which are stored only when it matters."""

    def run(self, stopping: threading.Event) -> None:
        log.info("Watching %d alert(s), with %d firing", len(self._job.alerts), len(self._state.firing))
        with closing(Watcher(self._job, self._connection, self._state)) as watcher:
            while not stopping.is_set():
                self._step(watcher)
                self._clock.sleep(_STEP_SECONDS, unless=stopping)
        deadline = self._clock.now() + _LAST_REQUESTS
        while any(courier.is_busy for courier in self._couriers) and self._clock.now() < deadline:
            self._clock.sleep(_STEP_SECONDS)
            for courier in self._couriers:
                courier.collect(self._state, self._clock.now())
        if self._state.has_changed:
            self._commit()

    def _follow_job_file(self) -> None:
        job, state, now = self._job, self._state, self._started_at
        for firing in list(state.firing.values()):
            if not watches(job, firing.event):
                self._announce(resolved_event(firing.event, "removed", now))
        for standing in list(state.standings.values()):
            if standing.alert not in job.alerts:
                state.remove(standing)
        for pending in [each for each in state.pending if each.receiver not in job.receivers]:
            state.remove(pending)
        for name in job.alerts.keys() - state.standings.keys():
            state.put(Standing(alert=name, watched_since=now, checked_at=now))

    def _step(self, watcher: Watcher) -> None:
        self._lease.renew()
        state, now = self._state, self._clock.now()
        for courier in self._couriers:
            courier.collect(state, now)
        for standings, events in watcher.findings():
            for standing in standings:
                self._take(standing, [event for event in events if event.alert == standing.alert], now)
        self._judge_silence(watcher.seen, now)
        due = [courier for courier in self._couriers if courier.is_due(state, now)]
        if due or state.has_changed:
            self._commit()
        for courier in due:
            courier.start(state, self._clock.now())

    def _judge_silence(self, seen: tuple[JobProgress, int] | None, now: int) -> None:
        summarised, seen_at = (seen[0].summarised, seen[1]) if seen else (None, 0)
        known_through = now if now - max(seen_at, self._started_at) > _BLIND_AFTER else seen_at
        for name, alert in self._job.alerts.items():
            if alert.silence:
                firing = self._state.firing_of(name)
                self._take(
                    *judge_silence(self._job, self._standings[name], firing, summarised, known_through, now), now
                )

    def _take(self, standing: Standing, events: list[Event], now: int) -> None:
        stored = self._state.standings[standing.alert]
        self._standings[standing.alert] = standing
        if standing.problem and standing.problem != stored.problem:
            log.warning("The alert %s is not judged for now. %s", standing.alert, standing.problem)
        # What is not stored is found again by judging the same windows.
        has_begun = stored.judged_through is None and standing.judged_through is not None
        if events or has_begun or standing.problem != stored.problem or now - stored.checked_at >= CHECK_IN_EVERY:
            self._state.put(replace(standing, checked_at=now))
        for event in events:
            self._announce(event)

    def _announce(self, event: Event) -> None:
        self._state.announce(event)
        self._unlogged.append(event)

    def _commit(self) -> None:
        # Kafka fences a member only through offsets. This one means nothing else.
        self._lease.commit(self._state.take_writes(), [TopicPartition(self._job.alert_topic, 0, 0)])
        for event in self._unlogged:
            log.info("%s %s: %s", event.status.upper(), event.alert, event.text)
        self._unlogged = []
