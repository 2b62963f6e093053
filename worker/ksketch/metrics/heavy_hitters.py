import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, Self

import msgspec
from pydantic import Field

from ksketch.core.options import FieldPath
from ksketch.core.values import identity
from ksketch.metrics.base import ItemMetric, Share
from ksketch.metrics.comparable import HeldItems
from ksketch.metrics.display import Answer, Card, Gauge, Item, page_text
from ksketch.metrics.exact import (
    ExactItems,
    Finding,
)
from ksketch.metrics.report import Entry, MetricCounts
from streamsketch import CorruptSketchError, MisraGries, from_bytes

_ITEMS_IN_A_TABLE = 3
_USUAL_TOP = 10


class HeavyHitters(ItemMetric):
    holds_items = True
    presentation = frozenset({"top"})
    own_fields: ClassVar = {"top": int}
    listed_at = 3

    type: Literal["heavy_hitters"]
    method: Literal["misra_gries"] = "misra_gries"
    top: int = Field(_USUAL_TOP, ge=1)
    epsilon: Share = 0.005
    weight: FieldPath | None = None

    def weight_path(self) -> str | None:
        return self.weight

    def new_sketch(self) -> MisraGries:
        if self.top * self.epsilon > 1:
            raise ValueError(f"too few items are tracked for a top {self.top}. Set epsilon to {0.1 / self.top:.1g}")
        return MisraGries(self.epsilon)

    def report(self, sketch: MisraGries) -> dict[str, Any]:
        number: Any = float if self.weight else math.floor
        items = []
        for item, estimate, lower, upper, noise in sketch.contenders(self.top):
            items.append({"item": item, "estimate": number(estimate), "lower": number(lower), "upper": number(upper)})
            if noise:
                items[-1]["noise"] = True
        report = {"max_error": number(sketch.max_error()), "items": items}
        if self.top != _USUAL_TOP:
            report["top"] = self.top
        return report

    def most_items(self) -> int:
        return math.ceil(1 / self.epsilon)

    def to_datasketches(self, sketch: MisraGries, floats: bool) -> bytes:
        """`floats` asks for what BigQuery reads, and that is only text."""
        return sketch.to_datasketches(text=floats)

    @classmethod
    def from_datasketches(cls, image: bytes) -> MisraGries:
        return MisraGries.from_datasketches(image)

    @classmethod
    def read_sketch(cls, report: MetricCounts, data: bytes) -> Any:
        """An image does not say what its items are, but the listed ones do."""
        listed = report.items_as_json()
        if report.sketch_format != "datasketches" or not listed:
            return super().read_sketch(report, data)
        if isinstance(msgspec.json.decode(listed[0])["item"], str):
            return MisraGries.from_datasketches(data, items=str)
        try:
            return MisraGries.from_datasketches(data, items=int, text=True)
        except CorruptSketchError:
            return MisraGries.from_datasketches(data, items=int)

    @classmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        top = entries[-1].get("top") or _top_of(entries)
        weighted = isinstance(entries[-1]["max_error"], float)
        return cls.model_construct(type="heavy_hitters", top=top, weight="weight" if weighted else None)

    def held_items(self, sketch: MisraGries) -> HeldItems:
        return HeldItems(sketch.total_weight, [each.item for each in sketch.top()], sketch.estimate_with_bounds)

    @classmethod
    def headline(cls, entry: Entry) -> list[Answer | Item]:
        if not entry["items"]:
            return [Item("item"), Answer("count", None)]
        first = entry["items"][0]
        return [Item("item", first["item"]), _count("count", first)]

    @classmethod
    def for_headline(cls, entry: Entry) -> Entry:
        return entry | {"items": entry["items"][:1]}

    @classmethod
    def columns(cls, entry: Entry) -> Iterator[tuple[str, Any]]:
        for rank in range(1, _ITEMS_IN_A_TABLE + 1):
            item = entry["items"][rank - 1] if rank <= len(entry["items"]) else {}
            yield f".{rank}", item.get("item")
            yield f".{rank}.lower", item.get("lower")
            yield f".{rank}.upper", item.get("upper")

    @classmethod
    def gauge(cls) -> Gauge:
        return Gauge("top_count", "The count of the most frequent item.")

    @classmethod
    def gauge_values(cls, entry: Entry) -> Iterator[tuple[dict[str, str], float | None]]:
        if entry["items"]:
            yield {}, entry["items"][0]["estimate"]

    @classmethod
    def for_page(cls, entry: Entry) -> Entry:
        return entry | {"items": [each | {"item": page_text(each["item"])} for each in entry["items"]]}

    def cards(self, entry: Entry, sketch: Any) -> list[Card]:
        bars = [
            _count(f"{each['item']} (may be noise)" if each.get("noise") else each["item"], each)
            for each in entry["items"]
        ]
        if not entry["max_error"]:
            return [Card("heavy hitters, exact", bars=bars)]
        return [Card("heavy hitters, each count within", caption_number=entry["max_error"], bars=bars)]

    def audit(self, entry: Entry, exact: ExactItems) -> Iterator[Finding]:
        for each in entry["items"]:
            truth = exact.weights.get(identity(each["item"]), 0)
            # Weights are added in another order here, so the sums may differ by rounding.
            holds = each["lower"] * (1 - 1e-12) <= truth <= each["upper"] * (1 + 1e-12)
            yield Finding(str(each["item"]), each["estimate"], each["lower"], each["upper"], truth, holds)


def _top_of(entries: Sequence[Entry]) -> int:
    """Where entries do not say, it is the usual one, unless the longest list leaves out items of its sketch."""
    longest = max(len(entry["items"]) for entry in entries)
    if longest >= _USUAL_TOP:
        return longest
    for entry in entries:
        if len(entry["items"]) == longest and entry.get("sketch"):
            read = from_bytes if entry["sketch_format"] == "streamsketch" else MisraGries.from_datasketches
            if len(read(entry["sketch"]).top(longest + 1)) > longest:
                return longest
    return _USUAL_TOP


def _count(label: str, item: dict[str, Any]) -> Answer:
    return Answer(label, item["estimate"], (item["lower"], item["upper"]))
