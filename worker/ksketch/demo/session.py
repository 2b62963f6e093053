"""The demo as a whole: a cluster, traffic, a worker and a view of the summaries, in one process."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict
from importlib.resources import files
from typing import Any

from rich.text import Text

from ksketch.core.text import printable
from ksketch.dashboard import USUAL_PORT
from ksketch.dashboard.server import Dashboard
from ksketch.demo.cluster import builtin_cluster
from ksketch.demo.feeder import Feeder
from ksketch.demo.traffic import INCIDENT_REPEATS, INCIDENT_STARTS, SLOW_CLIENT, SLOW_ENDPOINT, in_incident
from ksketch.errors import KsketchError, StateError
from ksketch.job import Job, parse_job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained
from ksketch.kafka.topics import prepare_topics
from ksketch.runner.worker import Worker
from ksketch.subscriber.present import Present
from ksketch.terminal.choice import Choice
from ksketch.terminal.screen import Screen
from ksketch.terminal.watching import POLL_SECONDS, open_view

_INCIDENT = f"{SLOW_CLIENT} gets slow answers from {SLOW_ENDPOINT.path}. Watch its p99 and slow_ip."
_SLOWEST_FIRST = "latency_ms.p99"
# The classic protocol would spend the demo's first three seconds waiting for more members.
_BUILTIN_SETTINGS = {"group.protocol": "consumer"}
_CATCH_UP_SECONDS = 5.0
_QUIET_SECONDS = 0.5


def job_text() -> str:
    return files("ksketch.demo").joinpath("job.yaml").read_text(encoding="utf-8")


def demo_job(bootstrap: str) -> Job:
    # No environment: KAFKA_BOOTSTRAP may name a cluster that was never meant for generated traffic.
    return parse_job(job_text(), "the demo's job", environment={}).with_bootstrap(bootstrap)


@contextmanager
def ready_job(bootstrap: str | None) -> Iterator[Job]:
    """The demo's job with its topics made, on the built-in cluster unless another is named."""
    if bootstrap is None:
        job = demo_job("")
        with builtin_cluster([*job.input.named_topics, *job.own_topics]) as address:
            yield job.model_copy(update={"kafka": _BUILTIN_SETTINGS}).with_bootstrap(address)
    else:
        job = demo_job(bootstrap)
        with explained(Connection.of(job)):
            admin = Admin(Connection.of(job))
            try:
                prepare_topics(admin, job)
            except StateError:
                job = _with_first_methods(job)
                prepare_topics(admin, job)
        yield job


def _with_first_methods(job: Job) -> Job:
    """For a cluster on which the first release's demo has run, and stored sketches of edition 1's methods."""
    first = parse_job(job_text().replace(f"edition: {job.edition}", "edition: 1"), environment={})
    return job.model_copy(update={"summaries": first.summaries})


class Demo:
    def __init__(self, job: Job, builtin: bool, rate: int, seconds: float | None, port: int | None) -> None:
        """With no `port`, the dashboard takes its usual one if that is free."""
        self._port, self._url = port, ""
        self._job, self._builtin, self._rate = job, builtin, rate
        self._feeder = Feeder(job, rate, seconds)
        self._worker = Worker(job, builtin_cluster=builtin)

    def stop(self) -> None:
        """Ends the traffic. `run` returns once the rest of it is shown. Safe from a signal handler."""
        self._feeder.stop()

    def run(self, screen: bool) -> None:
        with ExitStack() as cleanup:
            feed = cleanup.enter_context(closing(Present(self._job)))
            self._url = self._start_dashboard(cleanup)
            working = cleanup.enter_context(_in_background(self._worker.run, self._worker.stop))
            feeding = cleanup.enter_context(_in_background(self._feeder.run, self._feeder.stop))
            if not screen:
                print(
                    f"{self._source()}\nAfter {INCIDENT_STARTS} s of each minute, {_INCIDENT}\nDashboard: {self._url}",
                    flush=True,
                )
            with open_view(Choice(self._job, sort=_SLOWEST_FIRST), self._heading, screen, once=True) as view:

                def show_until(done: Callable[[], bool], seconds: float = float("inf")) -> None:
                    deadline = time.monotonic() + seconds
                    while not done() and time.monotonic() < deadline:
                        view.show(feed.poll(POLL_SECONDS))

                show_until(lambda: self._feeder.stopping or feeding.done() or working.done())
                if isinstance(view, Screen):
                    view.wind_down()
                show_until(lambda: feeding.done() or working.done())
                show_until(lambda: working.done() or self._all_read(), _CATCH_UP_SECONDS)
                self._worker.stop()
                show_until(working.done)
                while records := feed.poll(_QUIET_SECONDS):
                    view.show(records)
        print(f"Generated {self._feeder.sent:,} requests. Next: `ksketch demo --print-job` shows the job file.")

    def _start_dashboard(self, cleanup: ExitStack) -> str:
        dashboard = Dashboard(self._job, health=self._health if self._builtin else None)
        if self._port is None:
            with suppress(KsketchError):
                return cleanup.enter_context(dashboard.serving("127.0.0.1", USUAL_PORT))
        return cleanup.enter_context(dashboard.serving("127.0.0.1", self._port or 0))

    def _health(self) -> dict[str, Any]:
        """The built-in cluster cannot answer `status`, so the worker is asked."""
        sketch = self._worker.sketch
        if sketch is None:
            return {}
        return {"workers": {"sketch": 1, "merge": 1}, "lag": sketch.health.lag, "ledger": asdict(sketch.ledger)}

    def _all_read(self) -> bool:
        return self._worker.sketch is not None and self._worker.sketch.ledger.read >= self._feeder.sent

    def _source(self) -> str:
        cluster = "a simulated Kafka" if self._builtin else f"Kafka at {printable(self._job.bootstrap)}"
        return f"Generated traffic, {self._rate:,} requests/s, through a real worker on {cluster}."

    def _heading(self) -> list[Text]:
        elapsed = self._feeder.elapsed
        opening = [Text(self._source()), Text(f"Dashboard: {self._url}")]
        if in_incident(elapsed):
            return [*opening, Text(f"Incident: {_INCIDENT}", "bold red")]
        wait = (INCIDENT_STARTS - elapsed) % INCIDENT_REPEATS
        return [*opening, Text(f"Traffic is normal. An incident starts in {wait:.0f} s.", "green")]


@contextmanager
def _in_background(run: Callable[[], None], stop: Callable[[], None]) -> Iterator[Future[None]]:
    """Leaving stops it, waits for it, and raises what it raised."""
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(run)
        try:
            yield outcome
        finally:
            stop()
    outcome.result()
