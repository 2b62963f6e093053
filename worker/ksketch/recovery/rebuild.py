"""`ksketch rebuild`: counts a range of one summary again from the input, and replaces it.

A merge partition's checkpoint names the input that it has applied, and each summary record names its checkpoint. So
that input, counted again, replaces exactly the records up to that checkpoint, whatever workers publish meanwhile.
That is all it takes for closed windows. Open ones are in a worker's memory, so for those the workers must stop.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from ksketch.core.spans import Span
from ksketch.core.values import iso_time
from ksketch.errors import InputError, UsageError
from ksketch.job import Job
from ksketch.job.output import FOREVER
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.letters import PendingLetters, WithoutLetters
from ksketch.kafka.partials_reader import read_sent
from ksketch.kafka.state_reader import last_checkpoints
from ksketch.kafka.topics import prepare_topics
from ksketch.recovery.extent import Extent
from ksketch.recovery.kept_input import KeptInput, read_input
from ksketch.recovery.lease import AGAIN
from ksketch.recovery.published import Published
from ksketch.recovery.recount import Recount
from ksketch.recovery.replacement import Rebuilt, Replacement
from ksketch.recovery.replay import replay_lease, replay_positions
from ksketch.recovery.stopped_job import catch_up, editing, is_merging, require_sound
from ksketch.stages.outputs import Write
from ksketch.subscriber.query import find_summary
from ksketch.wire.bookmarks import Ledger
from ksketch.wire.partials import ReplayProgress
from ksketch.wire.state import NEVER, Checkpoint, known_inputs

_BYTES_PER_COMMIT = 8 * 2**20
_WRITES_PER_COMMIT = 20_000
_REPLAY_PATIENCE = 60.0


class OutOfReachError(UsageError):
    """The input no longer holds all that the range had."""


class WouldShrinkError(OutOfReachError):
    """The oldest input made the range look whole, but its windows have more events than the input does."""

    def __init__(self, message: str, safe_from: int) -> None:
        super().__init__(message)
        self.safe_from = safe_from


def rebuild(job: Job, name: str, connection: Connection, start: int | None = None, end: int | None = None) -> Rebuilt:
    require_sound(Admin(connection), job)
    with Rebuild(job, name, connection, start, end) as planned:
        return planned.carry_out()


class Rebuild:
    """Entering it settles what will be replaced, and replaces nothing.

    With no `start` it goes as far back as the input is whole. With no `end` it goes as far as it can: under running
    workers, up to the first open window. `force` replaces windows even if their input is not whole.
    """

    def __init__(
        self, job: Job, name: str, connection: Connection, start: int | None, end: int | None, force: bool = False
    ) -> None:
        self._summary = find_summary(job, name)
        if self._summary.window is None and (start, end) != (None, None):
            raise UsageError(f"The summary {name!r} has no windows, so it is rebuilt whole. Leave out --from and --to.")
        if start is not None and end is not None and start >= end:
            raise UsageError("--from must be before --to.")
        self._job, self._name, self._connection = job, name, connection
        self._start, self._end, self._force = start, end, force
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        job, admin = self._job, Admin(self._connection)
        with ExitStack() as cleanup:
            self._topics = prepare_topics(admin, job)
            self._lease = cleanup.enter_context(replay_lease(admin, self._topics))
            self._lease.committed()
            self.beside_workers = is_merging(admin, job)
            self._checkpoints = (
                self._running_checkpoints() if self.beside_workers else catch_up(self._connection, self._topics)
            )
            if not any(each.inputs for each in self._checkpoints):
                raise UsageError("The job has read nothing yet. Run it first.")
            self._input = KeptInput(admin, job, self._checkpoints)
            self._input.distrust_compacted(admin, job)
            self._letters = PendingLetters(admin, job, self._checkpoints[0].replay)
            self._published = cleanup.enter_context(Published(admin, job))
            self._published.read(lambda summary, _: summary == self._name, self._lease.renew)
            self._recount = cleanup.enter_context(Recount(job, self._name, self._topics.layout))
            self._extent = Extent(self._name, self._summary, self._checkpoints, self._published)
            self._choose_extent()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def span(self) -> Span:
        """What is replaced. It can be wider than what was asked for."""
        return self._extent.span

    @property
    def offsets_to_read(self) -> int:
        return sum(end - start for ranges, _ in self._input.stretches() for start, end in ranges.values())

    def carry_out(self, on_read: Callable[[int], None] = lambda _: None) -> Rebuilt:
        """`on_read` is told of each batch of input records."""

        def read(count: int) -> None:
            self._lease.renew()
            on_read(count)

        without_letters = WithoutLetters(self._letters)
        for ranges, owners in self._input.stretches():
            records = without_letters(read_input(self._connection, ranges))
            self._recount.add_records(records, self._extent.needed, owners, read)
        self._require_readable(without_letters.left_out)
        replacement = Replacement(
            self._topics,
            self._name,
            self._checkpoints,
            self._extent,
            self._published,
            self._recount,
            self._input.lost_through,
        )
        self._require_no_loss(replacement)
        self._replace_closed(replacement)
        if not self.beside_workers:
            self._lease.renew()
            with editing(self._connection, self._topics, self._checkpoints) as edit:
                replacement.edit_open_windows(edit)
                edit.commit()
            catch_up(self._connection, self._topics)
        replacement.outcome.dead_letters = without_letters.left_out
        return replacement.outcome

    def _running_checkpoints(self) -> list[Checkpoint]:
        """Once all of them have merged the last replay, so that they agree on which letters are counted."""
        job, clock = self._job, self._connection.clock
        replayed, deadline = read_sent(self._connection, job).replay, clock.monotonic() + _REPLAY_PATIENCE
        while True:
            checkpoints = last_checkpoints(self._connection, job.state_topic, self._topics.layout.partitions, wait=True)
            if not all(self._name in each.definitions for each in checkpoints):
                raise UsageError(
                    f"The running workers have not taken up the summary {self._name!r}. Start them with this job "
                    "file and let them commit, or stop them."
                )
            if all(each.replay == replayed for each in checkpoints):
                return checkpoints
            if clock.monotonic() > deadline:
                raise UsageError(f"The workers have not merged the last replay yet. {AGAIN}")
            self._lease.renew()
            clock.sleep(1)

    def _choose_extent(self) -> None:
        extent, lost_through = self._extent, self._input.lost_through
        end = self._end if self._end is not None else extent.open_from if self.beside_workers else FOREVER
        for start in [self._start] if self._start is not None else self._earliest_starts():
            if start >= end:
                break
            extent.choose((start, end), self._recount)
            if self.beside_workers and extent.span[1] > extent.open_from:
                raise self._open_windows_error()
            if lost_through is None or extent.needed[0] > lost_through or self._force:
                return
        if self.beside_workers and (end == NEVER or (self._start is not None and self._start >= end)):
            raise self._open_windows_error()
        raise self._out_of_reach_error()

    def _earliest_starts(self) -> list[int]:
        """The first window that the input holds whole, and then the first such day, in case the span must grow."""
        levels, lost_through = self._extent.levels, self._input.lost_through
        if not levels or lost_through is None or lost_through == FOREVER:
            return [NEVER]
        first = levels[""].pane(levels[""].covering(lost_through)[-1][1] - 1)[1]
        return [first, max(window.pane(first - 1)[1] for window in levels.values())]

    def _open_windows_error(self) -> UsageError:
        if self._summary.window is None:
            return UsageError(
                f"{self._name!r} is of all time, so it never closes. Stop the workers while it is rebuilt."
            )
        open_from = self._extent.open_from
        closed = "" if open_from == NEVER else f", or end the range with --to {iso_time(open_from)}"
        return UsageError(
            f"The range takes in windows of {self._name!r} that are still open, or whose hour or day is. Stop the "
            f"workers while it is rebuilt{closed}."
        )

    def _out_of_reach_error(self) -> UsageError:
        problem = f"The input no longer holds all that {self._name!r} counted: {self._input.cause}."
        starts = self._earliest_starts()
        if starts == [NEVER]:
            return OutOfReachError(f"{problem} To replace the summary with what is left, add --force.")
        return OutOfReachError(
            f"{problem} It is whole from {iso_time(starts[0])} on; leave out --from to start as early as possible. "
            "To replace earlier windows with what is left, add --force."
        )

    def _require_readable(self, left_out: int) -> None:
        """A job file that reads less than the workers did would wipe out the range."""
        ledgers = [known.ledger for known in known_inputs(self._checkpoints[0]).values()]
        replayed = self._checkpoints[0].replay or ReplayProgress()
        # Only a dead letter that has expired from its topic may turn up as a record that cannot be read.
        expired = sum(Ledger(*ledger or ()).dead_lettered for ledger in ledgers)
        expired -= left_out + replayed.summarised + replayed.filtered
        if None not in ledgers and (lost := self._recount.unreadable - max(expired, 0)) > 0 and not self._force:
            raise InputError(
                f"This job file cannot read {lost:,} record(s) that the job has counted. Nothing was changed. Check "
                "its `input` and `limits` with `ksketch check`, or add --force to leave those records out."
            )

    def _require_no_loss(self, replacement: Replacement) -> None:
        """If the oldest records that are left are a backfill, deleted ones are dated later than they are."""
        if self._input.lost_through is None or self._force:
            return
        # Windows that are still to come hold only records with wrong dates.
        now = self._connection.clock.now()
        if not (short := [each for each in replacement.shortfalls() if each.span[0] <= now]):
            return
        first, safe_from = short[0], max(each.span[1] for each in short)
        if self._start is not None and safe_from <= self._start:
            # The range was widened to whole hours and days.
            safe_from = max(window.pane(self._start)[1] for window in self._extent.levels.values())
        raise WouldShrinkError(
            f"The window at {iso_time(first.span[0])} would go from {first.published:,} events to "
            f"{first.recounted:,}, and the input may have had the rest: {self._input.cause}. Nothing was changed. To "
            f"keep every window that would shrink, use --from {iso_time(safe_from)}. If they should have fewer events, "
            "add --force.",
            safe_from,
        )

    def _replace_closed(self, replacement: Replacement) -> None:
        positions = replay_positions(self._job, self._checkpoints[0].replay)
        writes: list[Write] = []
        size = 0
        for window in replacement.closed_windows():
            writes += window
            size += sum(len(write.value or b"") for write in window)
            if size >= _BYTES_PER_COMMIT or len(writes) >= _WRITES_PER_COMMIT:
                self._lease.commit(writes, positions)
                writes, size = [], 0
        if writes:
            self._lease.commit(writes, positions)
