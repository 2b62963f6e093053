"""What a commit asks of a summary's windows, and what they answer."""

from enum import Enum, auto

import msgspec

from ksketch.job.window import Span
from ksketch.stages.merge.merged import Merged
from ksketch.stages.merge.snapshots import Arrival, Deadline
from ksketch.wire.state import Snapshot


class Commit(msgspec.Struct, kw_only=True):
    """One commit of one merge partition."""

    sequence: int
    here: Arrival
    """Where the next batch will arrive, and the time."""
    deadline: Deadline
    flush: bool
    """Whether to publish a draft of everything that has changed."""


class Pace(msgspec.Struct, frozen=True):
    """When open windows are published. Times are in milliseconds."""

    drafts: int | None
    """How long a change may wait for a whole draft: 0 for the next commit, None for a flush."""
    live: bool = False
    renewal: int | None = None
    """How often every cell is published again, for all-time summaries in a topic that expires."""


class Kind(Enum):
    DRAFT = auto()
    LASTING_DRAFT = auto()
    """Also for the topic of all-time summaries."""
    LIVE_DRAFT = auto()
    FINAL = auto()
    LATE = auto()


class Publication(msgspec.Struct, gc=False):
    """Its content holds only until the next one is asked for."""

    kind: Kind
    span: Span
    group: bytes
    content: Merged
    revision: int
    repeats: bool = False
    """Whether it has the content and the kind of the publication just before it."""

    @property
    def final(self) -> bool:
        return self.kind in (Kind.FINAL, Kind.LATE)


class StateChange(msgspec.Struct, gc=False):
    span: Span
    group: bytes
    snapshot: Snapshot | None
    """None to delete."""
