"""`ksketch replay`: counts the dead letters that the job can now read.

One transaction holds their partials, the new position in the dead-letter topic, and a new copy of each letter
before that position that still cannot be read. The position travels with the partials, so it never expires.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field

import msgspec
from confluent_kafka import Message, TopicPartition

from ksketch.core.spans import Span
from ksketch.decoding.record import headers_of
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.letters import PendingLetters
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.partials_reader import read_sent
from ksketch.kafka.range_reader import OffsetsGoneError, RangeReader
from ksketch.kafka.topics import Topics, prepare_topics
from ksketch.recovery.lease import Lease
from ksketch.recovery.stopped_job import catch_up, is_merging, require_sound
from ksketch.stages.sketch.dead_letters import letter_write
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.bookmarks import Bookmark, Ledger
from ksketch.wire.letters import Letter, kind_of
from ksketch.wire.partials import ReplayProgress

_LETTERS_PER_COMMIT = 10_000
_BYTES_PER_COMMIT = 32 * 2**20

Chunk = list[tuple[Message, Letter]]


@dataclass
class Replayed:
    summarised: int = 0
    filtered: int = 0
    left: Counter[str] = field(default_factory=Counter)
    """The letters that still cannot be read, by reason."""


def replay_lease(admin: Admin, topics: Topics) -> Lease:
    job = topics.job
    partitions = all_partitions(admin.partition_counts([job.dead_letter_topic]))
    rival = "another `ksketch replay` or `ksketch rebuild` of this job is running. Wait for it to end."
    return Lease(admin.connection, topics, job.replay_group, partitions, rival)


def replay_positions(job: Job, progress: ReplayProgress | None) -> list[TopicPartition]:
    """The group keeps a copy of the progress, to outlast a loss of the state."""
    offsets, bookmark = {0: 0} | (progress.offsets if progress else {}), Bookmark(replay=progress).to_text()
    return [TopicPartition(job.dead_letter_topic, index, offset, bookmark) for index, offset in offsets.items()]


def replay(job: Job, connection: Connection) -> Replayed:
    """It can run beside workers. If there are none, it also merges what it counted."""
    admin = Admin(connection)
    require_sound(admin, job)
    topics = prepare_topics(admin, job)
    with replay_lease(admin, topics) as lease:
        lease.committed()
        outcome = _Replay(admin, topics, lease).run()
    if not is_merging(admin, job):
        catch_up(connection, topics)
    return outcome


class _Replay:
    def __init__(self, admin: Admin, topics: Topics, lease: Lease) -> None:
        self._connection, self._job, self._layout, self._lease = admin.connection, topics.job, topics.layout, lease
        self._inputs = topics.inputs
        sent = read_sent(admin.connection, topics.job)
        self._progress = sent.replay or ReplayProgress()
        self._letters = PendingLetters(admin, topics.job, sent.replay)

    def run(self) -> Replayed:
        outcome, ends = self._try_all()
        # Letters past the last readable one stay where they are, so a replay that can do nothing writes nothing.
        reached = {index: start for (_, index), (start, _) in self._letters.ranges.items()}
        self._letters.ranges = {name: (self._letters.ranges[name][0], end) for name, end in ends.items()}
        for chunk in self._chunks():
            stage = SketchStage(self._job, self._layout)
            unread = [failed for message, letter in chunk if (failed := _take(stage, message, letter, self._job))]
            reached |= {message.partition() or 0: (message.offset() or 0) + 1 for message, _ in chunk}
            self._commit(stage, unread, reached, outcome)
        return outcome

    def _try_all(self) -> tuple[Replayed, dict[Partition, int]]:
        outcome, ends = Replayed(), {}
        for chunk in self._chunks():
            stage = SketchStage(self._job, self._layout)
            for message, letter in chunk:
                if failed := _take(stage, message, letter, self._job):
                    outcome.left[kind_of(failed.reason)] += 1
                else:
                    ends[message.topic() or "", message.partition() or 0] = (message.offset() or 0) + 1
        return outcome, ends

    def _commit(self, stage: SketchStage, unread: list[Letter], reached: dict[int, int], outcome: Replayed) -> None:
        ledger, before = sum((cursor.ledger() for cursor in stage.cursors.values()), Ledger()), self._progress
        counts = before.summarised + ledger.summarised, before.filtered + ledger.filtered, before.commits + 1
        progress, now = ReplayProgress(self._letters.topic_id, dict(reached), *counts), self._connection.clock.now()
        writes = [
            *stage.commit_replay(now, progress),
            *(letter_write(self._job, self._layout, each, now) for each in unread),
        ]
        self._lease.commit(writes, replay_positions(self._job, progress))
        self._progress = progress
        outcome.summarised += ledger.summarised
        outcome.filtered += ledger.filtered

    def _chunks(self) -> Iterator[Chunk]:
        chunk: Chunk = []
        size = 0
        for message, letter in self._letters:
            chunk.append((message, letter))
            size += letter.full_size or len(letter.value)
            if len(chunk) >= _LETTERS_PER_COMMIT or size >= _BYTES_PER_COMMIT:
                yield self._completed(chunk)
                chunk, size = [], 0
        if chunk:
            yield self._completed(chunk)

    def _completed(self, chunk: Chunk) -> Chunk:
        """Takes from the input, where it still is, what a letter lacks: the rest of its value, or its timestamp."""
        self._lease.renew()
        lacking = {
            (letter.topic, letter.partition, letter.offset): letter
            for _, letter in chunk
            if (letter.full_size or letter.timestamp is None) and letter.partition < self._inputs.get(letter.topic, 0)
        }
        if not lacking:
            return chunk
        ranges: dict[Partition, list[Span]] = {}
        with Offsets(self._connection) as offsets:
            partitions = {(topic, index) for topic, index, _ in lacking}
            starts, ends = offsets.starts(partitions), offsets.ends(partitions)
        for topic, index, offset in lacking:
            if starts[topic, index] <= offset < ends[topic, index]:
                ranges.setdefault((topic, index), []).append((offset, offset + 1))
        with closing(RangeReader(self._connection)) as reader, suppress(OffsetsGoneError):
            for record in reader.read(ranges):
                letter, value = (
                    lacking.get((record.topic() or "", record.partition() or 0, record.offset() or 0)),
                    record.value() or b"",
                )
                if letter and len(value) == (letter.full_size or len(letter.value)) and value.startswith(letter.value):
                    letter.key, letter.value, letter.headers = record.key(), value, headers_of(record)
                    letter.timestamp, letter.full_size = record.timestamp()[1], None
        return chunk


def _take(stage: SketchStage, message: Message, letter: Letter, job: Job) -> Letter | None:
    """Sketches a letter. If it cannot, it gives the letter with its present reason."""
    if letter.full_size is not None:
        return msgspec.structs.replace(letter, reason="cut short, and no longer in the input")
    if not job.reads(letter.topic):
        return msgspec.structs.replace(letter, reason="from a topic that the job does not read")
    name = letter.topic, letter.partition
    if name not in stage.cursors:
        stage.assign(*name, 0, 0)
    # Letters that were replayed before and written again are out of order.
    stage.cursors[name].offset = 0
    record = letter.record(otherwise_at=message.timestamp()[1])
    stage.add([record])
    return next(iter(stage.dead_letters.take()), None) if stage.dead_letters.nbytes else None
