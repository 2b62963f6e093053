"""Workers as processes of the model, and the supervisor that restarts them."""

from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

from confluent_kafka import KafkaException

from harness.model.cluster import Cluster
from harness.model.connection import ModelConnection
from harness.model.scheduler import Process, Signal, VirtualLock
from harness.simulation.oracle import Violation
from ksketch.errors import ClusterError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.driver import Driver
from ksketch.kafka.failures import explained
from ksketch.kafka.loop import run_stage
from ksketch.kafka.merge_driver import MergeDriver
from ksketch.kafka.sketch_driver import SketchDriver
from ksketch.kafka.topics import Topics, prepare_topics
from ksketch.runner.stop_condition import StopCondition

_REFRESH_SECONDS = 10.0
_LEAVE_SECONDS = 20.0
_WATCH_SECONDS = 1.0


@dataclass(frozen=True)
class Build:
    """The code under test. A test plants a bug by giving a subclass."""

    connection: type[ModelConnection] = ModelConnection
    sketch: type[SketchDriver] = SketchDriver
    merge: type[MergeDriver] = MergeDriver

    def connect(self, job: Job, cluster: Cluster) -> ModelConnection:
        return self.connection.like(Connection.of(job), cluster)


class Worker:
    """Does what ksketch.Worker does, with tasks for its threads, and without the indexer."""

    def __init__(self, cluster: Cluster, build: Build, job: Job, role: str, name: str, until_end: bool = False) -> None:
        self.process = cluster.process(name)
        self._build, self._job, self._role, self._until_end = build, job, role, until_end
        self._connection, self._scheduler = build.connect(job, cluster), cluster.scheduler
        self._stopping, self._told_to_stop = False, Signal(cluster.scheduler)
        self.process.start(self._run)

    def stop(self) -> None:
        self._stopping = True
        self._told_to_stop.notify()

    def _run(self) -> None:
        connection, drivers = self._connection, list[Driver]()
        with explained(connection):
            admin = Admin(connection)
            topics = prepare_topics(admin, self._job)
            if self._role != "merge":
                drivers.append(self._build.sketch(topics, connection, connection.clock, self._until_end))
            if self._role != "sketch":
                drivers.append(self._build.merge(topics, connection, connection.clock))
        turn = VirtualLock(self._scheduler)
        tasks = [self.process.spawn(partial(run_stage, driver, turn)) for driver in drivers]
        while not self._told_to_stop.wait_for(lambda: self._stopping, _REFRESH_SECONDS):
            with suppress(KafkaException):
                topics.refresh(admin)
        if self._until_end:
            self._reach_end(topics, drivers[-1])
        for driver, task in zip(drivers, tasks, strict=True):
            driver.stopping.set()
            self.process.changed.wait_for(lambda task=task: task.ended, _LEAVE_SECONDS)

    def _reach_end(self, topics: Topics, merge: MergeDriver) -> None:
        with closing(StopCondition(topics, self._connection, merged=True)) as condition:
            condition.mark_input()
            while not condition.input_is_sketched():
                self._scheduler.wait(_WATCH_SECONDS)
            merge.ending = True
            while not condition.partials_are_merged():
                self._scheduler.wait(_WATCH_SECONDS)


class Fleet:
    def __init__(self, cluster: Cluster, build: Build, roles: list[str]) -> None:
        self.workers: dict[int, Worker] = {}
        self.expected_errors: tuple[type[Exception], ...] = (ClusterError,)
        """A worker that exits with any other fails the episode. A timeout at its start gives a ClusterError."""
        self._cluster, self._build, self._roles = cluster, build, roles
        self._started = 0

    def supervise(self, job: Job) -> None:
        """Starts a worker in each place that has none."""
        self._bury()
        for place, role in enumerate(self._roles):
            if place not in self.workers:
                self.workers[place] = self._start(job, role)

    def stop_one(self, place: int) -> None:
        if (worker := self.workers.get(place)) is not None:
            worker.stop()
            _wait_for_exit(worker.process)

    def stop(self, kill: bool = False) -> None:
        for worker in self.workers.values():
            worker.process.kill() if kill else worker.stop()
        for worker in self.workers.values():
            _wait_for_exit(worker.process)
        self._bury()

    def run_to_end(self, job: Job, at_least: float, at_most: float) -> None:
        """One worker alone, as with `run --until-end`."""
        self.workers[0] = worker = self._start(job, "both", until_end=True)
        worker.process.join(at_least)
        worker.stop()
        worker.process.join(at_most)
        if not worker.process.returned:
            raise Violation(f"with no faults, a worker does not reach the end: {worker.process.error!r}") from (
                worker.process.error
            )
        self._bury()

    def _start(self, job: Job, role: str, until_end: bool = False) -> Worker:
        self._started += 1
        return Worker(self._cluster, self._build, job, role, f"worker-{self._started}", until_end)

    def _bury(self) -> None:
        for place, worker in list(self.workers.items()):
            if worker.process.dead:
                del self.workers[place]
                require_expected_end(worker.process, self.expected_errors)


def _wait_for_exit(process: Process) -> None:
    if not process.join(3 * _LEAVE_SECONDS):
        process.kill()
        process.join(1)


def require_expected_end(process: Process, expected: tuple[type[Exception], ...]) -> None:
    if (error := process.error) is not None and not isinstance(error, expected):
        raise Violation(f"{process.name} failed: {error!r}") from error
