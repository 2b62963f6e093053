"""An explanation, as `--format json` prints it. Groups, items and records hold the input's text, unescaped."""

from typing import Any, Literal

import msgspec

from ksketch.metrics.display import Answer

Verdict = Literal["groups", "widespread", "mix", "nothing", "unknown", "no_baseline", "no_data"]
Direction = Literal["rose", "fell"]
Change = Literal["rose", "fell", "new", "gone", "more_traffic", "less_traffic"]


class Side(msgspec.Struct):
    """One of the two ranges, over all groups."""

    start: str
    end: str
    events: int
    groups: int


class Figure(msgspec.Struct):
    """An answer of the metric's headline, such as p99."""

    label: str
    before: Answer
    during: Answer


class Crossing(msgspec.Struct):
    """The number at which a distribution changed most clearly, and the shares of the values above it."""

    value: float
    share_before: float
    share_during: float


class GroupChange(msgspec.Struct, kw_only=True):
    group: dict[str, Any]
    overflow: bool
    change: Change
    effect: float
    """What it did to the mean over all groups. For a count, the difference that it made."""
    share_of_change: float = 0.0
    """Its effect beside those of all that stands out, in `groups` and `mix` together."""
    events_before: int
    events_during: int
    figures: list[Figure]
    crossing: Crossing | None = None


class ItemChange(msgspec.Struct, kw_only=True):
    metric: str
    item: Any
    group: dict[str, Any] | None
    """Where it was found. None is all groups together."""
    overflow: bool
    change: Direction
    weight: str | None
    """The field that the shares are of. None is events."""
    share_before: float
    share_during: float
    in_records: tuple[int, int] | None = None
    """If the records single it out: how many of the affected ones are its, and how many there are."""


class Record(msgspec.Struct, kw_only=True):
    metric: str
    group: dict[str, Any] | None
    overflow: bool
    topic: str
    partition: int
    offset: int
    by: float | None
    """The number that the records are in order of."""
    value: Any


class Explanation(msgspec.Struct, kw_only=True):
    """In each list the most telling comes first."""

    version: int = 1
    job: str
    summary: str
    metric: str | None
    """None is the count of events."""
    verdict: Verdict
    headline: str = ""
    change: Direction | None = None
    """Of all groups together, if that is beyond chance and matters."""
    before: Side
    during: Side
    figures: list[Figure] = []
    """Of all groups together."""
    groups: list[GroupChange] = []
    """Those that changed in themselves."""
    groups_changed: int = 0
    """How many did, since the list is cut."""
    mix: list[GroupChange] = []
    """Those that moved the whole only by their share of the traffic."""
    items: list[ItemChange] = []
    records: list[Record] = []
    records_by: str | None = None
    """The field that the records are in order of."""
    notes: list[str] = []

    def as_dict(self) -> dict[str, Any]:
        """In the types of strict JSON."""
        return msgspec.json.decode(msgspec.json.encode(self), type=dict[str, Any])
