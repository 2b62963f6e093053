"""The simulation must catch each of these. Most undo a row of the table in docs/architecture.md."""

import re
from functools import cache

import pytest
from confluent_kafka import KafkaException

from harness.model.connection import ModelConnection
from harness.model.consumer import Consumer
from harness.model.groups import Membership
from harness.model.producer import Producer
from harness.simulation.episode import Episode
from harness.simulation.fleet import Build
from harness.simulation.oracle import Violation
from ksketch.errors import KsketchError
from ksketch.kafka.merge_driver import MergeDriver
from ksketch.kafka.sketch_driver import SketchDriver
from ksketch.wire.bookmarks import Ledger
from ksketch.wire.state import NEVER

MOST_SEEDS = 600


def with_client(**classes):
    return Build(connection=type("Planted", (ModelConnection,), classes))


class NeverFenced(Consumer):
    def consumer_group_metadata(self):
        return Membership(super().consumer_group_metadata().group)


class CommitsWithNoMemberId(Consumer):
    def memberid(self):
        return super().memberid() or "someone"


class ReadsAbortedRecords(Consumer):
    def __init__(self, cluster, settings):
        merges = settings["group.id"].endswith("-merge")
        super().__init__(cluster, settings | {"isolation.level": "read_uncommitted"} if merges else settings)


class DoesNotSeek(Consumer):
    def seek(self, position):
        pass


class TakesTheStableOffsetForTheEnd(Consumer):
    def _offset_at(self, name, moment):
        return min(super()._offset_at(name, moment), self._cluster.logs[name].stable)


class TakesAFailedCommitForDone(Producer):
    def commit_transaction(self, timeout):
        try:
            super().commit_transaction(timeout)
        except KafkaException as error:
            if not error.args[0].txn_requires_abort():
                raise
            self.abort_transaction()


class DeadLettersOutsideTheTransaction(Producer):
    def produce(self, topic, *arguments, **options):
        if topic.endswith("-dead-letters"):
            Producer(self._cluster, {}).produce(topic, *arguments, **options)
        else:
            super().produce(topic, *arguments, **options)


class RebuildLeavesOldParts(Producer):
    def produce(self, topic, value, *arguments, **options):
        if value is not None or "-summaries" not in topic:
            super().produce(topic, value, *arguments, **options)


class DoesNotWaitForPendingOffsets(SketchDriver):
    def last_commit(self, consumer, partitions):
        return self.retry.until_done("read offsets", lambda: self.offsets.committed(partitions))


class KeepsCellsAfterAnAbort(SketchDriver):
    def reset(self):
        self.stage.release(list(self.stage.cursors))


class ForgetsTheLedger(SketchDriver):
    def last_commit(self, consumer, partitions):
        found = super().last_commit(consumer, partitions)
        for _, bookmark in found.values():
            bookmark.ledger = Ledger()
        return found


class AfterRestore(MergeDriver):
    def start(self, consumer, partitions):
        offsets = super().start(consumer, partitions)
        for _, index in partitions:
            for windows in self.stage.partitions[index].windows.values():
                self.spoil(windows)
        return offsets


class ForgetsWhatHasClosed(AfterRestore):
    def spoil(self, windows):
        windows.state.closed_through = NEVER


class ForgetsRevisions(AfterRestore):
    def spoil(self, windows):
        for cell in windows.cells:
            cell.revision = 0


class ForgetsStoredHoursAndDays(AfterRestore):
    def spoil(self, windows):
        for cell in list(windows.cells) if windows.fold else ():
            windows._remove(cell)


# Each with what a failure must say, where the bug is there to try one check.
BUGS = {
    "no fencing": (with_client(consumer_class=NeverFenced), None),
    "no member id": (with_client(consumer_class=CommitsWithNoMemberId), None),
    "aborted partials": (with_client(consumer_class=ReadsAbortedRecords), None),
    "no seek": (with_client(consumer_class=DoesNotSeek), None),
    "short restore": (with_client(consumer_class=TakesTheStableOffsetForTheEnd), None),
    "failed commit": (with_client(producer_class=TakesAFailedCommitForDone), None),
    "dead letters": (with_client(producer_class=DeadLettersOutsideTheTransaction), "dead letters"),
    "pending offsets": (Build(sketch=DoesNotWaitForPendingOffsets), None),
    "kept cells": (Build(sketch=KeepsCellsAfterAnAbort), "totals are wrong"),
    "ledger": (Build(sketch=ForgetsTheLedger), "the ledger"),
    "finals": (Build(merge=ForgetsWhatHasClosed), "a final was replaced"),
    "revisions": (Build(merge=ForgetsRevisions), "the revision went"),
    "folds": (Build(merge=ForgetsStoredHoursAndDays), "summaries-1[hd]"),
}
QUICK = {"kept cells", "ledger", "finals", "revisions"}


@cache
def run_without_bugs(seed, *mistakes):
    Episode(seed, mistakes=list(mistakes)).run()


def require_caught(build, symptom, *mistakes):
    for seed in range(MOST_SEEDS):
        try:
            Episode(seed, build, mistakes=list(mistakes)).run()
        except Violation as violation:
            # A planted bug that has merely gone out of date would raise something else.
            assert isinstance(violation.__cause__, KsketchError | None)
            if re.search(symptom or "", str(violation)):
                return run_without_bugs(seed, *mistakes)
    pytest.fail("No seed caught it.")


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in BUGS]
)
def test_a_planted_bug_is_caught(name):
    require_caught(*BUGS[name])


def test_a_bug_in_a_command_is_caught():
    require_caught(with_client(producer_class=RebuildLeavesOldParts), "totals are wrong", "rebuild")
