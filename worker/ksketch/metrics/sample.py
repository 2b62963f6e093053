from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import msgspec
from pydantic import Field

from ksketch.core.options import FieldPath, FieldPaths
from ksketch.metrics.base import Metric, Source, Takes
from ksketch.metrics.display import Card, Item, page_text
from ksketch.metrics.exact import (
    ExactRecords,
    Finding,
    Place,
    equality,
)
from ksketch.metrics.report import Entry
from streamsketch import BottomK, Reservoir, WithReplacement

_ITEMS_ON_A_PAGE = 50


class Sample(Metric):
    """The sketch's items are bytes: the JSON of each entry of the summary's `items`."""

    takes = Takes.RECORDS
    listed_at = 5

    type: Literal["sample"]
    method: Literal["reservoir", "with_replacement", "bottom_k"] = "reservoir"
    size: int = Field(10, ge=1, le=100_000)
    field: FieldPath | None = None
    fields: FieldPaths = ()
    weight: FieldPath | None = None
    seed: int | None = None

    def source(self) -> Source:
        if self.field and self.fields:
            raise ValueError("give 'field' for one bare value or 'fields' for an object, not both")
        return self.field

    def paths(self) -> list[str]:
        return [*super().paths(), *self.fields]

    def weight_path(self) -> str | None:
        return self.weight

    def new_sketch(self) -> Any:
        if self.method == "bottom_k":
            return BottomK(self.size, seed=self.seed)
        # One seed would give every worker the same coins, and bias the merge. Only bottom_k's are per record.
        self.only_with("bottom_k", "seed")
        if self.method == "with_replacement":
            return WithReplacement(self.size)
        self.only_with("bottom_k or with_replacement", "weight")
        return Reservoir(self.size)

    def report(self, sketch: Any) -> dict[str, Any]:
        return {"items": list(map(msgspec.Raw, sketch.items()))}

    @classmethod
    def shorten(cls, entry: Entry) -> None:
        """The values go first, since their offsets still lead to them."""
        if isinstance(entry["items"][0], msgspec.Raw):
            entry["items"] = [msgspec.json.decode(item) | {"value": None} for item in entry["items"]]
        else:
            super().shorten(entry)

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        return cls.model_construct(type="sample")

    @classmethod
    def headline(cls, entry: Entry) -> list[Item]:
        if not entry["items"]:
            return [Item("", sampled=True)]
        return [Item("", _decoded(entry["items"][0])["value"], sampled=True)]

    @classmethod
    def for_headline(cls, entry: Entry) -> Entry:
        return entry | {"items": entry["items"][:1]}

    @classmethod
    def gauge(cls) -> None:
        return None

    @classmethod
    def for_page(cls, entry: Entry) -> Entry:
        items = map(_decoded, entry["items"])
        return entry | {"items": [item | {"value": page_text(item["value"])} for item in items]}

    def cards(self, entry: Entry, sketch: Any) -> list[Card]:
        excerpts = [
            (f"{item['topic']}, partition {item['partition']}, offset {item['offset']}", item["value"])
            for item in entry["items"][:_ITEMS_ON_A_PAGE]
        ]
        return [Card("sampled records", excerpts=excerpts)]

    def new_exact(self) -> ExactRecords:
        return ExactRecords(self.fields)

    def audit(self, entry: Entry, exact: ExactRecords) -> Iterator[Finding]:
        whole = [item for item in entry["items"] if item["value"] is not None]
        genuine = sum(exact.has(_place(item), item["value"]) for item in whole)
        yield equality("items found at their offsets", len(whole), genuine)

    @classmethod
    def quoted_places(cls, entry: Entry) -> list[Place]:
        return [_place(item) for item in entry["items"]]


def _decoded(item: msgspec.Raw | dict[str, Any]) -> Any:
    """An item is still JSON when it comes straight from `report`."""
    return msgspec.json.decode(item) if isinstance(item, msgspec.Raw) else item


def _place(item: dict[str, Any]) -> Place:
    return item["topic"], item["partition"], item["offset"]
