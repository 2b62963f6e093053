"""How far the job has got, from its checkpoints.

Summaries alone cannot tell when all of a window's groups are published, nor that a window had none.
"""

import threading
from contextlib import suppress
from dataclasses import dataclass, field

from ksketch.errors import LostStateError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.range_reader import RangeReader
from ksketch.wire.bookmarks import Ledger
from ksketch.wire.state import NEVER, Checkpoint, StateLog

_FIRST_LOOK_BACK = 4


@dataclass(frozen=True)
class JobProgress:
    summarised: int = 0
    """Records, since the job began."""
    closed_through: dict[str, int] = field(default_factory=dict)
    """By summary. Every group of the windows that end by then is published as final."""
    newest_event: int | None = None


def progress_of(job: Job, checkpoints: list[Checkpoint]) -> JobProgress:
    """`checkpoints` has one for each merge partition."""
    if not checkpoints:
        return JobProgress()
    inputs = [known for partitions in checkpoints[0].inputs.values() for known in partitions.values()]
    closed = {name: min(_closed(each, name, s.grace) for each in checkpoints) for name, s in job.summaries.items()}
    return JobProgress(
        sum(Ledger(*known.ledger or ()).summarised for known in inputs),
        {name: moment for name, moment in closed.items() if moment > NEVER},
        max((known.event_time for known in inputs if known.event_time is not None), default=None),
    )


def _closed(checkpoint: Checkpoint, name: str, grace: int) -> int:
    """A window that was closed early to save memory still waits for the watermark, and so for its late parts."""
    state = checkpoint.windows.get(name, {}).get("")
    if state is None or checkpoint.watermark is None:
        return NEVER
    return min(state.closed_through, checkpoint.watermark - grace)


class ProgressReader:
    """For one thread. It keeps its clients, and never waits for a worker's open transaction."""

    def __init__(self, job: Job, connection: Connection, stopping: threading.Event) -> None:
        self._job, self._admin = job, Admin(connection)
        self._offsets, self._reader = Offsets(connection), RangeReader(connection, stopping)
        self._known: dict[Partition, tuple[int, Checkpoint]] = {}

    def close(self) -> None:
        self._reader.close()
        self._offsets.close()

    def read(self) -> JobProgress | None:
        """None if Kafka does not tell just now."""
        partitions = all_partitions(self._admin.partition_counts([self._job.state_topic]))
        ends = self._reader.stable_ends(partitions)
        if len(ends) < len(partitions) or any(end < 0 for end in ends.values()):
            return None
        unread = {name: end for name, end in ends.items() if name not in self._known or self._known[name][0] != end}
        starts, look_back = self._offsets.starts(unread), _FIRST_LOOK_BACK
        while unread:
            tails = {name: (max(starts[name], end - look_back), end) for name, end in unread.items()}
            logs = {name: StateLog(0) for name in unread}
            for message in self._reader.read({name: [tail] for name, tail in tails.items() if tail[0] < tail[1]}):
                # Workers and `repair` report a record that is damaged or foreign.
                with suppress(LostStateError):
                    logs[message.topic() or "", message.partition() or 0].read(message.key(), message.value())
            for name, state_log in logs.items():
                if (checkpoint := state_log.take_checkpoint()) or tails[name][0] == starts[name]:
                    self._known[name] = unread.pop(name), checkpoint or Checkpoint()
            look_back *= 8
        return progress_of(self._job, [self._known[name][1] for name in partitions])
