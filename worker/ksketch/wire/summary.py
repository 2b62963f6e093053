"""The summary topic's records. docs/summary-record.md describes them."""

from functools import lru_cache
from typing import Any

import msgspec

from ksketch.core.values import iso_time
from ksketch.job.window import ALL_TIME, Span
from ksketch.metrics import metric_type
from ksketch.metrics.report import Entry

VERSION = 1
_to_json = msgspec.json.Encoder().encode
_to_msgpack = msgspec.msgpack.Encoder().encode

SummaryDict = dict[str, Any]
"""A summary record as a dict. Values may be bytes, which JSON spells in base64, or msgspec.Raw holding JSON."""


class Key(msgspec.Struct, gc=False):
    job: str
    summary: str
    window: dict[str, str] | None
    group: Any
    overflow: bool
    part: int


class Value(msgspec.Struct, gc=False, omit_defaults=True):
    """A summary record on its way to a topic. The fields are written in this order."""

    version: int
    job: str
    summary: str
    window: dict[str, str] | None
    group: msgspec.Raw
    overflow: bool
    part: int
    late: bool
    revision: int
    final: bool
    complete: bool
    checkpoint: str
    count: int
    metrics: dict[str, Any]
    """Each is an entry, or its JSON as msgspec.Raw."""
    closed_early: bool = False
    truncated: bool = False


@lru_cache(maxsize=4096)
def window_field(span: Span) -> dict[str, str] | None:
    return None if span == ALL_TIME else {"start": iso_time(span[0]), "end": iso_time(span[1])}


def encode_key(record: SummaryDict) -> bytes:
    return _to_json(Key(*[record[field] for field in Key.__struct_fields__]))


def key_of(record: Value) -> bytes:
    return _to_json(Key(record.job, record.summary, record.window, record.group, record.overflow, record.part))


def encode_value(record: Value, format: str) -> bytes:
    return _to_json(record) if format == "json" else _encode_msgpack(record)


def encode_within(record: Value, format: str, room: int) -> bytes:
    """The record in at most `room` bytes. If it must, this drops sketches, then sampled values, then items.

    It changes the record, whose entries must be dicts.
    """
    value = encode_value(record, format)
    while len(value) > room and _shorten(list(record.metrics.values())):
        record.truncated = True
        value = encode_value(record, format)
    return value


def _encode_msgpack(record: Value) -> bytes:
    group, metrics = _for_msgpack(record.group), _for_msgpack(record.metrics)
    return _to_msgpack(msgspec.structs.replace(record, group=group, metrics=metrics))


def _shorten(metrics: list[Entry]) -> bool:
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
