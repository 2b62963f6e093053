"""Where the sketch stage takes up an input partition.

The group's offsets say so, but they can expire, be deleted or be moved. What the job has stored is the authority.
"""

import logging
from dataclasses import dataclass, replace

from ksketch.errors import LostStateError
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.input_identity import (
    assigned_topics,
    check_inputs,
    has_other_records,
    recreated,
    refuse_other_inputs,
    truncated,
)
from ksketch.kafka.offsets import Committed, Offsets, Partition, all_partitions
from ksketch.kafka.partials_reader import read_sent
from ksketch.kafka.topics import Topics
from ksketch.wire.bookmarks import Bookmark, Ledger
from ksketch.wire.state import Checkpoint, InputState

_ID_TIMEOUT = 2.0

log = logging.getLogger("ksketch.kafka")


@dataclass
class Resumption:
    offset: int
    skipped: int
    """How many offsets before it were never read."""
    bookmark: Bookmark


class Resuming:
    def __init__(self, topics: Topics, connection: Connection, offsets: Offsets, ends: dict[Partition, int]) -> None:
        """`ends` are those of the input when the worker started."""
        self.input_ids: dict[str, str] = {}
        self._topics, self._job, self._connection = topics, topics.job, connection
        self._offsets, self._ends_at_start = offsets, ends
        # The built-in cluster has neither ids nor admin calls.
        self._admin = Admin(connection) if topics.identities else None
        self._has_read_stored = self._job_is_new = False

    def find(self, partitions: list[Partition], committed: Committed) -> dict[Partition, Resumption]:
        if self._admin is not None:
            self.input_ids |= self._admin.topic_ids(sorted({topic for topic, _ in partitions}))
        sent = Checkpoint()
        if not self._has_read_stored:
            others = [name for name in all_partitions(self._topics.inputs) if name not in partitions]
            require_finished(committed | self._offsets.committed(others))
        lacks_offsets = not all(committed.get(name, (0, None))[1] for name in partitions)
        if lacks_offsets or not self._has_read_stored:
            # What the worker read as it started will not do: it may have stood by for days since.
            # With its offsets in hand, the stage is not held up by a transaction that someone has left open.
            sent = read_sent(self._connection, self._job, wait=lacks_offsets)
            if not self._has_read_stored and self._job.input.require_same:
                check_inputs(self._job, sent)
            self._has_read_stored, self._job_is_new = True, not sent.topics
        # Asked last, so that nothing that is stored can lie beyond them.
        starts, ends = self._offsets.starts(partitions), self._offsets.ends(partitions)
        found = {}
        for name in partitions:
            offset, bookmark = committed.get(name, (None, None))
            found[name] = self._resume(name, offset, bookmark, sent, starts[name], ends[name])
        return found

    def before_commit(self, read_from: set[str]) -> None:
        """A consumer goes on at its old offset in a topic that is recreated under it. That must never be committed."""
        if self._admin is None:
            return
        for topic, found in self._admin.topic_ids(sorted(read_from), _ID_TIMEOUT).items() if read_from else ():
            if self.input_ids.setdefault(topic, found) != found:
                raise recreated(topic)
        # Two job files that start together have nothing stored to be held against.
        if self._job_is_new and self._job.input.require_same:
            assigned = assigned_topics(self._admin, self._job.name)
            if others := [
                topic for topic in assigned if not self._job.reads(topic) and topic not in (self._job.input.was or ())
            ]:
                refuse_other_inputs(self._job, others)
        self._job_is_new = False

    def _resume(
        self, name: Partition, offset: int | None, bookmark: Bookmark | None, sent: Checkpoint, start: int, end: int
    ) -> Resumption:
        require_finished({name: (offset or 0, bookmark)})
        topic, known = name[0], sent.inputs.get(name[0], {}).get(name[1])
        earlier_ids = {sent.input_ids.get(topic), bookmark and bookmark.input_id} - {None}
        if topic in self.input_ids and earlier_ids - {self.input_ids[topic]}:
            raise recreated(topic)
        counted = offset if bookmark else None
        if known is not None and (counted is None or counted < known.offset):
            if (
                not earlier_ids
                and known.offset <= end
                and has_other_records(self._connection, self._job, name, known, start)
            ):
                raise recreated(topic)
            counted, bookmark = known.offset, bookmark_of(known)
            offset = self._at_least_counted(name, offset, counted)
        if offset is None:
            offset = self._first_offset(name, start, end, sent)
        if offset > end:
            raise truncated(name, offset, end)
        offset = max(offset, start)
        if skipped := 0 if counted is None else offset - counted:
            log.error(
                "%d offsets of %s partition %d (%d to %d) were deleted or skipped before the job read them. "
                "Summaries lack those records. Raise the topic's retention or add workers",
                *(skipped, *name, counted, offset - 1),
            )
        bookmark = replace(bookmark or Bookmark(first_offset=offset), input_id=self.input_ids.get(topic))
        if bookmark.first_offset is None and known is not None:
            bookmark.first_offset = known.first_offset
        return Resumption(offset, skipped, bookmark)

    def _at_least_counted(self, name: Partition, offset: int | None, counted: int) -> int:
        if offset is not None and offset >= counted:
            return offset
        log.warning(
            "The group %s has %s for %s partition %d, but the job has counted up to offset %d, and goes on from "
            "there. To count records again, use `ksketch rebuild`",
            *(self._job.name, "no offset" if offset is None else f"offset {offset}", *name, counted),
        )
        return counted

    def _first_offset(self, name: Partition, start: int, end: int, sent: Checkpoint) -> int:
        topic, index = name
        if (moment := self._job.input.start_time) is not None:
            found = self._offsets.at_time([name], moment)[name]
            return found if found >= 0 else end
        # All that is in a partition added since the job began is new.
        added_since = sent.first_topics and index >= sent.first_topics.get(topic, 0)
        if self._job.input.start == "earliest" or added_since:
            return start
        # The end when the worker started, so that neither a slow join nor a rewind skips records.
        return self._ends_at_start.get(name, start)


def require_finished(committed: Committed) -> None:
    if any(bookmark and bookmark.unfinished for _, bookmark in committed.values()):
        raise LostStateError(
            "A repair of this job was cut short. Stop all workers, and run `ksketch repair` to its end."
        )


def bookmark_of(known: InputState) -> Bookmark:
    return Bookmark(
        ledger=Ledger(*known.ledger or ()), first_offset=known.first_offset, lost_through=known.lost_through
    )
