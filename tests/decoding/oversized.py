"""Decodes records that are small for what they claim, under caps on memory and CPU time. Prints what became of each."""

import json
import resource
import sys
from pathlib import Path

from ksketch.decoding import avro, protobuf  # noqa: F401 (loaded before the cap)
from ksketch.decoding.framing import varint
from ksketch.errors import BadRecordError
from tests.support.schemas import avro_bytes, avro_record, reader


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


if __name__ == "__main__":
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 100 * 2**20,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
    outcomes = {}
    for name, read, data in cases(Path(sys.argv[1])):
        try:
            outcomes[name] = read(data)["a"]
        except BadRecordError as error:
            outcomes[name] = str(error)
    print(json.dumps(outcomes))
