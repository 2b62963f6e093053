"""Chooses the function that decodes a record's value. A format's library is imported only when it is used."""

from collections.abc import Callable
from typing import Any

import msgspec

from ksketch.decoding.json_text import decode_json
from ksketch.decoding.text import text_decoder
from ksketch.errors import BadRecordError
from ksketch.job.input import Input

_unpack = msgspec.msgpack.Decoder().decode


def value_decoder(options: Input) -> Callable[[bytes], Any]:
    schema, registry = options.schema_file, options.registry or {}
    if options.format == "avro":
        from ksketch.decoding import avro

        return avro.from_file(schema) if schema else avro.from_registry(registry)
    if options.format == "protobuf":
        from ksketch.decoding import protobuf

        return protobuf.from_file(schema, options.message) if schema else protobuf.from_registry(registry)
    if options.format == "text":
        return text_decoder(options.pattern or "")
    return _decode_msgpack if options.format == "msgpack" else decode_json


def _decode_msgpack(payload: bytes) -> Any:
    try:
        return _unpack(payload)
    except (msgspec.DecodeError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise BadRecordError(f"not msgpack: {error}") from None
