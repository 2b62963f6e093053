"""What each stage keeps in the metadata of its committed offsets, so that it commits with them."""

from dataclasses import asdict, astuple, dataclass, field

import msgspec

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
        return Ledger(*map(sum, zip(astuple(self), astuple(other), strict=True)))


@dataclass
class Bookmark:
    identities: dict[str, str] = field(default_factory=dict)
    """The identity of the job's internal topics, which changes when one is recreated or resized."""
    ledger: Ledger = field(default_factory=Ledger)
    """Sketch stage: the input partition's totals since the job began."""
    drafted: int | None = None
    """Merge stage: the summary topic lacks partials from this offset on, although they are merged."""

    def to_text(self) -> str:
        fields = {name: value for name, value in asdict(self).items() if value is not None}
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
