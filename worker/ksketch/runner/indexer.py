"""Keeps the index topic up to date with the topics of windows. docs/history.md says how readers use it."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial

from confluent_kafka import KafkaError, KafkaException

from ksketch.errors import AccessError, ClusterError
from ksketch.job import Job
from ksketch.job.window import Span
from ksketch.kafka.admin import TIMEOUT, Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import RefusedError, StoppedError, fall_back_from, raise_if_denied, raise_if_permanent
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.range_reader import OffsetsGoneError, RangeReader, newest_values
from ksketch.kafka.retry import Retry
from ksketch.runner.partition_index import PartitionIndex
from ksketch.wire.index import Page, is_page, read_page

_LONGEST_PAUSE = 20.0
# Records must be indexed before they expire, or readers cannot tell what is gone.
_ROUNDS_PER_RETENTION = 4
_WAKE_SECONDS = 0.2


class Indexer:
    """One worker at a time is on duty. Two at once do no harm, since every page is true by itself."""

    def __init__(self, job: Job, connection: Connection, on_duty: Callable[[], bool]) -> None:
        self._job, self._connection, self._on_duty = job, connection, on_duty
        keep = job.output.keep
        self._retentions = {job.summary_topic: keep.windows}
        self._retentions |= {job.fold_topic(fold): retention for fold, retention in keep.folds.items()}
        self._pause = min(_LONGEST_PAUSE, min(self._retentions.values()) / 1000 / _ROUNDS_PER_RETENTION)
        self._retry = Retry(connection)
        self._finishing, self._stopping = threading.Event(), threading.Event()
        self._must_finish = False

    def finish(self, always: bool) -> None:
        """Asks `run` to index what is published now and return. Unless `always`, only if it is on duty."""
        self._must_finish = always
        self._finishing.set()

    def stop(self) -> None:
        self._stopping.set()
        self._finishing.set()

    def run(self) -> None:
        finished = False
        while not finished and not self._stopping.is_set():
            finishing = self._finishing.wait(_WAKE_SECONDS)
            try:
                finished = self._serve() if self._on_duty() or self._must_finish else finishing
            except (AccessError, RefusedError):
                raise
            except (KafkaException, ClusterError) as error:
                problem = error.args[0]
                if isinstance(problem, KafkaError):
                    raise_if_denied(self._connection, problem)
                    problem = problem.str()
                self._retry.report("index the summaries", problem)
                self._stopping.wait(1)
            except StoppedError:
                return

    def _serve(self) -> bool:
        """Indexes until the duty ends, or else until asked to finish, and then returns True."""
        with ExitStack() as cleanup:
            shift = _Shift(self._job, self._connection, self._retentions, self._stopping, cleanup)
            while True:
                finishing = self._finishing.is_set()
                shift.catch_up(self._pause)
                if finishing:
                    return True
                if not self._finishing.wait(self._pause) and not self._on_duty() and not self._finishing.wait(1):
                    return False


class _Shift:
    """One spell of duty. It goes on from the pages that are published."""

    def __init__(
        self,
        job: Job,
        connection: Connection,
        retentions: dict[str, int],
        stopping: threading.Event,
        cleanup: ExitStack,
    ) -> None:
        self._job, self._retentions, self._stopping = job, retentions, stopping
        self._admin = Admin(connection)
        self._offsets = cleanup.enter_context(Offsets(connection))
        self._reader = cleanup.enter_context(closing(RangeReader(connection, stopping)))
        self._connection, self._codec = connection, connection.codec_for(job.output.compression)
        self._producer = connection.writer({"compression.type": job.output.compression})
        cleanup.callback(self._producer.purge)
        self._ids: dict[str, str] = {}
        self._indexes: dict[Partition, PartitionIndex] = {}
        stored = newest_values(self._reader, self._offsets, (job.index_topic_name, 0))
        self._stored = [page for key, value in stored.items() if is_page(key) and (page := read_page(value))]

    def catch_up(self, publish_every: float) -> None:
        if self._stopping.is_set():
            raise StoppedError
        self._check_ids()
        partitions = all_partitions(self._admin.partition_counts(self._retentions))
        ends = self._offsets.ends(partitions)
        while True:
            for name, start in self._offsets.starts(partitions).items():
                self._expire(name, start, ends[name])
            with suppress(OffsetsGoneError):
                self._read(ends, publish_every)
                break
        self._publish()

    def _check_ids(self) -> None:
        """A new shift must follow if this raises."""
        ids = self._admin.topic_ids(list(self._retentions))
        # Pages that name an id would be dropped for want of it, and with them the record of what has expired.
        if untold := {page.topic for page in self._stored if page.topic_id} & self._retentions.keys() - ids.keys():
            raise ClusterError(f"Kafka does not tell the id of {', '.join(sorted(untold))}")
        if self._indexes and ids != self._ids:
            raise ClusterError("the id of one of their topics has changed")
        self._ids = ids

    def _expire(self, name: Partition, start: int, end: int) -> None:
        job, (topic, partition) = self._job, name
        if name not in self._indexes:
            stored = [page for page in self._stored if (page.topic, page.partition) == name]
            first = Page(topic, self._ids.get(topic, ""), partition, 0, [])
            self._indexes[name] = PartitionIndex(job.name, first, self._retentions[topic], stored, end)
        index = self._indexes[name]
        # What a shared topic lost before this job's first look at it is taken to be other jobs'.
        index.expire(start, may_have_lost=index.position > 0 or topic.startswith(f"{job.name}-summaries"))

    def _read(self, ends: dict[Partition, int], publish_every: float) -> None:
        indexes, published_at = self._indexes, time.monotonic()
        for message in self._reader.read({name: [(indexes[name].position, end)] for name, end in ends.items()}):
            index = indexes[message.topic() or "", message.partition() or 0]
            index.add(message.offset() or 0, message.timestamp()[1], message.key(), message.value())
            if time.monotonic() - published_at > publish_every:
                self._publish()
                published_at = time.monotonic()
        for name, end in ends.items():
            indexes[name].advance_to(end)
            indexes[name].recheck(partial(self._reread, name))

    def _reread(self, name: Partition, ranges: list[Span]) -> Iterator[tuple[int, bytes | None, bytes | None]]:
        for message in self._reader.read({name: ranges}):
            yield message.offset() or 0, message.key(), message.value()

    def _publish(self) -> None:
        changes = [(index, index.changes()) for index in self._indexes.values()]
        failures: list[KafkaError | None] = []
        for _, records in changes:
            for key, value in records.items():
                self._producer.produce(
                    self._job.index_topic_name, value, key, 0, on_delivery=lambda error, _: failures.append(error)
                )
        if self._producer.flush(TIMEOUT):
            failures.append(KafkaError(KafkaError._TIMED_OUT, "the index topic takes no records"))
        if failure := next(filter(None, failures), None):
            if not fall_back_from(self._connection, self._codec, failure):
                raise_if_permanent(self._connection, failure, self._job.index_topic_name)
            raise KafkaException(failure)
        for index, records in changes:
            index.settle(records)
