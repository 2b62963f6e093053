"""Whole records written straight from their bytes, against the library. The pickers' fuzzers cover this too."""

import json
import random
import struct
from unittest.mock import patch

import msgpack
import pytest

from ksketch.decoding.decoder import Decoder
from ksketch.decoding.record import PlainRecord
from tests.picking.test_avro import SEEDS
from tests.picking.test_avro import with_schema as with_avro_schema
from tests.picking.test_envelopes import CONNECT, DEBEZIUM, NOON, change_schema
from tests.picking.test_envelopes import struct as connect_struct
from tests.picking.test_protobuf import IMPORTS, sized
from tests.picking.test_protobuf import with_schema as with_protobuf_schema
from tests.support.otlp import shop_spans, traces_request
from tests.support.picking import job_of, outcome, picked, some_damaged
from tests.support.schemas import avro_bytes, avro_record

CHANGE = '{"before": null, "after": {"id": 1, "x": %s}, "source": {"table": "t"}, "op": "c", "ts_ms": 5}'


def random_double(chance):
    if chance.random() < 0.2:
        return struct.unpack("d", chance.randbytes(8))[0]
    return round(chance.uniform(-1, 1) * 10 ** chance.randrange(-7, 18), chance.randrange(12))


def random_text(chance):
    odd = [chr(chance.randrange(128)), '"', "\\", "/", "é", "\u2028", "😀"]
    return "".join(chance.choice(odd) if chance.random() < 0.08 else "x" for _ in range(chance.randrange(45)))


def random_number_text(chance):
    def digits(most):
        return "".join(chance.choices("00001234567899", k=chance.randint(1, most)))

    fraction = chance.choice(["", f".{digits(4)}", f".{digits(20)}"])
    exponent = chance.choice([""] * 9 + ["e5", "E-07", "e+21"])
    return chance.choice(["", "-"]) + chance.choice(["0", str(int(digits(22)))]) + fraction + exponent


@pytest.mark.parametrize("seed", SEEDS)
def test_numbers_and_text_are_spelt_as_the_library_spells_them(seed):
    chance = random.Random(seed)
    integers = [sign * (10**power + step) for power in range(19) for step in (-1, 0) for sign in (1, -1)]
    events = [{"a": [*integers, 10**19 - 1, 10**19, 2**64 - 1, -(2**63)]}]
    events += [{random_text(chance): [random_double(chance) for _ in range(20)]} for _ in range(500)]
    assert picked(job_of(["nowhere"], format="msgpack"), list(map(msgpack.packb, events))) == len(events)


@pytest.mark.parametrize("seed", SEEDS)
def test_json_is_spelt_as_after_decoding(seed):
    chance = random.Random(seed)

    def value():
        text = json.dumps(random_text(chance), ensure_ascii=chance.random() < 0.5)
        text = text.replace("/", "\\/") if chance.random() < 0.5 else text
        numbers = chance.choice([",", " ,\n"]).join(random_number_text(chance) for _ in range(10))
        return f'{{ "k" : [{numbers}, true, false, null, [ ], {{ }}, {{{text}: {text}}}] }}'

    changes = [(CHANGE % value()).encode() for _ in range(400)]
    job = job_of(["id"], envelope="debezium")
    assert picked(job, changes) == len(changes)
    assert picked(job, some_damaged(changes, chance)) > 150


@pytest.mark.parametrize(
    "value", ['{"a": 1, "b": 2, "a": 3}', '{"é": 1, "\\u00e9": 2}', '1, "__op": 2', json.dumps("x" * 600_000)], ids=len
)
def test_repeated_keys_and_long_events_are_left_to_the_library(value):
    assert picked(job_of(["id"], envelope="debezium"), [(CHANGE % value).encode(), (CHANGE % 1).encode()]) == 1


def test_more_keys_than_the_writer_can_tell_apart_are_left_to_the_library():
    events = [{f"key {number}": 0 for number in range(count)} for count in (2000, 5000)]
    assert picked(job_of(["nowhere"], format="msgpack"), list(map(msgpack.packb, events))) == 1


@pytest.mark.parametrize("with_schema", [False, True])
def test_ordinary_changes_need_no_library(with_schema):
    price = {"type": "bytes", "name": f"{CONNECT}Decimal", "parameters": {"scale": "2"}}
    schema = change_schema(connect_struct({"at": {"type": "int64", "name": f"{DEBEZIUM}Timestamp"}, "price": price}))
    row, own = {"at": NOON, "price": "BNI="}, {"source": {"table": "t", "ts_ms": NOON}, "op": "u", "ts_ms": NOON}
    changes = [{"before": before, "after": after, **own} for before, after in [(None, row), (row, row), (row, None)]]
    values = [json.dumps({"schema": schema, "payload": each} if with_schema else each).encode() for each in changes]
    job = job_of(["__op"], envelope="debezium", timestamp="at", types={} if with_schema else {"price": "decimal(2)"})
    assert picked(job, values * 2) == 6 - with_schema


def test_ordinary_avro_changes_need_no_library(tmp_path):
    at, price = {"type": "long", "logicalType": "timestamp-millis"}, {"type": "bytes", "logicalType": "decimal"}
    tags = {"type": "map", "values": {"type": "array", "items": "string"}}
    row = avro_record("Value", at=at, price=["null", price | {"scale": 2, "precision": 9}], tags=tags)
    schema = avro_record(before=["null", row], after=["null", "Value"], op="string", ts_ms=["null", "long"])
    rows = [{"at": NOON + 5, "price": b"\x04\xd2", "tags": {"a": ["x"]}}, {"at": NOON, "price": None, "tags": {}}]
    sides = [(None, rows[0]), rows, (rows[1], None)]
    values = [avro_bytes(schema, {"before": old, "after": new, "op": "u", "ts_ms": 5}) for old, new in sides]
    job = job_of(["price"], envelope="debezium", timestamp="at", **with_avro_schema(tmp_path, schema))
    assert picked(job, values) == 3


def test_ordinary_protobuf_needs_no_library_and_its_maps_are_sorted(tmp_path):
    fields = """map<string, int32> m = 1; google.protobuf.Timestamp at = 2; google.protobuf.StringValue name = 3;
        repeated sint32 list = 4; oneof either { bool yes = 5; string no = 6; } double zero = 7;"""
    options = with_protobuf_schema(tmp_path, f'syntax = "proto3"; {IMPORTS} message Event {{ {fields} }}')
    entries = b"".join(b"\x0a" + sized(b"\x0a" + sized(key.encode()) + b"\x10\x01") for key in ["é", "b", "ab", "a"])
    value = b"\x28\x01" + entries + b"\x12\x02\x08\x05" + b"\x1a\x03\x0a\x01x" + b"\x22\x02\x01\x02\x20\x03"
    job = job_of(["yes"], **options)
    assert picked(job, [value]) == 1
    expected = '{"m":{"a":1,"ab":1,"b":1,"é":1},"at":"1970-01-01T00:00:05Z","name":"x","list":[-1,1,-2],"yes":true,'
    assert any(expected.encode() in cell for *_, cell in outcome(job, [PlainRecord(value, 0, "in")], scan=True)[2])


def test_the_spans_of_the_sdk_need_no_library():
    job, request = job_of(["name"], format="otlp"), traces_request(shop_spans(3)).SerializeToString()
    expected = outcome(job, [PlainRecord(request, 0, "in")], scan=False)
    with patch.object(Decoder, "events", side_effect=AssertionError):
        assert outcome(job, [PlainRecord(request, 0, "in")], scan=True) == expected
