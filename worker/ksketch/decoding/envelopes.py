"""Takes the event out of a Kafka Connect, Debezium or CloudEvents envelope."""

import base64
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from typing import Any

from ksketch.core.values import iso_time
from ksketch.decoding.debezium import Changes
from ksketch.decoding.formats import DecodeRecord
from ksketch.decoding.json_text import decode_json
from ksketch.decoding.logical_types import (
    COUNTED,
    DEBEZIUM_NAMES,
    VARIABLE_DECIMAL,
    LocalTimeColumns,
    base64_decimal,
    day,
)
from ksketch.decoding.record import Record, headers_of
from ksketch.decoding.stated_types import StatedTypes
from ksketch.errors import BadRecordError
from ksketch.job.input import Input

Unwrap = Callable[[Any, Record], Any]

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
DECIMAL = f"{_CONNECT}Decimal"
DATES = (f"{_CONNECT}Date", f"{_DEBEZIUM}Date")
PER_MILLISECOND = {
    f"{_CONNECT}Timestamp": 1,
    f"{_DEBEZIUM}Timestamp": 1,
    f"{_DEBEZIUM}MicroTimestamp": 1000,
    f"{_DEBEZIUM}NanoTimestamp": 1_000_000,
}


def unwrapper(options: Input, paths: Iterable[str] = ()) -> Unwrap | None:
    """Applies `input.envelope` and `input.types`, if the job has either. `paths` are the fields that it reads."""
    local_times, types = LocalTimeColumns(options), StatedTypes(options.types)
    if options.envelope == "debezium":
        changes = Changes(options, paths)

        def debezium(document: Any, record: Record) -> Any:
            change = connect(document, record, local_times)
            return change if change == [] else changes.event(change, record)

        return debezium
    if options.envelope == "connect":
        return lambda document, record: types.apply(connect(document, record, local_times))
    if options.envelope == "cloudevents":
        return lambda document, record: types.apply(cloudevents(document, record))
    return (lambda document, _: types.apply(document)) if options.types else None


def connect(document: Any, _: Record, local_times: Container[str] = ()) -> Any:
    """With converters' schemas.enable off there is no envelope, and the document is the event."""
    if not (isinstance(document, dict) and document.keys() == {"schema", "payload"}):
        return document
    try:
        payload = document["payload"]
        return [] if payload is None else logical_value(payload, document["schema"], "", local_times)
    except (AttributeError, LookupError, TypeError, RecursionError):
        raise BadRecordError("the payload does not fit its Kafka Connect schema") from None


def cloudevents(document: Any, record: Record) -> Any:
    """Both modes give the structured form: attributes at the top, and `data` decoded."""
    attributes = {name[3:]: value for name, value in headers_of(record) if name.startswith("ce_")}
    if "specversion" in attributes:
        return attributes | {"data": document}
    if isinstance(document, dict) and "data_base64" in document and "json" in str(document.get("datacontenttype")):
        with suppress(TypeError, ValueError, BadRecordError):
            return document | {"data": decode_json(base64.b64decode(document["data_base64"]))}
    return document


def with_any_data(decode: DecodeRecord, options: Input) -> DecodeRecord:
    """In CloudEvents' binary mode the value is the event's data, which need not be JSON. It is then kept as it is."""
    if options.envelope != "cloudevents" or options.format != "json":
        return decode

    def decode_data(payload: bytes, record: Record) -> Any:
        try:
            return decode(payload, record)
        except BadRecordError:
            if all(name != "ce_specversion" for name, _ in headers_of(record)):
                raise
            return payload or None

    return decode_data


def logical_value(value: Any, schema: Any, column: str, local_times: Container[str]) -> Any:
    """A value of a Connect schema. picking/envelope_plan.py must agree on which fit, and which are converted."""
    if value is None or not schema:
        return value
    if name := schema.get("name"):
        try:
            if name == DECIMAL and isinstance(value, str):
                return base64_decimal(value, schema["parameters"]["scale"])
            if name == VARIABLE_DECIMAL:
                return base64_decimal(value["value"], value["scale"])
            if name in DATES:
                return day(value)
            if name in DEBEZIUM_NAMES and column in local_times:
                return COUNTED[DEBEZIUM_NAMES[name]](value)
            if name in PER_MILLISECOND:
                return iso_time(value // PER_MILLISECOND[name])
        # One odd column must not cost the whole row.
        except OverflowError:
            return None
        except (LookupError, TypeError, ValueError):
            return value
    if schema.get("type") == "struct":
        schemas = {field["field"]: field for field in schema["fields"]}
        return {key: logical_value(inner, schemas.get(key), key, local_times) for key, inner in value.items()}
    if schema.get("type") == "array":
        return [logical_value(inner, schema["items"], column, local_times) for inner in value]
    if schema.get("type") == "map" and isinstance(value, dict):
        return {key: logical_value(inner, schema["values"], key, local_times) for key, inner in value.items()}
    return value
