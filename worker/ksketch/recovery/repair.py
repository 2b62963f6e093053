"""`ksketch repair`: finds what stops a job, and mends it."""

from contextlib import closing

from ksketch.errors import LostStateError, StateError
from ksketch.job import Job
from ksketch.job.summary import stored_summary
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.input_identity import check_inputs
from ksketch.kafka.merge_driver import MergeDriver
from ksketch.kafka.offsets import all_partitions
from ksketch.kafka.partials_reader import read_batches
from ksketch.kafka.resuming import require_finished
from ksketch.kafka.topics import Topics
from ksketch.recovery.new_state import make_state_anew
from ksketch.recovery.positions import Positions
from ksketch.recovery.stopped_job import (
    catch_up,
    committed_input,
    editing,
    require_has_run,
    require_no_workers,
    topics_as_stored,
)
from ksketch.stages.merge.findings import dated_ahead, removed_summaries, watermark_ahead
from ksketch.wire.state import Checkpoint

_ANEW = "The job's partials and state will be made anew. Its summaries, its ledger and its place in the input are kept."
_COUNT_AGAIN = (
    "Each summary will then be counted again, as far back as the input is whole. That reads all of the input."
)


def _cause_of(error: LostStateError) -> str:
    """Its first sentence. The rest tells the reader to run this command."""
    return str(error).partition(". ")[0]


def repair(job: Job, connection: Connection) -> list[str]:
    return Repair(job, connection).carry_out()


class Repair:
    """Making it only looks."""

    def __init__(self, job: Job, connection: Connection) -> None:
        self.faults: list[str] = []
        """What it can mend, and how."""
        self.for_the_user: list[str] = []
        """What stops the job, and needs an edit or a choice."""
        self.remarks: list[str] = []
        self._job, self._admin = job, Admin(connection)
        self._needs_new_state = False
        require_has_run(self._admin, job)
        try:
            self._examine()
        except LostStateError as error:
            self._needs_new_state = True
            self.faults = [f"{_cause_of(error)}.", _ANEW, _COUNT_AGAIN]

    def carry_out(self) -> list[str]:
        """Returns what there is to say of the outcome."""
        if self._needs_new_state:
            return make_state_anew(self._job, self._admin.connection)
        if self.faults:
            self._go_on_in_changed_input()
        return []

    def _examine(self) -> None:
        admin, job = self._admin, self._job
        committed = committed_input(admin, job)
        require_finished(committed)
        topics, sent = topics_as_stored(admin, job)
        for _, bookmark in committed.values():
            topics.require_same(bookmark.identities if bookmark else {})
        self._try_restoring(topics)
        self.faults += Positions(admin, job, sent, committed).changes.values()
        if watermark_ahead(sent, admin.connection.clock.now()):
            self._needs_new_state = True
            self.faults += ["Records that were dated ahead have taken the watermark past the clock.", _ANEW]
        self._examine_job_file(sent)
        self.remarks += filter(None, [dated_ahead(sent), removed_summaries(job, sent)])

    def _try_restoring(self, topics: Topics) -> None:
        """As a worker would."""
        connection, job = self._admin.connection, topics.job
        with (
            closing(MergeDriver(topics, connection, connection.clock)) as driver,
            closing(connection.reader({"group.id": job.merge_group})) as consumer,
        ):
            for partition in all_partitions({job.partials_topic: topics.layout.partitions}):
                first = driver.start(consumer, [partition])[partition]
                driver.reset()
                read_batches(connection, job, partition[1], first, lambda *_: None)

    def _examine_job_file(self, sent: Checkpoint) -> None:
        job = self._job
        for name in sorted(sent.definitions.keys() & job.summaries.keys()):
            try:
                job.summaries[name].succeeding(name, stored_summary(name, sent.definitions[name]))
            except StateError as error:
                self.for_the_user.append(str(error))
        try:
            check_inputs(job, sent)
        except StateError as error:
            self.for_the_user.append(str(error))

    def _go_on_in_changed_input(self) -> None:
        admin, job = self._admin, self._job
        require_no_workers(admin, job)
        topics, _ = topics_as_stored(admin, job)
        committed = committed_input(admin, job)
        checkpoints = catch_up(admin.connection, topics)
        positions = Positions(admin, job, checkpoints[0], committed)
        # Offsets first. Until the checkpoints agree with them, workers still refuse to start.
        positions.commit(topics)
        with editing(admin.connection, topics, checkpoints) as edit:
            for index, checkpoint in enumerate(edit.checkpoints):
                positions.write_into(checkpoint, is_first=index == 0)
            edit.commit()
