"""A worker: each stage in its own thread, and the thread that watches over them."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Literal

from confluent_kafka import KafkaException

from ksketch.errors import UsageError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.clock import Clock
from ksketch.kafka.connection import Connection
from ksketch.kafka.driver import Driver
from ksketch.kafka.expansion import fit_fetches_to_backlog
from ksketch.kafka.failures import explained, raise_if_denied
from ksketch.kafka.loop import run_stage
from ksketch.kafka.merge_driver import MergeDriver
from ksketch.kafka.offsets import all_partitions
from ksketch.kafka.old_workers import wait_for_old_workers
from ksketch.kafka.preflight import edits_without_effect
from ksketch.kafka.sketch_driver import SketchDriver
from ksketch.kafka.topics import Topics, builtin_topics, prepare_topics
from ksketch.runner.indexer import Indexer
from ksketch.runner.stop_condition import StopCondition

Role = Literal["both", "sketch", "merge"]

_WATCH_SECONDS = 0.05
_REFRESH_SECONDS = 5.0
_DRAIN_SECONDS = 1.5
_LEAVE_SECONDS = 20.0
_STUCK_SECONDS = 300.0

log = logging.getLogger("ksketch")


class Worker:
    """One member of the consumer groups of `job`. Each record counts once, however many run, start or fail.

    Its `role` says which stages it runs: "sketch", "merge" or "both".

    With `until_end`, it stops once all input present at its start is in published summaries. `builtin_cluster`
    is for librdkafka's built-in cluster, which has no admin calls. `connection` makes the Kafka clients, by default
    from the job's settings.
    """

    def __init__(
        self,
        job: Job,
        role: Role = "both",
        until_end: bool = False,
        builtin_cluster: bool = False,
        *,
        connection: Connection | None = None,
    ) -> None:
        if role not in ("both", "sketch", "merge"):
            raise UsageError(f"A worker's role is both, sketch or merge, not {role!r}.")
        self.job = job
        self._connection = connection or Connection.of(job)
        self.sketch: SketchDriver | None = None
        self.merge: MergeDriver | None = None
        self.reached_end = False
        self._role, self._until_end, self._builtin_cluster = role, until_end, builtin_cluster
        # A plain flag: a signal handler must not take a lock.
        self._stopping = False
        self._failure: BaseException | None = None
        self._threads: dict[Driver, threading.Thread] = {}
        self._indexing: tuple[Indexer, threading.Thread] | None = None

    @property
    def drivers(self) -> list[Driver]:
        return [driver for driver in (self.sketch, self.merge) if driver is not None]

    @property
    def live(self) -> bool:
        """False if a stage is stuck. Waiting for Kafka is not: a restart would not help."""
        active = [max(driver.health.stepped_at, driver.retry.waiting_at) for driver in self.drivers]
        return self._failure is None and time.monotonic() - min(active, default=time.monotonic()) < _STUCK_SECONDS

    @property
    def ready(self) -> bool:
        """Whether each stage is in its group, has restored its partitions, and can decode and commit."""
        settled = [
            driver.health.joined and not driver.health.restoring and not driver.retry.is_stalled
            for driver in self.drivers
        ]
        return bool(settled) and all(settled) and not self._stopping

    def stop(self) -> None:
        """Asks `run` to commit, leave the groups and return. Safe from any thread or a signal handler."""
        self._stopping = True

    def run(self) -> None:
        """Blocks until stopped. Raises KsketchError for what the user must fix."""
        with ExitStack() as cleanup:
            with explained(self._connection):
                admin = Admin(self._connection)
                if not self._builtin_cluster:
                    wait_for_old_workers(admin, self.job, lambda: self._stopping)
                if self._stopping:
                    return
                find_topics = builtin_topics if self._builtin_cluster else prepare_topics
                topics = find_topics(admin, self.job)
                if not self._builtin_cluster:
                    for warning in edits_without_effect(admin, self.job):
                        log.warning("%s", warning)
                    if self._role != "merge":
                        fit_fetches_to_backlog(self._connection, all_partitions(topics.inputs))
                stop_condition = StopCondition(topics, self._connection, merged=self._role != "sketch")
                cleanup.callback(stop_condition.close)
                if self._until_end:
                    stop_condition.mark_input()
                cleanup.callback(self._finish_index)
                cleanup.callback(self._leave, stop_condition)
                self._start(topics)
            self._watch(admin, topics, stop_condition)
        if self._failure is not None:
            raise self._failure

    def _start(self, topics: Topics) -> None:
        # The stages take turns. It costs nothing under the GIL, keeps transactions short, and stops the
        # sketch stage from outrunning the merge stage.
        turn = threading.Lock()
        if self._role != "merge":
            self.sketch = SketchDriver(topics, self._connection, Clock(), self._until_end)
        if self._role != "sketch":
            self.merge = MergeDriver(topics, self._connection, Clock())
        log.info("Job %s reads %s and publishes to %s", self.job.name, ", ".join(topics.inputs), self.job.summary_topic)
        if not topics.inputs:
            log.warning("No topic matches %s yet", ", ".join(self.job.input.patterns))
        for driver in self.drivers:
            self._threads[driver] = self._start_thread(driver.role, partial(run_stage, driver, turn))
        # The built-in cluster keeps too little to need an index.
        if (merge := self.merge) and self.job.index_topic and not self._builtin_cluster:
            indexer = Indexer(self.job, self._connection, lambda: 0 in merge.stage.partitions)
            self._indexing = indexer, self._start_thread("index", indexer.run)

    def _start_thread(self, name: str, work: Callable[[], None]) -> threading.Thread:
        def run() -> None:
            try:
                work()
            except BaseException as error:
                self._failure = self._failure or error

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        return thread

    def _watch(self, admin: Admin, topics: Topics, stop_condition: StopCondition) -> None:
        refreshed_at = time.monotonic()
        while not self._stopping and self._failure is None:
            time.sleep(_WATCH_SECONDS)
            try:
                if time.monotonic() - refreshed_at > _REFRESH_SECONDS:
                    refreshed_at = time.monotonic()
                    topics.refresh(admin)
                if self._until_end and stop_condition.input_is_sketched():
                    if self.merge:
                        self.merge.ending = True
                    if stop_condition.partials_are_merged():
                        self.reached_end = True
                        return
            except KafkaException as error:
                # The stages report an outage themselves.
                raise_if_denied(self._connection, error.args[0])

    def _leave(self, stop_condition: StopCondition) -> None:
        deadline = time.monotonic() + _LEAVE_SECONDS
        for driver, thread in self._threads.items():
            if driver is self.merge and self.sketch and not self.reached_end and self._failure is None:
                self._publish_last_partials(self.merge, stop_condition)
            driver.stopping.set()
            commits = driver.health.commits
            thread.join(max(2.0, deadline - time.monotonic()))
            # Storing very many cells takes several commits.
            while thread.is_alive() and driver.health.commits > commits:
                commits = driver.health.commits
                thread.join(_LEAVE_SECONDS)
            if thread.is_alive():
                log.warning(
                    "The %s stage could not leave its group. What it had not committed is read again", driver.role
                )

    def _finish_index(self) -> None:
        """A run to the end leaves all that it published indexed. Any other stop gives that only a moment."""
        if self._indexing is None:
            return
        indexer, thread = self._indexing
        if self._failure is None:
            indexer.finish(always=self.reached_end)
            while self.reached_end and not self._stopping and thread.is_alive():
                thread.join(_WATCH_SECONDS)
            thread.join(_DRAIN_SECONDS)
        indexer.stop()
        thread.join(_DRAIN_SECONDS)

    def _publish_last_partials(self, merge: MergeDriver, stop_condition: StopCondition) -> None:
        """So that what the last worker read is published before it exits. Otherwise the next worker does it."""
        merge.ending = True
        deadline = time.monotonic() + _DRAIN_SECONDS
        owned = list(merge.stage.partitions)
        try:
            stop_condition.mark_partials()
            while time.monotonic() < deadline and not stop_condition.partials_are_merged(owned):
                time.sleep(_WATCH_SECONDS)
        except KafkaException:
            pass
