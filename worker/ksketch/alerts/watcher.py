"""Follows the job's progress on one thread, and judges its conditions on another.

So a long read of summaries holds up no delivery, and is not taken for silence.
"""

import logging
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import KafkaException

from ksketch.alerts.explaining import Explainer
from ksketch.alerts.job_progress import JobProgress, ProgressReader
from ksketch.alerts.judge import Judge
from ksketch.alerts.recent import Recent, RecentReader
from ksketch.alerts.state import State
from ksketch.errors import AccessError, ClusterError
from ksketch.job import Job
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import StoppedError, raise_if_denied
from ksketch.kafka.range_reader import OffsetsGoneError
from ksketch.wire.alerts import Event, Standing

_LONGEST_PAUSE = 2000
_COMMITS_PER_DRAFT = 5
_SECONDS_AFTER_A_FAULT = 5

log = logging.getLogger("ksketch")


class Findings(NamedTuple):
    """They must be committed together, and in order."""

    standings: list[Standing]
    events: list[Event]


class Watcher:
    def __init__(self, job: Job, connection: Connection, state: State) -> None:
        self.seen: tuple[JobProgress, int] | None = None
        """The newest, and when it was read."""
        self._job, self._connection, self._clock = job, connection, connection.clock
        self._recent, self._explainer = Recent(job), Explainer(job)
        self._judges = [
            Judge(job, state.standings[name], state.firing_of(name), self._recent)
            for name, alert in job.alerts.items()
            if alert.when
        ]
        self._drafts_at = 0
        self._stopping, self._has_news = threading.Event(), threading.Event()
        self._found: queue.SimpleQueue[Findings | Exception] = queue.SimpleQueue()
        tasks = [self._follow_progress, self._follow_summaries] if self._judges else [self._follow_progress]
        self._threads = [threading.Thread(target=self._keep_running, args=[task], daemon=True) for task in tasks]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._has_news.set()
        for thread in self._threads:
            thread.join(2)

    def findings(self) -> Iterator[Findings]:
        """Those since the last call. It raises what has ended a thread."""
        while not self._found.empty():
            if isinstance(found := self._found.get(), Exception):
                raise found
            yield found

    def _keep_running(self, task: Callable[[], None]) -> None:
        try:
            while not self._stopping.is_set():
                try:
                    task()
                except AccessError:
                    raise
                except (KafkaException, ClusterError, OffsetsGoneError) as error:
                    if isinstance(error, KafkaException):
                        raise_if_denied(self._connection, error.args[0])
                    log.warning("Waiting to read the job's summaries: %s", self._connection.redact(str(error)))
                    self._clock.sleep(_SECONDS_AFTER_A_FAULT, unless=self._stopping)
        except StoppedError:
            return
        except Exception as error:
            self._found.put(error)

    def _follow_progress(self) -> None:
        with closing(ProgressReader(self._job, self._connection, self._stopping)) as reader:
            while not self._stopping.is_set():
                if progress := reader.read():
                    self.seen = progress, self._clock.now()
                    self._has_news.set()
                self._clock.sleep(min(self._job.output.every, _LONGEST_PAUSE) / 1000, unless=self._stopping)

    def _follow_summaries(self) -> None:
        self._recent.keep_from({})
        with closing(RecentReader(self._job, self._recent, self._stopping)) as reader:
            while self._has_news.wait():
                self._has_news.clear()
                if self._stopping.is_set() or self.seen is None:
                    return
                self._judge(self.seen[0], reader)

    def _judge(self, progress: JobProgress, reader: RecentReader) -> None:
        now = self._clock.now()
        starts: dict[str, int] = {}
        for judge in self._judges:
            if (start := judge.needs_from(progress, now)) is not None:
                starts[judge.summary_name] = min(start, starts.get(judge.summary_name, start))
        with_drafts = now - self._drafts_at >= _COMMITS_PER_DRAFT * self._job.output.every
        if with_drafts:
            self._drafts_at = now
        needs_reading = (j.has_new_window(progress, now) or (with_drafts and j.reads_drafts) for j in self._judges)
        if starts and any(needs_reading):
            reader.catch_up(starts)
        events = [event for judge in self._judges for event in judge.advance(progress, now, with_drafts)]
        self._found.put(Findings([judge.standing for judge in self._judges], self._explainer.attach(events)))
