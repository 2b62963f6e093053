"""Takes the event out of a Kafka Connect, Debezium or CloudEvents envelope."""

import base64
from collections.abc import Callable
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from ksketch.core.values import iso_time
from ksketch.decoding.json_text import decode_json
from ksketch.decoding.record import Record, headers_of
from ksketch.errors import BadRecordError

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
_PER_MILLISECOND = {
    f"{_CONNECT}Timestamp": 1,
    f"{_DEBEZIUM}Timestamp": 1,
    f"{_DEBEZIUM}MicroTimestamp": 1000,
    f"{_DEBEZIUM}NanoTimestamp": 1_000_000,
}


def connect(document: Any, _: Record) -> Any:
    """With converters' schemas.enable off there is no envelope, and the document is the event."""
    if not (isinstance(document, dict) and document.keys() == {"schema", "payload"}):
        return document
    try:
        return [] if document["payload"] is None else _logical(document["payload"], document["schema"])
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, RecursionError):
        raise BadRecordError("the payload does not fit its Kafka Connect schema") from None


def debezium(document: Any, record: Record) -> Any:
    """The row after the change, or before a delete, with the change's own fields under `__` names."""
    change = connect(document, record)
    if change == []:
        return change
    if not isinstance(change, dict) or "op" not in change:
        raise BadRecordError("not a Debezium change event: see input.envelope")
    row = change.get("after") or change.get("before") or {}
    # The MongoDB connector gives the row as JSON text.
    row = decode_json(row.encode(errors="replace")) if isinstance(row, str) else row
    if not isinstance(row, dict):
        raise BadRecordError("the Debezium event's row is not an object")
    return row | {f"__{name}": change.get(name) for name in ("op", "ts_ms", "source", "before")}


def cloudevents(document: Any, record: Record) -> Any:
    """Both modes give the structured form: attributes at the top, and `data` decoded."""
    attributes = {name[3:]: value for name, value in headers_of(record) if name.startswith("ce_")}
    if "specversion" in attributes:
        return attributes | {"data": document}
    if isinstance(document, dict) and "data_base64" in document and "json" in str(document.get("datacontenttype")):
        try:
            return document | {"data": decode_json(base64.b64decode(document["data_base64"]))}
        except (TypeError, ValueError):
            raise BadRecordError("the CloudEvent's data_base64 is not base64") from None
    return document


ENVELOPES: dict[str, Callable[[Any, Record], Any]] = {
    "connect": connect,
    "debezium": debezium,
    "cloudevents": cloudevents,
}


def _logical(value: Any, schema: Any) -> Any:
    if value is None or not schema:
        return value
    name = schema.get("name")
    if name == f"{_CONNECT}Decimal" and isinstance(value, str):
        return _decimal(value, schema["parameters"]["scale"])
    if name == "io.debezium.data.VariableScaleDecimal":
        return _decimal(value["value"], value["scale"])
    try:
        if name in (f"{_CONNECT}Date", f"{_DEBEZIUM}Date"):
            return date(1970, 1, 1) + timedelta(days=value)
        if name in _PER_MILLISECOND:
            return iso_time(value // _PER_MILLISECOND[name])
    except OverflowError:
        # PostgreSQL's "infinity". One such column must not cost the whole row.
        return None
    if schema.get("type") == "struct":
        schemas = {field["field"]: field for field in schema["fields"]}
        return {key: _logical(inner, schemas.get(key)) for key, inner in value.items()}
    if schema.get("type") == "array":
        return [_logical(inner, schema["items"]) for inner in value]
    if schema.get("type") == "map" and isinstance(value, dict):
        return {key: _logical(inner, schema["values"]) for key, inner in value.items()}
    return value


def _decimal(encoded: str, scale: Any) -> Decimal:
    return Decimal(f"{int.from_bytes(base64.b64decode(encoded, validate=True), signed=True)}e{-int(scale)}")
