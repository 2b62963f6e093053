"""Makes a job's partials and state anew, and keeps its summaries and its place in the input.

1. If the state can be read, everything in it is drafted.
2. The job's place goes into its group's offsets, marked so that no worker starts.
3. The two topics are made again. Their checkpoints say which windows are final, by what is published. Each draft is
   sealed.
4. If the state could not be read, every summary is rebuilt as far back as the input is whole.
5. The mark is taken off. Until then, the same steps can be taken again.
"""

from collections.abc import Iterator
from contextlib import suppress

from ksketch.core.spans import Span, union
from ksketch.errors import InputError, LostStateError, StateError, UsageError
from ksketch.job import Job
from ksketch.job.output import FOREVER
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Committed, Offsets
from ksketch.kafka.partials_reader import read_sent
from ksketch.kafka.resuming import require_finished
from ksketch.kafka.state_reader import last_checkpoint
from ksketch.kafka.topics import Topics, create_own_topics, inspect_topics, layout_for
from ksketch.recovery.lease import AGAIN
from ksketch.recovery.positions import Positions
from ksketch.recovery.published import Published
from ksketch.recovery.rebuild import OutOfReachError, Rebuild, WouldShrinkError
from ksketch.recovery.removal import delete_topics
from ksketch.recovery.replay import replay_lease, replay_positions
from ksketch.recovery.sealing import draft_for_sealing, seal
from ksketch.recovery.stopped_job import (
    StateEdit,
    catch_up,
    committed_input,
    editing,
    require_no_workers,
    topics_as_stored,
)
from ksketch.recovery.wording import describe_span
from ksketch.stages.event_time import AHEAD
from ksketch.stages.merge.folds import wanted_folds
from ksketch.stages.outputs import Write
from ksketch.wire.coverage import coverage_key
from ksketch.wire.partials import ReplayProgress
from ksketch.wire.state import NEVER, Checkpoint, WindowsState, known_inputs


def make_state_anew(job: Job, connection: Connection) -> list[str]:
    """Returns a line for each summary that had to be counted again."""
    admin = Admin(connection)
    require_no_workers(admin, job)
    # Taken first, so that all input before these offsets is in what is drafted.
    committed = committed_input(admin, job)
    drafted = _draft_everything(admin, job, committed)
    old = drafted[0] if drafted else _what_is_left(admin, job)
    positions = Positions(admin, job, old, committed)
    if not positions.by_partition:
        _require_nothing_published(admin, job)
        _recreate_topics(admin, job)
        return []
    no_topics = Topics(job, layout_for(job, 1, {}), {})
    replayed = _keep_replayed(admin, no_topics, old)
    positions.commit(no_topics, unfinished=True)
    admin, topics = _recreate_topics(admin, job)
    with Published(admin, job) as published:
        published.read(lambda *_: True)
        with editing(connection, topics, [Checkpoint()] * topics.layout.partitions) as edit:
            _Seeding(job, published, old, drafted, connection.clock.now()).seed(edit, positions, replayed)
    report = [] if drafted else [_count_again(job, name, connection) for name in job.summaries]
    catch_up(connection, topics)
    positions.commit(topics)
    return report


def _require_nothing_published(admin: Admin, job: Job) -> None:
    with Published(admin, job) as published:
        if published.read(lambda *_: True).summaries():
            raise StateError(
                "Neither the job's state nor its group's offsets say how far it has read, so it cannot go on from its "
                "summaries. Give the job a new name, which leaves them as they are, or start afresh with "
                "`ksketch reset`."
            )


def _recreate_topics(admin: Admin, job: Job) -> tuple[Admin, Topics]:
    """It gives a new client too, which has never seen the old topics."""
    delete_topics(admin, list(admin.partition_counts([job.state_topic, job.partials_topic])))
    admin = Admin(admin.connection)
    present = admin.partition_counts(job.own_topics)
    create_own_topics(admin, job, [topic for topic in job.own_topics if topic not in present])
    return admin, inspect_topics(admin, job, resumed=False)


def _draft_everything(admin: Admin, job: Job, committed: Committed) -> list[Checkpoint]:
    """The checkpoints, or none if the state is lost."""
    try:
        require_finished(committed)
        topics, _ = topics_as_stored(admin, job)
        for _, bookmark in committed.values():
            topics.require_same(bookmark.identities if bookmark else {})
        return draft_for_sealing(admin.connection, topics, lambda _: True)
    except LostStateError:
        return []


def _what_is_left(admin: Admin, job: Job) -> Checkpoint:
    present = admin.partition_counts([job.state_topic, job.partials_topic])
    with suppress(LostStateError):
        if len(present) == 2:
            return read_sent(admin.connection, job)
    with suppress(LostStateError):
        if job.state_topic in present:
            return last_checkpoint(admin.connection, job.state_topic, wait=True)
    return Checkpoint()


def _keep_replayed(admin: Admin, topics: Topics, old: Checkpoint) -> ReplayProgress | None:
    """How far `replay` has got. If its group's copy has expired it is written again, since the state is about to go."""
    job = topics.job
    with Offsets(admin.connection, job.replay_group) as offsets:
        committed = offsets.committed([(job.dead_letter_topic, 0)], timeout=30)
    copy = next((bookmark.replay for _, bookmark in committed.values() if bookmark), None)
    if old.replay is None or (copy is not None and copy.commits >= old.replay.commits):
        return copy
    if admin.partition_counts([job.dead_letter_topic]):
        with replay_lease(admin, topics) as lease:
            lease.commit([], replay_positions(job, old.replay))
    return old.replay


def _count_again(job: Job, name: str, connection: Connection, start: int | None = None) -> str:
    try:
        with Rebuild(job, name, connection, start, None) as planned:
            if planned.beside_workers:
                raise UsageError(f"A worker of the job has started. Stop it. {AGAIN}")
            planned.carry_out()
            return f"{name}: counted again {describe_span(planned.span)}."
    except WouldShrinkError as error:
        return _count_again(job, name, connection, error.safe_from)
    except (OutOfReachError, InputError):
        return (
            f"{name}: could not be counted again, so it lacks what was not yet published, and its open windows are "
            f"marked incomplete. `ksketch rebuild` says why."
        )


class _Seeding:
    """The first checkpoints of the new state."""

    def __init__(self, job: Job, published: Published, old: Checkpoint, drafted: list[Checkpoint], now: int) -> None:
        self._job, self._published, self._old, self._drafted, self._now = job, published, old, drafted, now

    def seed(self, edit: StateEdit, positions: Positions, replayed: ReplayProgress | None) -> None:
        job, published = self._job, self._published
        sequence = max(
            published.highest("sequence") or 0, self._old.sequence, *(each.sequence for each in self._drafted)
        )
        names = sorted({*job.summaries, *published.summaries()})
        closed = {name: {fold: self._closed_through(name, fold) for fold in self._folds(name)} for name in names}
        for index, checkpoint in enumerate(edit.checkpoints):
            checkpoint.sequence, checkpoint.replay = sequence, replayed
            positions.write_into(checkpoint, is_first=index == 0)
            checkpoint.definitions = {name: summary.definition() for name, summary in job.summaries.items()}
            checkpoint.uncovered_through = {
                name: moment for name in job.summaries if (moment := self._uncovered(name)) is not None
            }
            checkpoint.windows = {
                name: {
                    fold: WindowsState(through, gaps=self._gaps(name, fold, through)) for fold, through in folds.items()
                }
                for name, folds in closed.items()
            }
        still_open = [
            part
            for name, folds in closed.items()
            for fold, through in folds.items()
            for part in published.parts(
                'summary = ? AND fold = ? AND NOT late AND (NOT final OR "end" > ?)', name, fold, through
            )
        ]
        edit.writes += self._stale_coverage(len(edit.checkpoints))
        edit.commit(seal(job, published, still_open, edit.checkpoints))

    def _folds(self, name: str) -> list[str]:
        summary = self._job.summaries.get(name)
        wanted = wanted_folds(self._job, summary) if summary else []
        return sorted({"", *wanted, *self._old.windows.get(name, ()), *self._published.folds(name)})

    def _closed_through(self, name: str, fold: str) -> int:
        closed = self._published.highest(
            '"end"', 'summary = ? AND fold = ? AND final AND NOT late AND start < "end"', name, fold
        )
        if closed is None:
            return NEVER
        if max(closed, self._old.watermark or NEVER) <= self._now + AHEAD:
            return closed
        # Records that were dated ahead have closed windows that are still to come.
        moments = [each for known in known_inputs(self._old).values() for each in known.recent if each <= self._now]
        grace = self._job.summaries[name].grace if name in self._job.summaries else 0
        return min(closed, max(moments, default=self._now) - grace)

    def _uncovered(self, name: str) -> int | None:
        if not self._drafted or name not in self._old.definitions:
            return self._now
        return max(
            (each.uncovered_through[name] for each in self._drafted if name in each.uncovered_through), default=None
        )

    def _gaps(self, name: str, fold: str, closed_through: int) -> list[Span]:
        summary = self._job.summaries.get(name)
        if not fold or summary is None or (window := summary.fold_window(fold)) is None:
            return []
        if fold in self._old.windows.get(name, ()):
            gaps = [gap for each in self._drafted or [self._old] for gap in each.windows[name][fold].gaps]
        else:
            whole = self._published.parts("summary = ? AND fold = ? AND complete ORDER BY start LIMIT 1", name, fold)
            folded_from = next((part.start for part in whole), FOREVER)
            has_earlier = any(self._published.parts("summary = ? AND fold = '' AND start < ?", name, folded_from))
            gaps = [(NEVER, min(folded_from, window.pane(self._now)[1]))] if has_earlier else []
        # An open hour or day has hardly any drafts, so what it had counted went with the state.
        return union(gaps if self._drafted else [*gaps, (closed_through, window.pane(self._now)[1])])

    def _stale_coverage(self, partitions: int) -> Iterator[Write]:
        earlier = max(len(self._drafted), (self._published.highest("owner") or 0) + 1)
        for index in range(partitions, earlier) if self._job.index_topic else ():
            yield Write(self._job.index_topic_name, coverage_key(index), None, 0)
