"""The Avro picker against fastavro, on random schemas and damaged records."""

import gzip
import itertools
import json
import random
import struct
from contextlib import closing

import pytest

from ksketch.decoding.framing import varint
from ksketch.decoding.record import PlainRecord
from tests.support.picking import BYTES, FLOATS, INTEGERS, TEXTS, job_of, picked, random_long, some_damaged, some_paths
from tests.support.registry import StandInRegistry, register
from tests.support.schemas import avro_bytes, avro_record, framed

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]
TIMES = ["timestamp-millis", "timestamp-micros", "local-timestamp-millis", "local-timestamp-nanos", "time-micros"]
SCALARS = [
    *["null", "boolean", "int", "long", "float", "double", "string", "bytes"] * 2,
    *({"type": "long", "logicalType": name} for name in TIMES),
    *({"type": "bytes", "logicalType": "decimal", "scale": scale} for scale in (0, 2, 25)),
    {"type": "int", "logicalType": "date"},
    {"type": "string", "logicalType": "uuid"},
    {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
]
UUIDS = ["123e4567-e89b-12d3-a456-426614174000", "123E4567-E89B-12D3-A456-426614174000", "1" * 36]


def long(number):
    return varint((number << 1 ^ number >> 63) % 2**64)


def sized(data):
    return long(len(data)) + data


class RandomAvro:
    """It writes the bytes itself, to have values and blocks that fastavro would not write."""

    def __init__(self, chance):
        self.chance, self.named, self.names = chance, {}, (f"T{number}" for number in itertools.count())

    def record(self, depth):
        schema = {"type": "record", "name": next(self.names)}
        self.named[schema["name"]] = schema
        names = self.chance.sample(["a", "b", "c", "d", "é"], self.chance.randrange(depth, 6))
        schema["fields"] = [{"name": name, "type": self.schema(depth - 1)} for name in names]
        return schema

    def schema(self, depth, in_union=False):
        kind = self.chance.randrange(12 if depth > 0 else 7)
        if kind == 0:
            extra = self.chance.choice([{"type": "enum", "symbols": ["A", "B"]}, {"type": "fixed", "size": 2}])
            self.named[name := next(self.names)] = extra
            return {"name": name, **extra}
        if kind == 1 and not in_union:
            return ["null", self.chance.choice(list(self.named))]
        if kind < 8:
            return self.chance.choice(SCALARS) if kind < 6 or in_union else [self.schema(depth, True), "null", "string"]
        if kind < 10:
            return self.record(depth)
        return (
            {"type": "array", "items": self.schema(depth - 1)}
            if kind == 10
            else {"type": "map", "values": self.schema(depth - 1)}
        )

    def write(self, schema, depth=6):
        """The bytes, and a value of the same shape."""
        chance = self.chance
        if isinstance(schema, list):
            branch = chance.randrange(len(schema)) if depth > 0 else schema.index("null")
            data, shape = self.write(schema[branch], depth)
            return long(branch) + data, shape
        schema = self.named.get(schema, {"type": schema}) if isinstance(schema, str) else schema
        if schema["type"] == "record":
            fields = {each["name"]: self.write(each["type"], depth - 1) for each in schema["fields"]}
            return b"".join(data for data, _ in fields.values()), {name: shape for name, (_, shape) in fields.items()}
        if schema["type"] not in ("array", "map"):
            return self.scalar(schema["type"]), 0
        blocks, keys, shapes = b"", [], []
        for count in [chance.randint(1, 2) for _ in range(chance.randrange(3) if depth > 0 else 0)]:
            block = b""
            for _ in range(count):
                data, shape = self.write(schema.get("items") or schema["values"], depth - 1)
                keys.append(chance.choice(["a", "b", "c", "d", "a.b", "a[0]", "é"]))
                shapes.append(shape)
                block += (sized(keys[-1].encode()) if "values" in schema else b"") + data
            blocks += chance.choice([long(count) + block, long(-count) + sized(block)])
        return blocks + b"\0", dict(zip(keys, shapes, strict=True)) if "values" in schema else shapes

    def scalar(self, kind):
        choice = self.chance.choice
        return {
            "null": lambda: b"",
            "boolean": lambda: choice([b"\0", b"\1"]),
            "enum": lambda: long(choice([0, 1])),
            "fixed": lambda: choice([b"ab", b"\xff\0"]),
            "int": lambda: long(choice([*INTEGERS, self.chance.randrange(3_000_000)])),
            "long": lambda: long(random_long(self.chance)),
            "float": lambda: struct.pack("<f", choice(FLOATS)),
            "double": lambda: struct.pack("<d", choice(FLOATS)),
            "string": lambda: sized(choice(TEXTS + UUIDS).encode()),
            "bytes": lambda: sized(choice([*BYTES, self.chance.randbytes(3)])),
        }[kind]()


def with_schema(folder, schema):
    (folder / "schema.avsc").write_text(json.dumps(schema))
    return {"format": "avro", "schema": str(folder / "schema.avsc")}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_picker_agrees_with_the_library(seed, tmp_path):
    chance, spared = random.Random(seed), 0
    for _ in range(25):
        avro = RandomAvro(chance)
        schema = avro.record(3)
        schema = chance.choice([schema, schema, schema, [schema, "null"], {"type": "map", "values": schema}])
        payloads, shapes = zip(*(avro.write(schema) for _ in range(120)), strict=True)
        limits = {"depth": chance.choice([2, 4, 100, 100])}
        job = job_of(some_paths(shapes, chance), limits, chance.choice([1, 2]), **with_schema(tmp_path, schema))
        spared += picked(job, some_damaged(payloads, chance))
    assert spared > 400


def test_every_day_is_spelt_as_the_library_spells_it(tmp_path):
    options = with_schema(tmp_path, avro_record(day={"type": "int", "logicalType": "date"}))
    days = [*range(1500), *range(10_950, 11_100), *range(47_480, 47_600), *range(0, 2_940_000, 4999)]
    assert picked(job_of(["day"], sample=False, **options), list(map(long, days))) == len(days)


def test_debezium_under_avro(tmp_path):
    row = avro_record("Value", id="long", at={"type": "long", "connect.name": "io.debezium.time.Timestamp"})
    source = avro_record("Source", table="string", ts_ms="long")
    schema = avro_record(before=["null", row], after=["null", "Value"], source=source, op="string", ts_ms="long")
    chance = random.Random(1)
    rows = [None, {"id": 1, "at": 0}, {"id": 2, "at": 1_767_607_200_000}, {"id": 3, "at": 1_767_607_260_001}]
    own = {"source": {"table": "t", "ts_ms": 1_767_607_300_000}, "op": "u", "ts_ms": 5}
    values = [avro_bytes(schema, {"before": before, "after": after, **own}) for before in rows for after in rows]
    options = with_schema(tmp_path, schema) | {"envelope": "debezium", "timestamp": "at"}
    job = job_of(["id", "__op", "__source.table", "__before.id"], sample=False, **options)
    # The two deletes with no time of their own need the library.
    assert picked(job, values) == len(values) - 2
    assert picked(job, some_damaged(values * 40, chance)) > 250


def test_limits_hold(tmp_path):
    schema = avro_record(n="long", nulls={"type": "array", "items": "null"})
    job = job_of(["n"], sample=False, **with_schema(tmp_path, schema))
    assert picked(job, [b"\2" + long(count) + b"\0" for count in (5, 1_000_001, 2**62)]) == 1


def test_what_is_both_gzip_and_a_record_is_inflated(tmp_path):
    packed = gzip.compress(b"a" * 23, mtime=0)
    schema = avro_record(all={"type": "fixed", "name": "F", "size": len(packed)})
    assert picked(job_of(["all"], sample=False, **with_schema(tmp_path, schema)), [packed, b"b" * len(packed)]) == 1


def test_schema_ids_in_prefixes_and_in_headers():
    with closing(StandInRegistry()) as registry:
        old, new = avro_record(a="long", b="long"), avro_record(b="long", a="long")
        ids = [register(registry.url, schema)[0] for schema in (old, new)]
        tracing = ("traceparent", b"00-1")
        kinds = [(framed(each, b"\2\4"), headers) for each in ids for headers in (None, [tracing])]
        kinds += [(b"\2\4", [tracing, ("__value_schema_id", framed(each, b""))]) for each in ids]
        # The header wins over the prefix only if the value fits it.
        kinds += [(framed(ids[0], b"\2\4"), [("__value_schema_id", framed(ids[1], b""))]), (framed(99, b"\2\4"), None)]
        records = [
            PlainRecord(value, offset, "in", _headers=headers) for offset, (value, headers) in enumerate(kinds * 10)
        ]
        job = job_of(["a", "b"], sample=False, format="avro", registry=registry.url)
        assert 6 * 8 <= picked(job, records) <= 6 * 9
        # Each way has its own client, and the pickers ask nothing more.
        asked = [path for path in registry.requests if path.startswith("/schemas")]
        assert asked[: len(asked) // 2] == asked[len(asked) // 2 :]
