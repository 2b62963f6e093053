"""Prepares an Avro schema for fastavro, keeping only what reading needs.

Defaults and precisions play no part in reading, so a wrong one is dropped with the rest. Logical types are given our
own readers, which never fail a record.
"""

import json
from collections.abc import Container, Iterable
from contextlib import suppress
from datetime import timedelta
from io import BytesIO
from typing import Any
from uuid import UUID

import fastavro
from fastavro.read import LOGICAL_READERS

from ksketch.decoding import logical_types as logical
from ksketch.decoding.logical_types import COUNTED, DEBEZIUM_NAMES, MICROSECOND, MILLISECOND

HOLDER = "__ksketch__"

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
_KINDS = (*_PRIMITIVES, "record", "error", "enum", "fixed", "array", "map")
_KEPT = ("type", "name", "namespace", "symbols", "size")
_LIBRARY_DURATION = LOGICAL_READERS.get("fixed-duration")


def _decimal(data: bytes, schema: Any, *_: Any) -> Any:
    return logical.decimal(data, schema["scale"])


def _big_decimal(data: bytes, *_: Any) -> Any:
    source = BytesIO(data)
    with suppress(Exception):
        parts: list[Any] = [fastavro.schemaless_reader(source, kind) for kind in ("bytes", "int")]
        return logical.decimal(*parts)
    return None


def _uuid(text: str, *_: Any) -> str:
    if len(text) == 36 and text.islower():
        return text
    try:
        return str(UUID(text))
    except ValueError:
        return text


def _duration(data: bytes, *_: Any) -> timedelta | bytes | None:
    with suppress(Exception):
        return _LIBRARY_DURATION(data, None, None) if _LIBRARY_DURATION else data
    return None


def _variable_decimal(parts: dict[str, Any], *_: Any) -> Any:
    if isinstance(parts.get("value"), bytes) and isinstance(parts.get("scale"), int):
        return logical.decimal(parts["value"], parts["scale"])
    return parts


_READERS: dict[tuple[str, str], logical.Convert] = {
    ("int", "date"): logical.day,
    ("int", "time-millis"): lambda count, *_: logical.time_of_day(count * 1000),
    ("long", "time-micros"): lambda count, *_: logical.time_of_day(count),
    ("long", "timestamp-millis"): logical.timestamp(MILLISECOND),
    ("long", "timestamp-micros"): logical.timestamp(MICROSECOND),
    ("long", "local-timestamp-millis"): COUNTED["timestamp"],
    ("long", "local-timestamp-micros"): COUNTED["micro_timestamp"],
    ("bytes", "decimal"): _decimal,
    ("fixed", "decimal"): _decimal,
    ("bytes", "big-decimal"): _big_decimal,
    ("string", "uuid"): _uuid,
    ("fixed", "duration"): _duration,
    ("record", "variable-decimal"): _variable_decimal,
    **{("long", name): convert for name, convert in COUNTED.items() if name != "date"},
}
# Under names of our own, so that other users of fastavro in this process see no change.
LOGICAL_READERS.update({f"{kind}-ksketch-{name}": read for (kind, name), read in _READERS.items()})


def parse(text: str | bytes, references: Iterable[str], local_times: Container[str]) -> tuple[Any, dict[str, Any]]:
    """The schema as a record, and its named types by their full names.

    fastavro parses any other schema again at each read, and forgets its references. So that becomes the one field,
    `value`, of a record named HOLDER.
    """
    named: dict[str, Any] = {}
    for other in references:
        fastavro.parse_schema(_cleaned(json.loads(other), "", local_times), named)
    schema = _cleaned(json.loads(text), "", local_times)
    if not (isinstance(schema, dict) and schema["type"] == "record"):
        schema = {"type": "record", "name": HOLDER, "fields": [{"name": "value", "type": schema}]}
    return fastavro.parse_schema(schema, named), named


def _cleaned(schema: Any, column: str, local_times: Container[str]) -> Any:
    if isinstance(schema, list):
        return [_cleaned(branch, column, local_times) for branch in schema]
    if isinstance(schema, str):
        return schema
    if not isinstance(schema, dict) or "type" not in schema:
        raise ValueError(f"{json.dumps(schema)[:60]} is not a type")
    if (kind := schema["type"]) not in _KINDS:
        return _cleaned(kind, column, local_times)
    cleaned = {key: schema[key] for key in _KEPT if key in schema}
    if kind in ("record", "error"):
        cleaned["fields"] = [
            {"name": field["name"], "type": _cleaned(field["type"], field["name"], local_times)}
            for field in schema.get("fields", ())
        ]
    elif kind in ("array", "map"):
        inner = "items" if kind == "array" else "values"
        cleaned[inner] = _cleaned(schema[inner], column, local_times)
    elif kind == "fixed" and (type(schema.get("size")) is not int or schema["size"] < 0):
        raise ValueError(f"the size of {schema.get('name')} is not a count of bytes")
    cleaned |= _logical_type(schema, column in local_times)
    return kind if kind in _PRIMITIVES and "logicalType" not in cleaned else cleaned


def _logical_type(schema: dict[str, Any], local_times: bool) -> dict[str, Any]:
    """Kafka Connect's converters keep a type's own name as `connect.name`."""
    name, connect_name = str(schema.get("logicalType", "")), str(schema.get("connect.name"))
    if logical.VARIABLE_DECIMAL in (
        connect_name,
        schema.get("name"),
        f"{schema.get('namespace')}.{schema.get('name')}",
    ):
        name = "variable-decimal"
    elif local_times and name == "local-timestamp-nanos":
        name = "nano_timestamp"
    elif local_times and not name:
        name = DEBEZIUM_NAMES.get(connect_name, "")
    if (schema["type"], name) not in _READERS:
        return {}
    if name != "decimal":
        return {"logicalType": f"ksketch-{name}"}
    try:
        return {"logicalType": "ksketch-decimal", "scale": int(schema.get("scale") or 0)}
    except (TypeError, ValueError, OverflowError):
        # The specification says to read a logical type that is not valid as its underlying type.
        return {}
