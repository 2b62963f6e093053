"""A metric's part of a summary record, as a dict and as typed objects."""

from typing import Any

import msgspec

import streamsketch
from ksketch.errors import UsageError
from ksketch.metrics.registry import metric_type

Number = int | float
Entry = dict[str, Any]
"""One metric of a summary record: its type, its counts and its report."""

_NO_ITEMS = msgspec.Raw(b"[]")
_split_json = msgspec.json.Decoder(list[msgspec.Raw]).decode


class Quantile(msgspec.Struct, gc=False):
    value: float | None
    lower: float | None
    upper: float | None


class MetricCounts(msgspec.Struct, kw_only=True):
    """What a roll-up needs of a metric."""

    type: str
    count: int
    missing: int
    invalid: int
    uncovered: int = 0
    sketch_bytes: bytes | None = msgspec.field(default=None, name="sketch")
    sketch_format: str = "streamsketch"
    items: msgspec.Raw = _NO_ITEMS
    """Not yet decoded. Some sketches are published without the items that are listed here."""

    def sketch(self) -> Any:
        """A new live `streamsketch` object, to query or merge."""
        if self.sketch_bytes is None:
            raise UsageError(
                "This summary has no sketch: it is a live draft, it was truncated, or output.sketches is not 'always'."
            )
        if self.sketch_format == "streamsketch":
            return streamsketch.from_bytes(self.sketch_bytes)
        return metric_type(self.type).read_sketch(self, self.sketch_bytes)

    def items_as_json(self) -> list[bytes]:
        """The JSON of each of `items`."""
        items: Any = self.items
        if isinstance(items, msgspec.Raw):
            if memoryview(items)[0] == ord("["):
                return list(map(bytes, _split_json(items)))
            items = msgspec.msgpack.decode(items)
        return list(map(msgspec.json.encode, items))


class SharedReport(MetricCounts, kw_only=True):
    """The fields of other types of metric are None or empty."""

    quantiles: dict[str, Quantile] = {}
    rank_error: float | None = None
    relative_error: float | None = None
    confidence: float | None = None
    bounded: bool = True
    estimate: Number | None = None
    lower: Number | None = None
    upper: Number | None = None
    max_error: Number | None = None
    items: list[dict[str, Any]] = []  # type: ignore[assignment]
    sum: float | None = None
    mean: float | None = None
    stddev: float | None = None
    min: float | None = None
    max: float | None = None


SHARED_FIELDS = frozenset(SharedReport.__struct_fields__ + SharedReport.__struct_encode_fields__)
"""Any type may report these. It declares any others in `Metric.own_fields`."""


def as_entry(report: SharedReport) -> Entry:
    entry: Entry = msgspec.to_builtins(report, builtin_types=(bytes,))
    return entry
