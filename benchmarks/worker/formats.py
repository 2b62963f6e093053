"""The standard job's records in the other formats."""

from collections.abc import Callable
from functools import cache
from io import BytesIO
from pathlib import Path

import fastavro
import msgpack
from google.protobuf import message_factory
from orjson import loads

from ksketch.decoding import proto_files

FORMATS = ("msgpack", "avro", "protobuf")
_SCHEMAS = {"avro": Path(__file__).with_name("request.avsc"), "protobuf": Path(__file__).with_name("request.proto")}


def input_options(name: str) -> dict[str, str]:
    return {"format": name, **({"schema": str(_SCHEMAS[name])} if name in _SCHEMAS else {})}


@cache
def encoder(name: str) -> Callable[[bytes], bytes]:
    """From a JSON record."""
    if name == "msgpack":
        return lambda value: msgpack.packb(loads(value))
    if name == "protobuf":
        descriptor = proto_files.from_path(_SCHEMAS[name]).pool.FindMessageTypeByName("Request")
        request = message_factory.GetMessageClass(descriptor)
        return lambda value: request(**loads(value)).SerializeToString()
    schema = fastavro.parse_schema(loads(_SCHEMAS[name].read_bytes()))

    def to_avro(value: bytes) -> bytes:
        fastavro.schemaless_writer(buffer := BytesIO(), schema, loads(value))
        return buffer.getvalue()

    return to_avro
