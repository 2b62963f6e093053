"""How far a job's workers are through the input that is there now."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from confluent_kafka import KafkaException

from ksketch.errors import KsketchError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, Partition, all_partitions

Show = Callable[[str, int, int], None]
Positions = Callable[[], Mapping[Partition, int]]
_EVERY_SECONDS, _TIMEOUT = 0.3, 1.0


@contextmanager
def reporting_progress(job: Job, show: Show, own_positions: Positions) -> Iterator[None]:
    """It goes by the committed offsets, and by how far this process has read beyond them."""
    stopping = threading.Event()

    def report() -> None:
        while not stopping.wait(_EVERY_SECONDS):
            # The workers report what is wrong themselves.
            with suppress(KafkaException, KsketchError):
                _follow(job, show, own_positions, stopping)

    thread = threading.Thread(target=report, name="progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join(2 * _TIMEOUT)


def _follow(job: Job, show: Show, own_positions: Positions, stopping: threading.Event) -> None:
    connection = Connection.of(job)
    partitions = all_partitions(Admin(connection).input_topics(job, _TIMEOUT))
    with Offsets(connection) as offsets:
        ends, starts = offsets.ends(partitions, _TIMEOUT), offsets.starts(partitions, _TIMEOUT)
        reached, total = starts, None
        while partitions and not stopping.is_set():
            committed, own = offsets.committed(partitions, _TIMEOUT), own_positions()
            reached = {name: max(at, committed.get(name, (0,))[0], own.get(name, 0)) for name, at in reached.items()}
            left = sum(max(0, ends[name] - at) for name, at in reached.items())
            total = left if total is None else total
            if not stopping.is_set():
                show(*((f"Reading {total:,} offsets", total - left, total) if left else ("Publishing", 0, 0)))
            stopping.wait(_EVERY_SECONDS)
