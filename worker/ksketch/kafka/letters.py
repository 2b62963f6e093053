"""Reads the dead letters that have not been replayed."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing

from confluent_kafka import Message

from ksketch.core.spans import Span
from ksketch.decoding.record import Record
from ksketch.errors import InputError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.range_reader import OffsetsGoneError, RangeReader
from ksketch.wire.letters import Letter, read_letter
from ksketch.wire.partials import ReplayProgress

_BYTES_COMPARED = 256


class PendingLetters:
    """Those that lie past the last replay, as of when this is made."""

    def __init__(self, admin: Admin, job: Job, replayed: ReplayProgress | None) -> None:
        topic, self._connection = job.dead_letter_topic, admin.connection
        partitions = all_partitions(admin.partition_counts([topic]))
        self.topic_id = admin.topic_ids([topic]).get(topic, "") if partitions else ""
        is_same_topic = replayed is not None and (
            "" in (self.topic_id, replayed.topic_id) or self.topic_id == replayed.topic_id
        )
        done = replayed.offsets if replayed and is_same_topic else {}
        with Offsets(admin.connection) as offsets:
            starts, ends = offsets.starts(partitions), offsets.ends(partitions)
        self.ranges: dict[Partition, Span] = {
            name: (max(starts[name], done.get(name[1], 0)), ends[name]) for name in partitions
        }

    def __iter__(self) -> Iterator[tuple[Message, Letter]]:
        try:
            with closing(RangeReader(self._connection)) as reader:
                for message in reader.read({name: [span] for name, span in self.ranges.items()}):
                    if (letter := read_letter(message)) is not None:
                        yield message, letter
        except OffsetsGoneError:
            raise InputError("Retention deleted dead letters while they were read. Try again.") from None


class WithoutLetters:
    """Leaves out of the input what is still a dead letter. A corrected job could read it, but only `replay` may."""

    def __init__(self, letters: PendingLetters) -> None:
        self.left_out = 0
        # An input topic that was recreated has other records at the same offsets.
        self._marks: dict[Partition, dict[int, int]] = {}
        for _, letter in letters:
            self._marks.setdefault((letter.topic, letter.partition), {})[letter.offset] = _mark(letter.value)

    def __call__(self, records: Iterable[Record]) -> Iterable[Record]:
        return filter(self._is_counted, records) if self._marks else records

    def _is_counted(self, record: Record) -> bool:
        marks = self._marks.get((record.topic() or "", record.partition() or 0), {})
        is_letter = (mark := marks.get(record.offset() or 0)) is not None and mark == _mark(record.value() or b"")
        self.left_out += is_letter
        return not is_letter


def _mark(value: bytes) -> int:
    return zlib.crc32(value[:_BYTES_COMPARED])
