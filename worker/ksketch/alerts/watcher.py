"""Follows the job and judges its conditions, on a thread of its own. A slow read holds up no delivery, nor silence."""

import logging
import queue
import threading
from collections.abc import Iterator
from contextlib import closing, suppress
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

log = logging.getLogger("ksketch")


class Findings(NamedTuple):
    """They must be committed together, and in order."""

    standings: list[Standing]
    events: list[Event]


class Watcher:
    def __init__(self, job: Job, connection: Connection, state: State) -> None:
        self.summarised: tuple[int, int] | None = None
        """The job's count of records, and when that was read."""
        self._job, self._connection, self._clock = job, connection, connection.clock
        self._recent, self._explainer = Recent(job), Explainer(job)
        self._judges = [
            Judge(job, state.standings[name], state.firing_of(name), self._recent)
            for name, alert in job.alerts.items()
            if alert.when
        ]
        self._drafts_at = 0
        self._stopping = threading.Event()
        self._found: queue.SimpleQueue[Findings | Exception] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="watcher", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(2)

    def findings(self) -> Iterator[Findings]:
        """Those since the last call. It raises what has ended the thread."""
        while not self._found.empty():
            if isinstance(found := self._found.get(), Exception):
                raise found
            yield found

    def _run(self) -> None:
        try:
            with suppress(StoppedError):
                while not self._stopping.is_set():
                    self._watch_until_fault()
        except Exception as error:
            self._found.put(error)

    def _watch_until_fault(self) -> None:
        pause = min(self._job.output.every, _LONGEST_PAUSE) / 1000
        try:
            with (
                closing(ProgressReader(self._job, self._connection, self._stopping)) as progress_reader,
                closing(RecentReader(self._job, self._recent, self._stopping)) as reader,
            ):
                while not self._stopping.is_set():
                    if progress := progress_reader.read():
                        self._judge(progress, reader)
                    self._clock.sleep(pause, unless=self._stopping)
        except AccessError:
            raise
        except (KafkaException, ClusterError, OffsetsGoneError) as error:
            if isinstance(error, KafkaException):
                raise_if_denied(self._connection, error.args[0])
            log.warning("Waiting to read the job's summaries: %s", self._connection.redact(str(error)))
            self._recent.keep_from({})
            self._clock.sleep(5, unless=self._stopping)

    def _judge(self, progress: JobProgress, reader: RecentReader) -> None:
        now = self._clock.now()
        self.summarised = progress.summarised, now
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
