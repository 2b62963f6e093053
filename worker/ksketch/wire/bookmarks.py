"""What each stage keeps in the metadata of its committed offsets, so that it commits with them."""

import operator
from dataclasses import dataclass, field

import msgspec

from ksketch.wire.partials import ReplayProgress
from ksketch.wire.versions import unreadable

_VERSION = "1"


@dataclass
class Ledger:
    """Where the records read went. `skipped` counts offsets that retention deleted before they were read."""

    read: int = 0
    summarised: int = 0
    filtered: int = 0
    tombstones: int = 0
    dead_lettered: int = 0
    skipped: int = 0

    def __add__(self, other: "Ledger") -> "Ledger":
        return Ledger(*map(operator.add, self.counts(), other.counts()))

    def counts(self) -> tuple[int, ...]:
        return self.read, self.summarised, self.filtered, self.tombstones, self.dead_lettered, self.skipped


@dataclass
class Bookmark:
    identities: dict[str, str] = field(default_factory=dict)
    """The identity of the job's internal topics, which changes when one is recreated or resized."""
    ledger: Ledger = field(default_factory=Ledger)
    """Sketch stage: the input partition's totals since the job began."""
    drafted: int | None = None
    """Merge stage: the summary topic lacks partials from this offset on, although they are merged."""
    input_id: str | None = None
    """Sketch stage: the id of the input topic."""
    first_offset: int | None = None
    """Sketch stage: where the job began to read the partition. It is here too, to outlast a loss of the state."""
    lost_through: int | None = None
    """Sketch stage: the event time up to which the job counted records that the partition has since lost."""
    unfinished: bool | None = None
    """Sketch stage: set while the partials and the state are being made anew. No worker starts meanwhile."""
    replay: ReplayProgress | None = None
    """In the group of `ksketch replay`."""

    def to_text(self) -> str:
        fields = {name: value for name, value in vars(self).items() if value is not None}
        return _VERSION + msgspec.json.encode(fields).decode()


def read_bookmark(text: str | None) -> Bookmark | None:
    """None for an offset that ksketch did not commit."""
    if not text or not text[0].isdigit() or text[1:2] != "{":
        return None
    try:
        if text[0] == _VERSION:
            return msgspec.json.decode(text[1:], type=Bookmark)
    except msgspec.DecodeError:
        pass
    raise unreadable("the job's committed offsets")
