"""Avro, by fastavro."""

import json
from collections.abc import Iterable
from decimal import Decimal
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS

from ksketch.decoding.formats import Decode
from ksketch.errors import BadRecordError, JobFileError
from ksketch.job.input import Input


def _read_big_decimal(data: bytes, *_: Any) -> Decimal:
    source = BytesIO(data)
    unscaled, scale = (fastavro.schemaless_reader(source, kind) for kind in ("bytes", "int"))
    return Decimal(f"{int.from_bytes(unscaled, signed=True)}e{-scale}")  # type: ignore[arg-type, operator]


LOGICAL_READERS.setdefault("bytes-big-decimal", _read_big_decimal)


def read_container(stream: Any) -> Iterable[Any]:
    return fastavro.reader(stream)


def value_decoder(options: Input) -> Decode:
    if options.schema_file:
        return from_file(options.schema_file)
    return from_registry(options.registry or {})


def from_file(path: Path) -> Decode:
    try:
        return _decoder(path.read_bytes())
    except Exception as error:
        raise JobFileError(f"Cannot use {path} as an Avro schema: {error}. Check input.schema.") from None


def from_registry(settings: dict[str, Any]) -> Decode:
    from ksketch.decoding.registry import Registry, by_schema_id

    registry = Registry(settings)

    def build(schema_id: int) -> Decode:
        schema = registry.schema(schema_id, "AVRO")
        referenced = registry.referenced(schema, "AVRO")
        try:
            return _decoder(schema.schema_str, referenced.values())
        except Exception as error:
            raise BadRecordError(f"the schema id {schema_id} is not usable Avro: {error}") from None

    return by_schema_id(build)


def _decoder(text: str | bytes, referenced: Iterable[str] = ()) -> Decode:
    named: dict[str, Any] = {}
    for other in referenced:
        fastavro.parse_schema(json.loads(other), named)
    schema = fastavro.parse_schema(json.loads(text), named)
    # The compiled reader would overflow the C stack on a deep record of a type that contains itself.
    recursive = any(_reaches(definition, name, named, set()) for name, definition in named.items())
    read: Any = (import_module("fastavro._read_py") if recursive else fastavro).schemaless_reader

    def decode(payload: bytes) -> Any:
        source = BytesIO(payload)
        try:
            record = read(source, schema)
        # Damaged bytes raise nearly every kind of exception.
        except Exception as error:
            raise BadRecordError(f"not Avro of this schema ({type(error).__name__})") from None
        if source.tell() != len(payload):
            raise BadRecordError("not Avro of this schema (bytes are left over)")
        return record

    return decode


def _reaches(schema: Any, name: str, named: dict[str, Any], seen: set[str]) -> bool:
    """Whether a value of this schema can contain the named type."""
    if isinstance(schema, list):
        return any(_reaches(inner, name, named, seen) for inner in schema)
    if isinstance(schema, dict):
        return _reaches([schema.get(key) for key in ("type", "fields", "items", "values")], name, named, seen)
    if schema == name or schema in seen or schema not in named:
        return bool(schema == name)
    seen.add(schema)
    return _reaches(named[schema], name, named, seen)
