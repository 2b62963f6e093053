"""No Avro, Protobuf or msgpack record takes more memory or time than its limits allow."""

import json
from functools import partial

import msgspec
import pytest

from ksketch.decoding import message_pack, value_limit
from ksketch.decoding.framing import varint
from ksketch.errors import BadRecordError
from tests.support.capped import call_capped
from tests.support.schemas import avro_bytes, avro_record, reader

TOO_MANY, TOO_DEEP = "holds over a million values", "nested too deeply"
EXPECTED = {
    "avro nulls": TOO_MANY,
    "avro nulls in a sized block": TOO_MANY,
    "avro empty records": TOO_MANY,
    "avro wide records": TOO_MANY,
    "avro doubling schema": TOO_MANY,
    "avro recursion": TOO_DEEP,
    "avro endless recursion": TOO_DEEP,
    "avro length": "not Avro of this schema (EOFError)",
    "avro map": "not Avro of this schema (EOFError)",
    "avro decimal": None,
    "protobuf wide messages": TOO_MANY,
    "protobuf recursion": TOO_DEEP,
    "protobuf groups": TOO_DEEP,
    "protobuf packed": TOO_MANY,
    "protobuf length": "not Protobuf of this schema (DecodeError)",
    "protobuf decimal": None,
    "msgpack length": "not msgpack",
    "msgpack nested lengths": "not msgpack",
    "msgpack recursion": TOO_DEEP,
    "msgpack empty maps": TOO_MANY,
}


def cases(folder):
    def avro_of(**fields):
        (path := folder / "row.avsc").write_text(json.dumps(avro_record(**fields)))
        return reader(format="avro", schema=str(path))

    def array(items):
        return {"type": "array", "items": items}

    def count(number):
        return avro_bytes("long", number)

    yield "avro nulls", avro_of(a=array("null")), count(2**40) + b"\0"
    yield "avro nulls in a sized block", avro_of(a=array("null")), count(-(2**40)) + b"\0\0"
    yield "avro empty records", avro_of(a=array(avro_record("Empty"))), count(2**40) + b"\0"
    wide = avro_record("Wide", b="boolean", **{f"f{n}": "null" for n in range(2000)})
    yield "avro wide records", avro_of(a=array(wide)), count(50_000) + bytes(50_001)
    doubling = avro_record("R0", a="null")
    for level in range(1, 40):
        doubling = avro_record(f"R{level}", a=doubling, b=f"R{level - 1}")
    yield "avro doubling schema", avro_of(a=doubling), b""
    yield "avro recursion", avro_of(a=["null", "Row"]), b"\2" * 500_000 + b"\0"
    yield "avro endless recursion", avro_of(a="Row"), b""
    yield "avro length", avro_of(a="string"), count(2**60)
    yield "avro map", avro_of(a={"type": "map", "values": "null"}), count(2**60) + b"\0"
    money = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    yield "avro decimal", avro_of(a=money), avro_bytes("bytes", b"\1" * 2_000_000)

    fields = "".join(f"double f{n} = {n};" for n in range(10, 2010))
    (path := folder / "row.proto").write_text(
        f"""syntax = "proto3"; import "confluent/type/decimal.proto";
        message Row {{ repeated Wide wide = 1; Row inner = 2; repeated bool flags = 3; confluent.type.Decimal a = 4; }}
        message Wide {{ {fields} }}"""
    )
    row = reader(format="protobuf", schema=str(path), message="Row")

    def sized(number, data):
        return bytes([number << 3 | 2]) + varint(len(data)) + data

    nested = b""
    for _ in range(3000):
        nested = sized(2, nested)
    yield "protobuf wide messages", row, b"\x0a\0" * 400_000
    yield "protobuf recursion", row, nested
    yield "protobuf groups", row, b"\x4b" * 500_000
    yield "protobuf packed", row, sized(3, bytes(15_000_000))
    yield "protobuf length", row, b"\x1a" + varint(2**40)
    yield "protobuf decimal", row, sized(4, sized(1, b"\1" * 2_000_000))

    msgpack = reader(format="msgpack")
    yield "msgpack length", msgpack, b"\xdd\x7f\xff\xff\xff"
    yield "msgpack nested lengths", msgpack, (b"\xdd" + (900_000).to_bytes(4)) * 500 + b"\xc0" * 900_000
    yield "msgpack recursion", msgpack, b"\x91" * 500_000 + b"\xc0"
    yield "msgpack empty maps", msgpack, b"\xdd" + (15_000_000).to_bytes(4) + b"\x80" * 15_000_000


def test_each_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    def outcome(read, data):
        try:
            return read(data)["a"]
        except BadRecordError as error:
            return str(error).partition(":")[0]

    found = {
        name: call_capped(partial(outcome, read, data), memory=64 * 2**20, cpu_seconds=10)
        for name, read, data in cases(tmp_path)
    }
    assert found == EXPECTED


def test_msgpack_is_counted_exactly(monkeypatch):
    value = {"a": [1, [], {"b": None, "c": [0.5] * 20}], "d": "x", "e": {str(n): n for n in range(17)}}
    data, values = msgspec.msgpack.encode(value), 3 + 3 + 2 + 20 + 17
    monkeypatch.setattr(message_pack, "MOST_VALUES", 0)
    monkeypatch.setattr(value_limit, "MOST_VALUES", values - len(data) // 8)
    assert message_pack._decode(data) == value
    monkeypatch.setattr(value_limit, "MOST_VALUES", values - len(data) // 8 - 1)
    with pytest.raises(BadRecordError, match=TOO_MANY):
        message_pack._decode(data)
