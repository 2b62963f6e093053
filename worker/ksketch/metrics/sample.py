"""Sampled records.

With `output.compact`, a sample's `sketch` has the `sketch_format` "outline": the byte 1, which is its version, and then
the sketch with every item empty. A reader fills in the JSON of the entry's `items`, in their order. A record that is
too large loses its sketches before any of its items, so an outline always has all of them beside it.
"""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, ClassVar, Literal, Self

import msgspec
from pydantic import Field

from ksketch.core.options import ElementsPath, FieldPath, FieldPaths
from ksketch.metrics.base import Metric, Source, Takes
from ksketch.metrics.comparable import Quote
from ksketch.metrics.display import Answer, Card, Gauge, Item, page_text
from ksketch.metrics.exact import (
    ExactRecords,
    Finding,
    Observation,
    Place,
    equality,
)
from ksketch.metrics.report import Entry, MetricCounts
from streamsketch import BottomK, CorruptSketchError, Largest, Reservoir, WithReplacement, from_bytes
from streamsketch.sampling.sampler import Sampler

_ITEMS_ON_A_PAGE = 50
_OUTLINE_VERSION = b"\x01"


class ExactSample(ExactRecords):
    def __init__(self, paths: Sequence[str], size: int) -> None:
        super().__init__(paths)
        self.eligible = 0
        """The events with a weight above 0."""
        self.largest: list[float] = []
        """A heap of the largest weights. For the method `largest`, an event's weight is its `by`."""
        self.quoted_weights: set[tuple[Place, float]] = set()
        self._size = size

    def add(self, observation: Observation) -> None:
        super().add(observation)
        weight = float(observation.weight)
        self.eligible += weight > 0
        heapq.heappush(self.largest, weight)
        if len(self.largest) > self._size:
            heapq.heappop(self.largest)
        if observation.sampled:
            self.quoted_weights.add((observation.place, weight))


class Sample(Metric):
    """The sketch's items are bytes: the JSON of each entry of the summary's `items`."""

    takes = Takes.RECORDS
    own_fields: ClassVar = {"by": list[float]}
    listed_at = 5

    type: Literal["sample"]
    method: Literal["reservoir", "with_replacement", "bottom_k", "largest"] = "reservoir"
    size: int = Field(10, ge=1, le=100_000)
    field: ElementsPath | None = None
    fields: FieldPaths = ()
    weight: FieldPath | None = None
    seed: int | None = None
    by: FieldPath | None = None

    def source(self) -> Source:
        if self.field and self.fields:
            raise ValueError("give 'field' for one bare value or 'fields' for an object, not both")
        return self.field

    def paths(self) -> list[str]:
        return [*super().paths(), *self.fields]

    def weight_path(self) -> str | None:
        return self.weight

    def rank_path(self) -> str | None:
        return self.by

    @property
    def thins(self) -> bool:
        return self.method == "bottom_k"

    def new_sketch(self) -> Any:
        if self.method != "largest":
            self.only_with("largest", "by")
        if self.method == "bottom_k":
            return BottomK(self.size, seed=self.seed)
        # One seed would give every worker the same coins, and bias the merge. Only bottom_k's are per record.
        self.only_with("bottom_k", "seed")
        if self.method == "with_replacement":
            return WithReplacement(self.size)
        self.only_with("bottom_k or with_replacement", "weight")
        if self.method == "reservoir":
            return Reservoir(self.size)
        if self.by is None:
            raise ValueError("method largest needs 'by', the field whose largest values it keeps")
        return Largest(self.size)

    def report(self, sketch: Any) -> dict[str, Any]:
        report: dict[str, Any] = {"items": list(map(msgspec.Raw, sketch.items()))}
        if isinstance(sketch, Largest):
            report["by"] = sketch.values()
        return report

    def export(self, sketch: Any, native: bytes | None, sketch_format: str, compact: bool = False) -> dict[str, Any]:
        if compact:
            return {"sketch": _OUTLINE_VERSION + sketch.outline(), "sketch_format": "outline"}
        return {"sketch": native or sketch.to_bytes()}

    @classmethod
    def read_sketch(cls, report: MetricCounts, data: bytes) -> Any:
        if report.sketch_format != "outline":
            return super().read_sketch(report, data)
        if not data.startswith(_OUTLINE_VERSION):
            raise CorruptSketchError("the sample's outline is damaged, or was written by a newer ksketch")
        sketch, items = from_bytes(data[1:]), report.items_as_json()
        if not isinstance(sketch, Sampler) or len(sketch.items()) != len(items):
            raise CorruptSketchError("the sample's outline does not match its items, which must be left as published")
        if not sketch.merges_in_any_order:
            # A roll-up's coins follow from these bytes, so they must not depend on how the record was decoded.
            with suppress(msgspec.DecodeError):
                items = [msgspec.json.encode(msgspec.json.decode(item)) for item in items]
        sketch.replace_items(items)
        return sketch

    @classmethod
    def shorten(cls, entry: Entry) -> None:
        """The values go first, since their offsets still lead to them."""
        if isinstance(entry["items"][0], msgspec.Raw):
            entry["items"] = [msgspec.json.decode(item) | {"value": None} for item in entry["items"]]
        else:
            super().shorten(entry)
            if "by" in entry:
                entry["by"] = entry["by"][: len(entry["items"])]

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        return cls.model_construct(type="sample")

    def quotes(self, sketch: Any) -> list[tuple[Quote, float | None]]:
        items = [msgspec.json.decode(item) for item in sketch.items()]
        ranks = sketch.values() if isinstance(sketch, Largest) else [None] * len(items)
        return [
            (Quote(_place(item), item["value"], self._fields_in(item["value"])), rank)
            for item, rank in zip(items, ranks, strict=True)
        ]

    def _fields_in(self, value: Any) -> dict[str, Any] | None:
        if self.field:
            return {self.field: value}
        if not self.fields:
            return None
        return value if isinstance(value, dict) else {}

    @classmethod
    def headline(cls, entry: Entry) -> list[Answer | Item]:
        value = _decoded(entry["items"][0])["value"] if entry["items"] else msgspec.UNSET
        if entry.get("by") is None:
            return [Item("", value, sampled=True)]
        return [Answer("largest", max(entry["by"], default=None)), Item("record", value, sampled=True)]

    @classmethod
    def for_headline(cls, entry: Entry) -> Entry:
        return entry | {field: entry[field][:1] for field in ("items", "by") if entry.get(field)}

    @classmethod
    def gauge(cls) -> Gauge:
        return Gauge("largest", "The largest value among the records that a sample keeps by size.")

    @classmethod
    def gauge_values(cls, entry: Entry) -> Iterator[tuple[dict[str, str], float | None]]:
        if entry.get("by"):
            yield {}, entry["by"][0]

    @classmethod
    def for_page(cls, entry: Entry) -> Entry:
        items = map(_decoded, entry["items"])
        return entry | {"items": [item | {"value": page_text(item["value"])} for item in items]}

    def cards(self, entry: Entry, sketch: Any) -> list[Card]:
        excerpts = [
            (f"{item['topic']}, partition {item['partition']}, offset {item['offset']}", item["value"])
            for item in entry["items"][:_ITEMS_ON_A_PAGE]
        ]
        if entry.get("by") is None:
            return [Card("sampled records", excerpts=excerpts)]
        # The entry's `by` may be a live draft's, and so newer than its items. The sketch goes with the items.
        ranked = [(f"{by:.15g}: {place}", text) for by, (place, text) in zip(sketch.values(), excerpts, strict=False)]
        return [Card(f"records with the largest {self.by}, exact", self.answers(entry), excerpts=ranked)]

    def new_exact(self) -> ExactSample:
        return ExactSample(self.fields, self.size)

    def audit(self, entry: Entry, exact: ExactSample) -> Iterator[Finding]:
        whole = [item for item in entry["items"] if item["value"] is not None]
        genuine = sum(exact.has(_place(item), item["value"]) for item in whole)
        yield equality("items found at their offsets", len(whole), genuine)
        # Only a record that still has its sketch is sure not to have been shortened.
        size = self.size if entry.get("sketch") else len(entry["items"])
        if self.method == "largest":
            yield equality("largest values", entry["by"], sorted(exact.largest, reverse=True)[:size])
            ranked = zip(map(_place, entry["items"]), entry["by"] or (), strict=False)
            yield equality(
                "items that have them", len(entry["items"]), sum(each in exact.quoted_weights for each in ranked)
            )
        elif self.method == "bottom_k":
            yield equality("items", len(entry["items"]), min(size, exact.eligible))

    @classmethod
    def quoted_places(cls, entry: Entry) -> list[Place]:
        return [_place(item) for item in entry["items"]]


def _decoded(item: msgspec.Raw | dict[str, Any]) -> Any:
    """An item is still JSON when it comes straight from `report`."""
    return msgspec.json.decode(item) if isinstance(item, msgspec.Raw) else item


def _place(item: dict[str, Any]) -> Place:
    return item["topic"], item["partition"], item["offset"]
