"""The standard job's records in other formats and spellings."""

import random
import re
import string
import zlib
from collections.abc import Callable
from functools import cache
from io import BytesIO
from pathlib import Path

import fastavro
import msgpack
from google.protobuf import message_factory
from orjson import loads

from ksketch.decoding import proto_files

SCHEMAS = {"avro": Path(__file__).with_name("request.avsc"), "protobuf": Path(__file__).with_name("request.proto")}
SPANS_IN_A_REQUEST = 100

_FILLER_BYTES = 1800
_FILLERS = 4096
"""So many different ones, that sampled records do not compress to nothing."""
_LATENCY = re.compile(rb'"latency_ms":([\d.]+)')
# 440 bytes with a row of 200.
_CHANGE = (
    b'{"before":null,"after":%b,"source":{"version":"3.2.1.Final","connector":"postgresql","name":"webshop",'
    b'"ts_ms":%b,"snapshot":"false","db":"shop","schema":"public","table":"requests","lsn":24023128960},'
    b'"op":"c","ts_ms":%b}'
)


def encode(name: str, values: list[bytes]) -> list[bytes]:
    """From JSON records."""
    if name == "json":
        return values
    if name == "otlp":
        return [_spans(values[at : at + SPANS_IN_A_REQUEST]) for at in range(0, len(values), SPANS_IN_A_REQUEST)]
    return list(map(_encoder(name), values))


@cache
def _encoder(name: str) -> Callable[[bytes], bytes]:
    if name == "escapes":
        return lambda value: value.replace(b"/", rb"\/").replace(b'"user-', rb'"us\u00e9r-')
    if name == "array":
        return lambda value: _LATENCY.sub(rb'"hops":[12,7,\1]', value)
    if name in ("long-text", "many-fields"):
        chance = random.Random(name)
        fillers = [(_long_text if name == "long-text" else _many_fields)(chance) + b'"user":' for _ in range(_FILLERS)]
        return lambda value: value.replace(b'"user":', fillers[zlib.crc32(value) % _FILLERS])
    if name == "debezium":
        return lambda value: _CHANGE % (value, value[6:19], value[6:19])
    if name == "msgpack":
        return lambda value: msgpack.packb(loads(value))
    if name == "protobuf":
        descriptor = proto_files.from_path(SCHEMAS[name]).pool.FindMessageTypeByName("Request")
        request = message_factory.GetMessageClass(descriptor)
        return lambda value: request(**loads(value)).SerializeToString()
    schema = fastavro.parse_schema(loads(SCHEMAS[name].read_bytes()))

    def to_avro(value: bytes) -> bytes:
        fastavro.schemaless_writer(buffer := BytesIO(), schema, loads(value))
        return buffer.getvalue()

    return to_avro


def _long_text(chance: random.Random) -> bytes:
    text = "".join(chance.choices(string.ascii_lowercase + " " * 5, k=_FILLER_BYTES - len('"body":"",')))
    return f'"body":"{text}",'.encode()


def _many_fields(chance: random.Random) -> bytes:
    """Numbers and texts in turn, of 18 bytes each."""
    values = (
        chance.randrange(10_000, 100_000) if number % 2 else f'"{chance.randrange(4096):03x}"'
        for number in range(_FILLER_BYTES // 18)
    )
    return "".join(f'"field_{number:03}":{value},' for number, value in enumerate(values)).encode()


def _spans(values: list[bytes]) -> bytes:
    """One OTLP request. Each record is a span, whose attributes are the fields that a span has no place for."""
    from opentelemetry.proto.trace.v1.trace_pb2 import Span, TracesData

    request = TracesData()
    resource = request.resource_spans.add()
    resource.resource.attributes.add(key="service.name").value.string_value = "shop"
    spans = resource.scope_spans.add(scope={"name": "http"}).spans
    for event in map(loads, values):
        start, ids = event["ts"] * 10**6, event["trace"].encode().ljust(24, b"0")
        span = spans.add(trace_id=ids[:16], span_id=ids[16:24], name=event["method"], kind=Span.SPAN_KIND_SERVER)
        span.start_time_unix_nano, span.end_time_unix_nano = start, start + round(event["latency_ms"] * 10**6)
        for key in ("endpoint", "user", "ip"):
            span.attributes.add(key=key).value.string_value = event[key]
        for key in ("status", "bytes"):
            span.attributes.add(key=f"http.{key}").value.int_value = event[key]
    return request.SerializeToString()
