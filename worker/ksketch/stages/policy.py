"""When a stage commits. The policy is told the time and the load, and touches nothing else.

A commit costs much the same however many records it covers. So a stage commits every `output.every`, sooner when it
is running out of room or the run is ending, and later while it works off a backlog.
"""

import math
from dataclasses import dataclass
from enum import Enum

import msgspec

MOST_SKETCH_CELLS = 25_000
"""The merge stage applies one commit of the sketch stage whole, in a transaction that must not time out."""

MOST_MERGE_CELLS = 30_000
"""About 4 s of work, well within the default transaction timeout of 10 s."""

MOST_MERGE_WORK = 10_000
"""Cells that one commit closes, drafts or stores besides. The rest is left over for the next, which comes at once."""

MOST_MERGE_BYTES = 128 * 2**20
"""Past this, too, such work is left over."""

LONGEST_HAND_OVER = 3.0
"""Seconds to spend storing cells for a worker that is waiting for their partition. It replays the rest sooner."""

FIRST_COMMIT_SHARE = 0.25
"""Of the interval. Partitions that were just taken on have waited already, so their first commit comes sooner."""

FOLLOWING_SHARE = 0.15
"""Of the interval. The merge stage is due this much early at most, and then waits this long for more partials.

That keeps its commits just after the sketch stage's. Out of step, a record could wait two intervals to be published.
"""

BACKLOG_SHARE = 0.25
"""There is a backlog when the unread offsets come to over this share of those read since the last commit."""

BACKLOG_WAIT_PER_CELL = 0.001
"""Seconds that a commit may wait in a backlog for each cell that it would write: about ten times what one costs."""

LONGEST_BACKLOG_WAIT = 20.0

BACKLOG_LOOK_AGAIN = 0.5
"""A commit that was put off for a backlog waits this long, so that one short poll does not set it off."""


class Reason(Enum):
    FULL = "the stage has no room for more"
    LEFTOVER = "the last commit had no room for all of the work"
    ROUND = "all partitions of a backlog have reached the same time, so most cells are whole"
    ENDING = "the run is ending, and there is no more to read"
    INTERVAL = "output.every has passed"
    HEARTBEAT = "output.every has passed, and there is silence to report or a live draft to publish"


class Load(msgspec.Struct, kw_only=True, gc=False):
    """What a stage holds that is not committed."""

    changed: bool = False
    cells: int = 0
    """How many cells have changed."""
    cells_at_once: int = 0
    """The most that must go into one transaction."""
    memory_is_full: bool = False
    leftover: bool = False
    """Whether the last commit left work for the next."""
    heartbeat: bool = False
    """Whether a commit says something even when nothing has changed."""
    backlog: bool = False
    window_is_due: bool = False
    in_round: bool = False
    """See kafka/rounds.py."""
    round_has_ended: bool = False
    ending: bool = False
    """Whether someone is waiting for the commit in order to exit."""


@dataclass(frozen=True)
class StageLimits:
    most_cells: int
    yields: bool
    """Whether time spent waiting for the other stage stretches the interval, so that this one cannot outrun it."""
    follows: bool
    """Whether it keeps in step with the stage before it."""

    def is_full(self, load: Load) -> bool:
        return load.memory_is_full or load.cells_at_once >= self.most_cells


SKETCH_LIMITS = StageLimits(MOST_SKETCH_CELLS, yields=True, follows=False)
MERGE_LIMITS = StageLimits(MOST_MERGE_CELLS, yields=False, follows=True)


def is_backlog(read: int, unread: int) -> bool:
    return unread > read * BACKLOG_SHARE


class CommitPolicy:
    """Times are seconds on any one clock."""

    def __init__(self, interval: float, limits: StageLimits) -> None:
        self._interval, self._limits = interval, limits
        self._committed_at = self._assigned_at = -math.inf
        self._due_at = 0.0
        self._waited = 0.0
        self._leeway = interval * FOLLOWING_SHARE if limits.follows else 0.0
        self._ready_since: float | None = None

    def on_assignment(self, now: float) -> None:
        self._assigned_at, self._due_at = now, now + self._interval * FIRST_COMMIT_SHARE

    def on_wait(self, seconds: float) -> None:
        """The other stage had the CPU for this long."""
        if self._limits.yields:
            self._waited += seconds

    def on_commit(self, now: float, took: float = 0.0) -> None:
        self._committed_at, self._waited, self._ready_since = now, 0.0, None
        self._due_at = now + self._interval - min(took, self._leeway)

    def decide(self, now: float, load: Load, drained: bool) -> Reason | None:
        """Why to commit now, or None. `drained` says that the last poll found less than it asked for."""
        if load.changed and self._limits.is_full(load):
            return Reason.FULL
        if load.leftover:
            return Reason.LEFTOVER
        if load.changed and load.round_has_ended:
            return Reason.ROUND
        if load.changed and load.ending and drained:
            return Reason.ENDING
        if not (load.changed or load.heartbeat) or not self._is_due(now - self._waited, load):
            return None
        if self._ready_since is None:
            self._ready_since = now
        if not drained and now < self._ready_since + self._leeway:
            return None
        return Reason.INTERVAL if load.changed else Reason.HEARTBEAT

    def _is_due(self, now: float, load: Load) -> bool:
        if now >= self._due_at and load.backlog and not load.window_is_due:
            # Only a round holds up the first commit. Its many cells would all be sent twice.
            since = self._assigned_at if load.in_round and self._committed_at == -math.inf else self._committed_at
            due_by = since + min(LONGEST_BACKLOG_WAIT, BACKLOG_WAIT_PER_CELL * load.cells)
            self._due_at = min(now + BACKLOG_LOOK_AGAIN, due_by)
        return now >= self._due_at
