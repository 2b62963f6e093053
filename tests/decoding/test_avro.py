"""Avro: odd values, wrong schemas, and the types of Kafka Connect's converters."""

import json
import random
from contextlib import suppress
from io import BytesIO

import fastavro
import pytest
from fastavro.read import HEADER_SCHEMA

from harness.jobs import make_job, run_locally
from ksketch.core.values import plain
from ksketch.decoding import avro_schema, avro_size, value_limit
from ksketch.decoding.avro import AvroReader, read_container
from ksketch.errors import BadRecordError, JobFileError
from tests.support.schemas import avro_bytes, avro_record, damaged, reader

INFINITY = 9223372036825200000
"""PostgreSQL's, as Debezium writes it."""


@pytest.fixture
def options(tmp_path):
    def for_schema(schema):
        (path := tmp_path / "row.avsc").write_text(json.dumps(schema))
        return {"format": "avro", "schema": str(path)}

    return for_schema


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


@pytest.mark.parametrize(
    ("kind", "written", "read"),
    [
        (logical("long", "timestamp-micros"), INFINITY, None),
        (logical("long", "timestamp-millis"), -(2**63), None),
        (logical("long", "local-timestamp-micros"), INFINITY, None),
        (logical("long", "local-timestamp-millis"), 1, "1970-01-01T00:00:00.001000"),
        (logical("int", "date"), 2**31 - 1, None),
        (logical("int", "time-millis"), 86_400_000, "24:00:00"),
        (logical("long", "time-micros"), 86_400_000_000, "24:00:00"),
        (logical("long", "time-micros"), 3_723_000_004, "01:02:03.000004"),
        (logical("long", "time-micros"), -1, None),
        (logical("string", "uuid"), "", ""),
        (logical("string", "uuid"), "A" * 32, "aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa"),
        (logical("string", "timestamp-millis"), "soon", "soon"),
        (logical("bytes", "big-decimal"), b"\x7f", None),
        (logical("bytes", "decimal", precision=2, scale=4), (12345).to_bytes(2), 1.2345),
        (logical("bytes", "decimal", scale="2"), (-150).to_bytes(2, signed=True), -1.5),
        (logical("bytes", "decimal", precision=0, scale=-2), b"\7", 700),
        (logical("bytes", "decimal", precision=4, scale="two"), b"ab", "ab"),
        (logical("bytes", "decimal", precision=4, scale=10**30), b"ab", None),
    ],
)
def test_an_odd_value_or_decimal_costs_no_record(options, kind, written, read):
    data = avro_bytes(avro_record(odd=kind["type"], n="int"), {"odd": written, "n": 7})
    assert reader(**options(avro_record(odd=kind, n="int")))(data) == {"odd": read, "n": 7}


def test_text_that_is_not_utf8_costs_no_record(options):
    data = avro_bytes(avro_record(odd="bytes"), {"odd": b"caf\xe9"})
    assert reader(**options(avro_record(odd="string")))(data) == {"odd": "caf\\xe9"}


WRONG = {
    "type": "record",
    "name": "Row",
    "fields": [
        {"name": "a", "type": "string", "default": None, "aliases": "b"},
        {"name": "b", "type": ["null", "int"], "default": "null"},
        {"name": "c", "type": {"type": "enum", "name": "C", "symbols": ["X"], "default": "Y"}, "default": 3},
        {"name": "d", "type": logical("fixed", "decimal", name="D", size=1, precision=38, scale=1)},
    ],
}
WRONG_DATA, WRONG_ROW = b"\2x\2\4\0\x19", {"a": "x", "b": 2, "c": "X", "d": 2.5}


def test_wrong_defaults_are_ignored(options):
    assert reader(**options(WRONG))(WRONG_DATA) == WRONG_ROW


def test_a_container_with_a_wrong_schema_is_read():
    header = {"magic": b"Obj\1", "meta": {"avro.schema": json.dumps(WRONG).encode()}, "sync": b"s" * 16}
    block = avro_bytes("long", 2) + avro_bytes("bytes", WRONG_DATA * 2) + header["sync"]
    file = BytesIO(avro_bytes(HEADER_SCHEMA, header) + block * 2)
    assert plain(list(read_container(file, make_job({"s": {}}).input))) == [WRONG_ROW] * 4


@pytest.mark.parametrize("schema", [5, {}, "Missing", avro_record(a={"type": "fixed", "name": "F", "size": -1})])
def test_what_is_no_schema_is_named(options, schema):
    with pytest.raises(JobFileError, match="as an Avro schema"):
        reader(**options(schema))


def debezium(kind, name):
    return ["null", {"type": kind, "connect.version": 1, "connect.name": f"io.debezium.time.{name}"}]


RATE = avro_record("VariableScaleDecimal", scale="int", value="bytes") | {"namespace": "io.debezium.data"}
ROW = avro_record(
    day=debezium("int", "Date"),
    at=debezium("long", "Timestamp"),
    seen=debezium("long", "MicroTimestamp"),
    exactly=debezium("long", "NanoTimestamp"),
    rate=RATE,
    again="io.debezium.data.VariableScaleDecimal",
)
NOON = 1_767_614_400
NUMBERS = {"day": 20458, "at": NOON * 10**3, "seen": NOON * 10**6, "exactly": NOON * 10**9}
DATA = avro_bytes(ROW, NUMBERS | {name: {"scale": 1, "value": b"\x19"} for name in ("rate", "again")})


def test_debezium_times_are_text_in_edition_2_and_stay_numbers_in_edition_1(options):
    times = {"day": "2026-01-05", **dict.fromkeys(["at", "seen", "exactly"], "2026-01-05T12:00:00")}
    assert reader(edition=2, **options(ROW))(DATA) == times | {"rate": 2.5, "again": 2.5}
    assert reader(edition=1, **options(ROW))(DATA) == NUMBERS | {"rate": 2.5, "again": 2.5}


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(("column", "format"), [("at", "auto"), ("seen", "microseconds"), ("exactly", "auto")])
def test_a_zoneless_timestamp_follows_the_zone(options, edition, column, format):
    timestamp = {"field": column, "zone": "Asia/Tokyo", "format": format}
    job = make_job({"s": {"window": "1m"}}, edition=edition, input=options(ROW) | {"timestamp": timestamp})
    assert run_locally(job, [DATA])[0][0]["window"]["start"] == "2026-01-05T03:00:00Z"


def random_type(chance, names, depth=0):
    """Schemas rich in what takes no bytes, and in types that contain themselves."""
    kind = chance.choice(["null", "null", "int", "string", "double", "name", *["record", "array", "map", "union"] * 2])
    if kind == "name" or (depth > 3 and kind in ("record", "array", "map", "union")):
        return chance.choice(["null", "boolean", *names])
    if kind == "record":
        names.append(name := f"R{len(names)}")
        return avro_record(name, **{f"f{n}": random_type(chance, names, depth + 1) for n in range(chance.randrange(5))})
    if kind == "union":
        return ["null", random_type(chance, names, depth + 1)]
    if kind in ("array", "map"):
        return {"type": kind, "items" if kind == "array" else "values": random_type(chance, names, depth + 1)}
    return kind


def values_in(value):
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + sum(map(values_in, inner))


def test_no_schema_and_no_bytes_get_past_the_limit(monkeypatch):
    limit = 40
    for module in (avro_size, value_limit):
        monkeypatch.setattr(module, "MOST_VALUES", limit)
    chance, outcomes = random.Random(1), {"read": 0, "refused": 0, "unchecked": 0}
    for _ in range(400):
        schema, named = avro_schema.parse(json.dumps(random_type(chance, [])), (), ())
        check = avro_size.SizeCheck(schema, named)
        for _ in range(15):
            data = bytes(chance.choices([0, 0, 0, 2, 2, 4, 6, 60, 3], k=chance.randrange(30)))
            try:
                if len(data) > check.safe_size:
                    check.check(data)
                value = fastavro.schemaless_reader(BytesIO(data), schema, handle_unicode_errors="replace")
            except BadRecordError:
                outcomes["refused"] += 1
            except (EOFError, LookupError, ValueError):
                continue
            else:
                assert values_in(value) - 1 <= limit + len(data) // 8
                outcomes["read" if len(data) > check.safe_size else "unchecked"] += 1
    assert min(outcomes.values()) > 50, outcomes


def test_the_walk_accepts_what_a_writer_writes():
    node = avro_record(
        "Node", kids={"type": "array", "items": "Node"}, tags={"type": "map", "values": ["null", "float", "bytes"]}
    )
    leaf = {"kids": [], "tags": {"a": None, "b": 0.5, "c": b"x" * 200}}
    tree = {"kids": [leaf, {"kids": [leaf] * 70, "tags": {}}], "tags": {}}
    assert AvroReader(json.dumps(node)).decode(avro_bytes(node, tree)) == tree
    # Java's blocking encoder gives a block's size after a negative count.
    assert AvroReader(json.dumps(node)).decode(b"\x01\x04\0\0\0\0") == {"kids": [{"kids": [], "tags": {}}], "tags": {}}


def test_damaged_records_never_crash():
    chance, text = random.Random(2), json.dumps(ROW)
    decode, read = AvroReader(text, (), NUMBERS).decode, 0
    for _ in range(3000):
        with suppress(BadRecordError):
            read += bool(json.dumps(plain(decode(damaged(DATA, chance))), allow_nan=False))
    assert 50 < read < 2900
