"""The summary record as typed objects. docs/summary-record.md and docs/metrics.md explain the fields."""

import json
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import msgspec

from ksketch.core.values import epoch_milliseconds
from ksketch.job.window import ALL_TIME, Span
from ksketch.metrics import METRIC_TYPES
from ksketch.metrics.report import SHARED_FIELDS, MetricCounts, Quantile, SharedReport

T = TypeVar("T")
__all__ = [
    "CountsRecord",
    "Heading",
    "MetricCounts",
    "MetricReport",
    "Quantile",
    "Removal",
    "SummaryRecord",
    "TimeWindow",
    "decoder",
]


class TimeWindow(msgspec.Struct, frozen=True, gc=False):
    start: datetime
    end: datetime

    @property
    def span(self) -> Span:
        return _span_between(self.start, self.end)


@lru_cache(maxsize=1024)
def _span_between(start: datetime, end: datetime) -> Span:
    """Remembered, since every group's record of a window asks."""
    return epoch_milliseconds(start), epoch_milliseconds(end)


def _own_fields() -> list[tuple[str, Any, None]]:
    """The fields that metric types declare, beyond the shared ones."""
    fields: dict[str, Any] = {}
    for kind in METRIC_TYPES.values():
        for name, annotation in kind.own_fields.items():
            if name in SHARED_FIELDS or fields.setdefault(name, annotation) != annotation:
                raise TypeError(f"The field {name!r} of the metric type {kind.type_name()!r} is taken. Rename it.")
    return [(name, annotation | None, None) for name, annotation in fields.items()]


if TYPE_CHECKING:
    MetricReport = SharedReport
else:
    MetricReport = msgspec.defstruct(
        "MetricReport",
        _own_fields(),
        bases=(SharedReport,),
        module=__name__,
        namespace={"__doc__": SharedReport.__doc__},
        kw_only=True,
    )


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
    """One revision of one part of a group's window. docs/summary-record.md explains each field."""

    removed: ClassVar[bool] = False
    metrics: dict[str, MetricReport]


class Removal(SummaryRecord, kw_only=True):
    """Says that a part is gone. It has the part's key, a count of 0 and no metrics."""

    removed: ClassVar[bool] = True


def removal_of(key: bytes) -> Removal | None:
    """None for a key that ksketch did not write."""
    nothing = {"version": 1, "late": False, "revision": 0, "final": True, "count": 0, "metrics": {}}
    try:
        return msgspec.convert(msgspec.json.decode(key, type=dict) | nothing, Removal)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None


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
