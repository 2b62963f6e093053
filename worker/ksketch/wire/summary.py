"""The summary topic's records. docs/summary-record.md describes them."""

from functools import lru_cache
from typing import Any

import msgspec

from ksketch.core.values import iso_time
from ksketch.job.window import ALL_TIME, Span
from ksketch.metrics import metric_type

VERSION = 1
_KEY_FIELDS = ("job", "summary", "window", "group", "overflow", "part")
_to_json = msgspec.json.Encoder().encode
_to_msgpack = msgspec.msgpack.Encoder().encode

SummaryDict = dict[str, Any]
"""A summary record as a dict. Values may be bytes, which JSON spells in base64, or msgspec.Raw holding JSON."""


@lru_cache(maxsize=4096)
def window_field(span: Span) -> dict[str, str] | None:
    return None if span == ALL_TIME else {"start": iso_time(span[0]), "end": iso_time(span[1])}


def encode_key(record: SummaryDict) -> bytes:
    return _to_json({field: record[field] for field in _KEY_FIELDS})


def encode_value(record: SummaryDict, format: str, room: int) -> bytes:
    """The record in at most `room` bytes. If it must, this drops sketches, then sampled values, then items."""
    value = _encode(record, format)
    while len(value) > room and _shorten(record):
        record["truncated"] = True
        value = _encode(record, format)
    return value


def _encode(record: SummaryDict, format: str) -> bytes:
    return _to_json(record) if format == "json" else _to_msgpack(_for_msgpack(record))


def _shorten(record: SummaryDict) -> bool:
    metrics = list(record["metrics"].values())
    if with_sketch := [metric for metric in metrics if "sketch" in metric]:
        del max(with_sketch, key=lambda metric: len(metric["sketch"]))["sketch"]
        return True
    if not (with_items := [metric for metric in metrics if metric.get("items")]):
        return False
    largest = max(with_items, key=lambda metric: len(_to_json(metric["items"])))
    metric_type(largest["type"]).shorten(largest)
    return True


def _for_msgpack(value: Any) -> Any:
    if isinstance(value, msgspec.Raw):
        value = msgspec.json.decode(value)
    if isinstance(value, dict):
        return {key: _for_msgpack(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_for_msgpack(inner) for inner in value]
    if isinstance(value, int) and not -(2**63) <= value < 2**64:
        return str(value)
    return value
