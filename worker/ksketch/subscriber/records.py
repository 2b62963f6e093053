"""The summary record as typed objects. docs/summary-record.md and docs/metrics.md explain the fields."""

import json
from collections.abc import Callable
from datetime import datetime
from typing import Any, Literal, TypeVar

import msgspec

import streamsketch
from ksketch.core.values import epoch_milliseconds
from ksketch.errors import UsageError
from ksketch.job.window import ALL_TIME, Span

T = TypeVar("T")
Number = int | float
_FROM_DATASKETCHES: dict[str, Any] = {
    "quantiles": streamsketch.KLL,
    "distinct": streamsketch.HyperLogLog,
    "heavy_hitters": streamsketch.MisraGries,
}


class TimeWindow(msgspec.Struct, frozen=True, gc=False):
    start: datetime
    end: datetime

    @property
    def span(self) -> Span:
        return epoch_milliseconds(self.start), epoch_milliseconds(self.end)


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

    def sketch(self) -> Any:
        """A new live `streamsketch` object, to query or merge."""
        if self.sketch_bytes is None:
            raise UsageError("This summary has no sketch: it was truncated, or output.sketches is not 'always'.")
        if self.sketch_format == "datasketches":
            return _FROM_DATASKETCHES[self.type].from_datasketches(self.sketch_bytes)
        return streamsketch.from_bytes(self.sketch_bytes)


class MetricReport(MetricCounts, kw_only=True):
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
    items: list[dict[str, Any]] = []
    sum: float | None = None
    mean: float | None = None
    stddev: float | None = None
    min: float | None = None
    max: float | None = None


class Heading(msgspec.Struct, kw_only=True):
    """All of a summary record but its metrics."""

    version: Literal[1]
    job: str
    summary: str
    window: TimeWindow | None
    group: dict[str, Any]
    overflow: bool
    part: int
    late: bool
    revision: int
    final: bool
    count: int
    complete: bool = True
    checkpoint: str | None = None
    closed_early: bool = False
    truncated: bool = False

    @property
    def span(self) -> Span:
        """The window in epoch milliseconds."""
        return self.window.span if self.window else ALL_TIME


class CountsRecord(Heading, kw_only=True):
    """Quicker to decode than a SummaryRecord."""

    metrics: dict[str, MetricCounts]


class SummaryRecord(Heading, kw_only=True):
    """One revision of one part of a group's window."""

    metrics: dict[str, MetricReport]


def decoder(kind: type[T]) -> Callable[[bytes], T | None]:
    """Reads JSON or msgpack. It gives None for what is not a summary record of a known version."""
    from_json, from_msgpack = msgspec.json.Decoder(kind).decode, msgspec.msgpack.Decoder(kind).decode

    def decode(value: bytes) -> T | None:
        try:
            return from_json(value) if value[:1] == b"{" else from_msgpack(value)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return None

    return decode


if __name__ == "__main__":
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **msgspec.json.schema(SummaryRecord)}
    print(json.dumps(schema, indent=1))
