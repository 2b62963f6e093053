"""How much of what a job has counted is still in its input topics."""

from collections.abc import Iterator, Mapping
from contextlib import closing

from confluent_kafka import Message

from ksketch.core.spans import Span
from ksketch.errors import InputError
from ksketch.job import Job
from ksketch.job.output import FOREVER
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.expansion import fit_fetches
from ksketch.kafka.input_identity import last_timestamps, recreated
from ksketch.kafka.offsets import Offsets, Partition
from ksketch.kafka.range_reader import OffsetsGoneError, RangeReader
from ksketch.stages.event_time import newest_trusted
from ksketch.wire.state import Checkpoint, InputState, known_inputs

_RECORDS_PROBED = 64


def newest_time(known: InputState, now: int) -> int:
    return max((moment for moment in (*known.recent, known.event_time) if moment is not None), default=now)


class KeptInput:
    def __init__(self, admin: Admin, job: Job, checkpoints: list[Checkpoint]) -> None:
        self.lost_through: int | None = None
        """Every record that is dated later is still there. None if all are."""
        self.cause = ""
        self._ranges: list[dict[Partition, Span]] = [{} for _ in checkpoints]
        present, now = admin.input_topics(job), admin.connection.clock.now()
        for topic, topic_id in admin.topic_ids(list(present)).items() if present else ():
            if checkpoints[0].input_ids.get(topic, topic_id) != topic_id:
                raise recreated(topic)
        every = {name: known for each in checkpoints for name, known in known_inputs(each).items()}
        with Offsets(admin.connection) as offsets:
            starts = offsets.starts([name for name in every if name[1] < present.get(name[0], 0)])
        for name, known in every.items():
            if known.lost_through is not None:
                self._note_loss(known.lost_through, f"{name[0]!r} was recreated, or lost records")
            if name not in starts and known.first_offset < known.offset:
                self._note_loss(newest_time(known, now), f"the job no longer reads {name[0]!r}")
            elif known.first_offset < min(starts.get(name, 0), known.offset):
                probed = (starts[name], min(known.offset, starts[name] + _RECORDS_PROBED))
                moments = last_timestamps(admin.connection, job, name, probed)
                oldest_kept = newest_trusted(moments) if moments else newest_time(known, now)
                self._note_loss(oldest_kept, f"retention has deleted records of {name[0]!r}")
        for ranges, checkpoint in zip(self._ranges, checkpoints, strict=True):
            for name, known in known_inputs(checkpoint).items():
                if name in starts:
                    ranges[name] = (max(known.first_offset, starts[name]), known.offset)

    @property
    def ranges(self) -> dict[Partition, Span]:
        """What is left of the offsets that any merge partition holds."""
        whole: dict[Partition, Span] = {}
        for ranges, _ in self.stretches():
            for name, (start, end) in ranges.items():
                first, last = whole.get(name, (start, end))
                whole[name] = min(first, start), max(last, end)
        return whole

    def distrust_compacted(self, admin: Admin, job: Job) -> None:
        """Nothing tells which records compaction has taken."""
        for topic, config in admin.configs(admin.input_topics(job)).items():
            if "compact" in config.get("cleanup.policy", ""):
                self._note_loss(FOREVER, f"{topic!r} is compacted")

    def stretches(self) -> list[tuple[dict[Partition, Span], set[int]]]:
        """Ranges of offsets, each with the merge partitions that hold it. Those differ while workers run."""
        by_holders: dict[frozenset[int], dict[Partition, Span]] = {}
        for name in sorted({name for ranges in self._ranges for name in ranges}):
            held = {index: ranges[name] for index, ranges in enumerate(self._ranges) if name in ranges}
            start = min(first for first, _ in held.values())
            for end in sorted({last for _, last in held.values() if last > start}):
                holders = frozenset(index for index, (_, last) in held.items() if last >= end)
                by_holders.setdefault(holders, {})[name], start = (start, end), end
        return [(ranges, set(holders)) for holders, ranges in by_holders.items()]

    def _note_loss(self, through: int, cause: str) -> None:
        if self.lost_through is None or through > self.lost_through:
            self.lost_through, self.cause = through, cause


def read_input(connection: Connection, ranges: Mapping[Partition, Span]) -> Iterator[Message]:
    fit_fetches(connection, ranges)
    try:
        with closing(RangeReader(connection, of_input=True)) as reader:
            yield from reader.read({name: [span] for name, span in ranges.items()})
    except OffsetsGoneError:
        raise InputError("Retention deleted input while it was being read. Nothing was changed. Try again.") from None
