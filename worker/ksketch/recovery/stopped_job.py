"""Works on the state of a job whose workers are stopped."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from confluent_kafka import Consumer, TopicPartition

from ksketch.errors import StateError, UsageError
from ksketch.job import Job
from ksketch.job.summary import stored_summary
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import FORMAT_MARK, Connection, member_id
from ksketch.kafka.loop import run_stage
from ksketch.kafka.merge_driver import MergeDriver
from ksketch.kafka.offsets import Committed, Offsets, Partition, all_partitions
from ksketch.kafka.partials_reader import read_sent
from ksketch.kafka.resuming import require_finished
from ksketch.kafka.state_reader import last_checkpoints, read_state
from ksketch.kafka.topics import Topics, prepare_topics
from ksketch.recovery.lease import AGAIN, Lease
from ksketch.stages.outputs import Write
from ksketch.wire.bookmarks import Bookmark
from ksketch.wire.state import CHECKPOINT, Checkpoint, Snapshot, StateKey, StateLog

_WORKER_STARTED = f"A worker of the job has started. Stop it. {AGAIN}"
_TAKE_OVER_SECONDS = 30
_ROUNDS = 5


def for_commands(connection: Connection) -> Connection:
    """Its group members can be told from workers, and never take a worker's static place."""
    settings = {key: value for key, value in connection.settings.items() if key != "group.instance.id"}
    return replace(connection, settings={"client.id": _command_id(connection.name), **settings})


def is_merging(admin: Admin, job: Job) -> bool:
    """Whether any worker runs the merge stage."""
    return bool(_workers(admin, job)[job.merge_group])


def require_no_workers(admin: Admin, job: Job) -> None:
    if workers := max(map(len, _workers(admin, job).values())):
        raise UsageError(
            f"The job has {workers} running worker(s). Stop them first; one that was killed leaves the group "
            "after its session timeout."
        )


def _workers(admin: Admin, job: Job) -> dict[str, list[str]]:
    """The client ids in each stage's group. It waits for a command that was killed to drop out."""
    clock = admin.connection.clock
    deadline = clock.monotonic() + 2 * admin.connection.session_timeout / 1000
    while True:
        members = admin.client_ids([job.name, job.merge_group])
        if not any(_command_id(job.name) in ids for ids in members.values()):
            return members
        if clock.monotonic() > deadline:
            raise UsageError("Another ksketch command is changing this job. Wait for it to end.")
        clock.sleep(0.5)


def _command_id(name: str) -> str:
    return member_id(name, "command") + FORMAT_MARK


def require_has_run(admin: Admin, job: Job) -> None:
    if not admin.partition_counts(job.own_topics):
        raise UsageError(f"The job {job.name} has never run on {job.bootstrap}, so it has stored nothing.")


def require_sound(admin: Admin, job: Job) -> None:
    require_has_run(admin, job)
    require_finished(committed_input(admin, job))


def committed_input(admin: Admin, job: Job) -> Committed:
    with Offsets(admin.connection) as offsets:
        return offsets.committed(all_partitions(admin.input_topics(job)), timeout=30)


def topics_as_stored(admin: Admin, job: Job) -> tuple[Topics, Checkpoint]:
    """The topics, under a job that can merge what is stored whatever edits its file has had, and `read_sent`."""
    if len(admin.partition_counts([job.state_topic, job.partials_topic])) < 2:
        return prepare_topics(admin, job), read_sent(admin.connection, job)
    sent, summaries = read_sent(admin.connection, job), dict(job.summaries)
    for name in sent.definitions.keys() & summaries.keys():
        stored = stored_summary(name, sent.definitions[name])
        try:
            summaries[name].succeeding(name, stored)
        except StateError:
            summaries[name] = stored
    stored_input = job.input.model_copy(update={"was": tuple(sent.input_topics or sent.topics)})
    return prepare_topics(admin, job.model_copy(update={"input": stored_input, "summaries": summaries})), sent


def catch_up(connection: Connection, topics: Topics) -> list[Checkpoint]:
    """Merges all partials, then drafts and stores every cell, as the last worker does when it stops."""
    job = topics.job
    for _ in range(_ROUNDS):
        driver = _CatchingUp(topics, connection)
        run_stage(driver, threading.Lock())
        checkpoints = last_checkpoints(connection, job.state_topic, topics.layout.partitions, wait=True)
        if (
            all(_is_settled(each, driver.ends[job.partials_topic, index]) for index, each in enumerate(checkpoints))
            and driver.health.commits
        ):
            return checkpoints
    raise UsageError(f"The job's partials could not all be merged. Check that no worker runs. {AGAIN}")


def _is_settled(checkpoint: Checkpoint, end: int) -> bool:
    states = [state for folds in checkpoint.windows.values() for state in folds.values()]
    is_published = all(state.drafted and state.closing is None for state in states)
    return is_published and checkpoint.stored_offset == checkpoint.applied_offset >= end


class _CatchingUp(MergeDriver):
    def __init__(self, topics: Topics, connection: Connection) -> None:
        super().__init__(topics, connection, connection.clock)
        self.ends = self.offsets.ends(_merge_partitions(topics))
        self._complete_at = self.clock.monotonic()

    def on_step(self, consumer: Consumer) -> None:
        super().on_step(consumer)
        reached, now = self.read_up_to(), self.clock.monotonic()
        if len(reached) == len(self.ends):
            self._complete_at = now
            if not self.health.replaying and all(reached[name] >= end for name, end in self.ends.items()):
                self.stopping.set()
        elif now - self._complete_at > _TAKE_OVER_SECONDS + self.connection.session_timeout / 1000:
            raise UsageError(_WORKER_STARTED)

    def before_release(self, partitions: list[Partition]) -> None:
        super().before_release(partitions)
        # The job file may have a summary that no checkpoint knows yet. A commit during a replay would take the
        # checkpoint back.
        for partition in self.stage.partitions.values():
            partition.changed = not partition.replaying


class StateEdit:
    """Changes to the checkpoints and the cells, which commit together with what they publish."""

    def __init__(self, topics: Topics, logs: dict[int, StateLog], lease: Lease) -> None:
        self.checkpoints = [log.take_checkpoint() or Checkpoint() for log in logs.values()]
        self.cells = [dict(log.take_snapshots()) for log in logs.values()]
        self.writes: list[Write] = []
        self._topics, self._logs, self._lease = topics, logs, lease

    def store(self, index: int, key: StateKey, value: Snapshot | Checkpoint | None) -> None:
        for record in self._logs[index].write(key, value):
            self.writes.append(Write(self._topics.job.state_topic, *record, index))

    def delete_cells(self, is_doomed: Callable[[StateKey, Snapshot], bool]) -> int:
        doomed = [(index, key) for index, cells in enumerate(self.cells) for key in cells if is_doomed(key, cells[key])]
        for index, key in doomed:
            self.store(index, key, None)
        return len(doomed)

    def commit(self, writes: Iterable[Write] = ()) -> None:
        self.writes.extend(writes)
        positions, bookmark = [], Bookmark(self._topics.identities).to_text()
        for index, checkpoint in enumerate(self.checkpoints):
            checkpoint.sequence += 1
            checkpoint.identities, checkpoint.draft_offsets = self._topics.identities, []
            self.store(index, CHECKPOINT, checkpoint)
            positions.append(
                TopicPartition(self._topics.job.partials_topic, index, checkpoint.applied_offset, bookmark)
            )
        self._lease.commit(self.writes, positions)


@contextmanager
def editing(connection: Connection, topics: Topics, expected: list[Checkpoint]) -> Iterator[StateEdit]:
    """`expected` is what `catch_up` gave. A worker that has committed since would make the edit wrong."""
    job = topics.job
    with Lease(connection, topics, job.merge_group, _merge_partitions(topics), _WORKER_STARTED) as lease:
        lease.committed()
        logs = {index: StateLog(topics.layout.state_size) for index in range(topics.layout.partitions)}
        read_state(connection, job.state_topic, logs)
        edit = StateEdit(topics, logs, lease)
        if [each.sequence for each in edit.checkpoints] != [each.sequence for each in expected]:
            raise UsageError(_WORKER_STARTED)
        yield edit


def _merge_partitions(topics: Topics) -> list[Partition]:
    return all_partitions({topics.job.partials_topic: topics.layout.partitions})
