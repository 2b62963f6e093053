"""Where a job stands in its input, and where it can go on if an input topic is no longer what it was."""

from dataclasses import dataclass, replace

from confluent_kafka import TopicPartition

from ksketch.errors import UsageError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.input_identity import has_other_records
from ksketch.kafka.offsets import Committed, Offsets, Partition, all_partitions
from ksketch.kafka.resuming import bookmark_of
from ksketch.kafka.topics import Topics
from ksketch.recovery.kept_input import newest_time
from ksketch.recovery.lease import AGAIN, Lease
from ksketch.stages.event_time import AHEAD
from ksketch.wire.bookmarks import Bookmark, Ledger
from ksketch.wire.state import Checkpoint, InputState, known_inputs


@dataclass
class Position:
    offset: int
    bookmark: Bookmark


class Positions:
    """From the group's offsets and from what is stored, whichever is further."""

    def __init__(self, admin: Admin, job: Job, sent: Checkpoint, committed: Committed) -> None:
        self.by_partition: dict[Partition, Position] = {}
        self.changes: dict[str, str] = {}
        """By topic, what has happened to it and where the job will go on."""
        self._admin, self._job, self._sent, self._known = admin, job, sent, known_inputs(sent)
        self._counts, self._now = admin.input_topics(job), admin.connection.clock.now()
        self._ids = admin.topic_ids(list(self._counts)) if self._counts else {}
        with Offsets(admin.connection) as offsets:
            self._starts, self._ends = (
                offsets.starts(all_partitions(self._counts)),
                offsets.ends(all_partitions(self._counts)),
            )
        stored = {name: Position(known.offset, bookmark_of(known)) for name, known in self._known.items()}
        marked = {name: Position(offset, bookmark) for name, (offset, bookmark) in committed.items() if bookmark}
        self._committed = {name: each.offset for name, each in marked.items()}
        for topic in self._counts:
            self._settle(topic, _of_topic(stored, topic), _of_topic(marked, topic))

    def commit(self, topics: Topics, unfinished: bool = False) -> None:
        """To the sketch stage's group. It refuses if a worker has read on since `committed` was taken."""
        positions = []
        for name, each in self.by_partition.items():
            bookmark = replace(each.bookmark, identities=topics.identities, unfinished=unfinished or None)
            positions.append(TopicPartition(*name, each.offset, bookmark.to_text()))
        rival = "a worker of the job has started. Stop it, and run the command again."
        with Lease(self._admin.connection, topics, self._job.name, all_partitions(self._counts), rival) as lease:
            found = lease.committed().items()
            if any(bookmark and offset != self._committed.get(name) for name, (offset, bookmark) in found):
                raise UsageError(f"A worker of the job has run meanwhile. Keep all of them stopped. {AGAIN}")
            lease.commit([], positions)
        self._committed |= {name: each.offset for name, each in self.by_partition.items()}

    def write_into(self, checkpoint: Checkpoint, is_first: bool) -> None:
        """`is_first` is for merge partition 0, which alone has the ledgers and the ids."""
        for topic in {topic for topic, _ in self.by_partition}:
            inputs = {}
            for (_, index), each in _of_topic(self.by_partition, topic).items():
                known, bookmark = self._known.get((topic, index)), each.bookmark
                recent = [moment for moment in known.recent if moment <= self._now + AHEAD] if known else []
                inputs[index] = InputState(bookmark.first_offset or 0, each.offset, recent=recent, support=0)
                inputs[index].ledger = bookmark.ledger.counts() if is_first else None
                inputs[index].lost_through = bookmark.lost_through
            checkpoint.inputs = checkpoint.inputs | {topic: inputs}
            checkpoint.topics = checkpoint.topics | {topic: self._counts[topic]}
            checkpoint.first_topics = checkpoint.first_topics | {topic: max(inputs) + 1}
            if is_first and topic in self._ids:
                checkpoint.input_ids = checkpoint.input_ids | {topic: self._ids[topic]}
        checkpoint.idle_from = None

    def _settle(self, topic: str, stored: dict[Partition, Position], marked: dict[Partition, Position]) -> None:
        held = stored | {
            name: each for name, each in marked.items() if name not in stored or each.offset >= stored[name].offset
        }
        earlier_ids = {self._sent.input_ids.get(topic), *(each.bookmark.input_id for each in marked.values())} - {None}
        if self._is_recreated(topic, earlier_ids, held, marked):
            has_ledgers = any(self._known[name].ledger for name in stored)
            self._start_over(topic, list((stored if has_ledgers else held).values()))
            return
        for name, each in held.items():
            bookmark = replace(
                each.bookmark, input_id=self._ids.get(topic), first_offset=self._first_offset(name, each)
            )
            if each.offset > self._ends[name]:
                self.changes[topic] = (
                    f"The input topic {topic!r} has lost its newest records. The job will go on from its end."
                )
                bookmark.lost_through = self._lost_through(topic)
                bookmark.first_offset = min(bookmark.first_offset or 0, self._ends[name])
            self.by_partition[name] = Position(min(each.offset, self._ends[name]), bookmark)

    def _is_recreated(
        self,
        topic: str,
        earlier_ids: set[str | None],
        held: dict[Partition, Position],
        marked: dict[Partition, Position],
    ) -> bool:
        if any(name not in self._ends for name in held):
            return True
        if earlier_ids and topic in self._ids:
            return earlier_ids != {self._ids[topic]}
        return any(each.offset > self._ends[name] for name, each in held.items()) or any(
            has_other_records(self._admin.connection, self._job, name, self._known[name], self._starts[name])
            for name in held.keys() - marked.keys()
        )

    def _start_over(self, topic: str, earlier: list[Position]) -> None:
        self.changes[topic] = (
            f"The input topic {topic!r} was deleted and created again. The job will go on from its start."
        )
        # The new topic may have fewer partitions, so the first one carries the ledger.
        total = sum((each.bookmark.ledger for each in earlier), Ledger())
        for name in all_partitions({topic: self._counts[topic]}):
            bookmark = Bookmark(ledger=Ledger() if name[1] else total, input_id=self._ids.get(topic))
            bookmark.first_offset, bookmark.lost_through = self._starts[name], self._lost_through(topic)
            self.by_partition[name] = Position(self._starts[name], bookmark)

    def _lost_through(self, topic: str) -> int:
        counted = [known for name, known in self._known.items() if name[0] == topic and known.recent]
        return min(self._now, max((newest_time(known, self._now) for known in counted), default=self._now))

    def _first_offset(self, name: Partition, position: Position) -> int:
        if name in self._known:
            return self._known[name].first_offset
        if position.bookmark.first_offset is not None:
            return position.bookmark.first_offset
        # The first release kept it only in the state.
        ledger = position.bookmark.ledger
        return 0 if self._job.input.start == "earliest" else position.offset - ledger.read - ledger.skipped


def _of_topic(positions: dict[Partition, Position], topic: str) -> dict[Partition, Position]:
    return {name: each for name, each in positions.items() if name[0] == topic}
