"""Stops or warns a new job that can read none of its input, before it turns all of it into dead letters."""

import logging
from collections.abc import Sequence

from ksketch.decoding.record import Record
from ksketch.errors import InputError, UnavailableError
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, all_partitions
from ksketch.kafka.sampling import newest_records
from ksketch.kafka.topics import Topics
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.bookmarks import Ledger

_SECOND_OPINION = 200

log = logging.getLogger("ksketch.input")


class FirstRecords:
    def __init__(self, topics: Topics, connection: Connection) -> None:
        self._topics, self._connection = topics, connection
        self._watching = True

    def before_commit(self, stage: SketchStage, offsets: Offsets) -> None:
        """If the job's first records are all dead letters, it warns, or with `require_readable` raises InputError."""
        if not self._watching:
            return
        pending = _ledger(stage)
        if pending.read == pending.tombstones:
            return
        if not _has_readable(pending) and self._job_is_new(offsets) and not self._can_read_newest():
            self._object(stage, pending)
        self._watching = False

    def _object(self, stage: SketchStage, pending: Ledger) -> None:
        if self._topics.job.input.require_readable:
            reason = dict(next(stage.dead_letters.drain()).headers or ())["ksketch.reason"]
            raise InputError(
                f"The job can read none of its first {pending.dead_lettered:,} record(s), such as: {reason!s}. No "
                "record was committed. Correct input.format or input.timestamp, and start it again. To make such "
                "records dead letters and go on, set input.require_readable to false."
            )
        log.warning(
            "The job can read none of its first %d record(s), and is making dead letters of its whole input. Correct "
            "input.format or input.timestamp, then run `ksketch replay` to count them. With input.require_readable, "
            "a new job stops instead",
            pending.dead_lettered,
        )

    def _job_is_new(self, offsets: Offsets) -> bool:
        committed = offsets.committed(all_partitions(self._topics.inputs)).values()
        return all(bookmark.ledger.read == bookmark.ledger.tombstones for _, bookmark in committed if bookmark)

    def _can_read_newest(self) -> bool:
        """Of all partitions. This worker may have only one that starts with junk."""
        records: Sequence[Record] = newest_records(self._connection, self._topics.inputs, _SECOND_OPINION)
        trial = SketchStage(self._topics.job, self._topics.layout)
        for partition in all_partitions(self._topics.inputs):
            trial.assign(*partition, 0, 0)
        try:
            trial.add(records)
        except UnavailableError:
            return True  # Some are at least framed as the job expects.
        return _has_readable(_ledger(trial))


def _ledger(stage: SketchStage) -> Ledger:
    return sum((cursor.ledger() for cursor in stage.cursors.values()), Ledger())


def _has_readable(ledger: Ledger) -> bool:
    return bool(ledger.summarised or ledger.filtered)
