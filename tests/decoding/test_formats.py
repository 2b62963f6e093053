"""Formats, envelopes and timestamps, with no broker."""

import base64
import json
import random
from datetime import datetime
from decimal import Decimal
from io import BytesIO

import fastavro
import msgpack
import pytest
from fastavro.utils import generate_many

from harness.jobs import make_job, payload, run_locally
from ksketch.core.values import epoch_milliseconds, plain
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.record import PlainRecord
from ksketch.errors import KsketchError
from tests.support.protos import message_classes

ACCESS_LINE = b'192.0.2.7 - - [05/Jan/2026:11:00:00 +0100] "GET /a?b=1 HTTP/1.1" 200 - "-" "A \\"B\\""'


def decode(value, headers=None, **options):
    record = PlainRecord(payload(value), 0, _headers=headers)
    return plain(Decoder(make_job({"s": {}}, input=options).input).events(record.value(), record))


def avro_bytes(schema, record):
    fastavro.schemaless_writer(buffer := BytesIO(), schema, record)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("kind", "written", "read"),
    [
        ("long", 2**60, 2**60),
        (["null", "string"], None, None),
        ({"type": "enum", "name": "Side", "symbols": ["LEFT", "RIGHT"]}, "RIGHT", "RIGHT"),
        ({"type": "map", "values": {"type": "array", "items": "float"}}, {"a": [0.5]}, {"a": [0.5]}),
        (["null", {"type": "int", "logicalType": "date"}], 31, "1970-02-01"),
        ({"type": "int", "logicalType": "time-millis"}, 1000, "00:00:01"),
        ({"type": "long", "logicalType": "timestamp-millis"}, 86_400_001, "1970-01-02T00:00:00.001000+00:00"),
        ({"type": "bytes", "logicalType": "big-decimal"}, b"\x04\xcf\xc7\x04", -123.45),
    ],
)
def test_avro_types_within_a_union_of_records(tmp_path, kind, written, read):
    inner = {"type": "record", "name": "Inner", "fields": [{"name": "value", "type": kind}]}
    schema = {"type": "record", "name": "Outer", "fields": [{"name": "inner", "type": ["null", inner]}]}
    (path := tmp_path / "outer.avsc").write_text(json.dumps(schema))
    found = decode(avro_bytes(schema, {"inner": {"value": written}}), format="avro", schema=str(path))
    assert found == [{"inner": {"value": read}}]


def test_the_shared_avro_schemas(shared_data):
    def decoded(name, record):
        path = shared_data / "payloads" / f"{name}.avsc"
        return decode(avro_bytes(json.loads(path.read_text()), record), format="avro", schema=str(path))[0]

    big_decimal = avro_bytes("bytes", (-12345).to_bytes(2, signed=True)) + avro_bytes("int", 2)
    same = {"b": True, "i32": 1, "i64": 2**60, "f32": 0.5, "f64": 0.1, "s": None}
    assert decoded("TestRecordWithLogicalTypes", same | {"d": 1, "t": 1000, "ts": 86_400_001, "bd": big_decimal}) == {
        **same,
        "d": "1970-01-02",
        "t": "00:00:01",
        "ts": "1970-01-02T00:00:00.001000+00:00",
        "bd": -123.45,
    }
    for days, text in ((31, "1970-02-01"), (None, None)):
        found = decoded("nested_logical_types_union", {"unionOfRecords": {"nullableDateField": days}})
        assert found == {"unionOfRecords": {"nullableDateField": text}}
    # The generator never ends on a recursive type, so that field is given.
    interop = json.loads((shared_data / "payloads" / "interop.avsc").read_text())
    tree = {"recordField": {"label": "a", "children": [{"label": "b", "children": []}]}}
    random.seed(1)
    for record in generate_many(interop | {"fields": interop["fields"][:-1]}, 50):
        record |= tree | {"floatField": 0.25}
        assert decoded("interop", record) == plain(record)


def test_a_deep_record_of_a_recursive_avro_type_is_a_dead_letter(tmp_path):
    schema = {"type": "record", "name": "Node", "fields": [{"name": "next", "type": ["null", "Node"]}]}
    (tmp_path / "node.avsc").write_text(json.dumps(schema))
    job = make_job({"s": {}}, input={"format": "avro", "schema": str(tmp_path / "node.avsc")})
    _, _, ledger = run_locally(job, [b"\x02" * depth + b"\0" for depth in (3, 500_000)])
    assert (ledger.summarised, ledger.dead_lettered) == (1, 1)


def test_protobuf_from_a_local_schema(tmp_path):
    order = message_classes(tmp_path)("Order")(amount=2**60, at={"seconds": 60}, tip={"value": 0}, card="")
    order.stops[3].city = "Oslo"
    options = {"format": "protobuf", "schema": str(tmp_path / "order.proto")}
    expected = {"amount": 2**60, "state": "NEW", "at": "1970-01-01T00:01:00Z", "tip": 0, "tags": [], "card": ""}
    assert decode(order.SerializeToString(), **options, message="Order") == [
        expected | {"stops": {"3": {"city": "Oslo"}}}
    ]
    with pytest.raises(KsketchError, match=r"shop\.Other, shop\.Order"):
        decode(b"", **options)


def test_text():
    (event,) = decode(ACCESS_LINE, format="text", pattern="combined")
    assert [event[name] for name in ("ip", "user", "path", "query", "status", "bytes")] == [
        "192.0.2.7",
        None,
        "/a",
        "b=1",
        200,
        None,
    ]
    assert decode(b'level=info msg="a \\"b\\"" took=1.5 id=007 ok', format="text", pattern="logfmt") == [
        {"level": "info", "msg": 'a "b"', "took": 1.5, "id": "007", "ok": True}
    ]
    assert decode(b"> took 12 ms\r\n", format="text", pattern=r"took (?P<ms>\d+) ms$") == [{"ms": 12}]


@pytest.mark.parametrize("format", ["json", "msgpack", "avro", "protobuf", "text", "debezium"])
def test_damaged_records_are_counted_or_dead_lettered_and_never_crash(format, tmp_path):
    event = {"amount": 5, "tags": ["a", "é"], "place": {"city": "Oslo"}}
    fields = {
        "amount": "long",
        "tags": {"type": "array", "items": "string"},
        "place": {"type": "map", "values": "string"},
    }
    schema = {"type": "record", "name": "R", "fields": [{"name": name, "type": kind} for name, kind in fields.items()]}
    (tmp_path / "r.avsc").write_text(json.dumps(schema))
    valid, options = {
        "json": lambda: (b"\0\0\0\0\1" + payload(event), {}),
        "msgpack": lambda: (msgpack.packb(event | {"t": msgpack.Timestamp(5), "e": msgpack.ExtType(1, b"x")}), {}),
        "avro": lambda: (avro_bytes(schema, event), {"schema": str(tmp_path / "r.avsc")}),
        "protobuf": lambda: (
            message_classes(tmp_path)("Order")(**event, at={"seconds": 5}).SerializeToString(),
            {"schema": str(tmp_path / "order.proto"), "message": "shop.Order"},
        ),
        "text": lambda: (b'amount=5 tags="a b"', {"pattern": "logfmt"}),
        "debezium": lambda: (payload(change_event()), {"format": "json", "envelope": "debezium"}),
    }[format]()
    chance = random.Random(1)
    cuts = [chance.randrange(len(valid)) for _ in range(5000)]
    damaged = [
        valid[:at] + chance.randbytes(chance.randrange(3)) + valid[at + chance.choice([1, 1, 999]) :] for at in cuts
    ]
    metrics = {"a": {"type": "stats", "field": "amount"}, "all": {"type": "sample", "size": 6000}}
    job = make_job({"s": {"group_by": ["tags", "place"], "metrics": metrics}}, input={"format": format, **options})
    assert run_locally(job, [valid])[0][0]["metrics"]["a"]["sum"] == 5
    _, letters, ledger = run_locally(job, damaged)
    assert ledger.read == 5000 and ledger.dead_lettered == len(letters) > 100


def change_event(op="c"):
    price = {"field": "price", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    logical = {
        "day": "time.Date",
        "seen": "time.MicroTimestamp",
        "never": "time.Timestamp",
        "rate": "data.VariableScaleDecimal",
    }
    row_schema = {
        "type": "struct",
        "fields": [price, *({"field": k, "name": f"io.debezium.{v}"} for k, v in logical.items())],
    }
    encoded = base64.b64encode((-1999).to_bytes(2, signed=True)).decode()
    row = {
        "amount": 5,
        "price": encoded,
        "day": 1,
        "seen": 1_500_000,
        "never": 2**63 - 1,
        "rate": {"scale": 1, "value": encoded},
    }
    side = "before" if op == "d" else "after"
    schema = {"type": "struct", "fields": [{"field": side, **row_schema}]}
    return {"schema": schema, "payload": {side: row, "op": op, "ts_ms": 7, "source": {"table": "t"}}}


@pytest.mark.parametrize("op", ["c", "d"])
def test_debezium_decimals_and_times(op):
    (event,) = decode(change_event(op), envelope="debezium")
    assert [event[name] for name in ("price", "rate", "day", "seen", "never")] == [
        *(float(Decimal("-19.99")), -199.9, "1970-01-02", "1970-01-01T00:00:01.500Z", None)
    ]
    assert (event["__op"], event["__ts_ms"], event["__source"]) == (op, 7, {"table": "t"})


def test_other_shapes():
    assert (
        decode({"schema": None, "payload": {"a": 1}}, envelope="connect")
        == decode({"a": 1}, envelope="connect")
        == [{"a": 1}]
    )
    assert decode({"Records": [{"a": 1}, {"a": 2}]}, events="Records") == [{"a": 1}, {"a": 2}]
    headers = [("ce_specversion", b"1.0"), ("ce_type", b"paid"), ("other", b"x")]
    assert decode({"a": 1}, headers, envelope="cloudevents") == [
        {"specversion": "1.0", "type": "paid", "data": {"a": 1}}
    ]
    structured = {"datacontenttype": "application/json", "data_base64": base64.b64encode(b'{"a": 1}').decode()}
    assert decode(structured, envelope="cloudevents")[0]["data"] == {"a": 1}
    assert decode(b'\xef\xbb\xbf{"a": Infinity}') == decode('{"a": null}'.encode("utf-16-be")) == [{"a": None}]


def test_paths_into_arrays_and_dotted_keys():
    paths = ["tags[0]", "tags[-1].b", "tags[5]", "log.level", "a.b.c", "@t", "$$ref"]
    event = {"tags": ["x", {"b": 2}], "log.level": "INFO", "a": {"b.c": 3}, "@t": 4, "$ref": 5}
    summaries, _, _ = run_locally(make_job({"s": {"group_by": paths}}), [event])
    assert list(summaries[0]["group"].values()) == ["x", 2, None, "INFO", 3, 4, 5]


TEN = 1_767_607_200  # 2026-01-05T10:00:00Z


@pytest.mark.parametrize(
    ("value", "options"),
    [
        *((spell(TEN * 1000**power), {}) for power in range(4) for spell in (int, str, float)),
        *(
            (text, {})
            for text in ["2026-01-05T10:00:00Z", "2026-01-05 10:00:00", "2026-01-05t10:00z", "20260105100000"]
        ),
        *(
            (f"2026-01-05T11:00:00{tail}", {})
            for tail in ["+01", "+0100", ",000+01:00", " +0100 CET", "+01:00[Europe/Paris]"]
        ),
        *((text, {}) for text in ["20260105T100000Z", "2026/01/05 10:00:00 UTC", "2026-01-05T10:00:00.000000999Z"]),
        *((text, {}) for text in ["Mon, 05 Jan 2026 10:00:00 GMT", "05/Jan/2026:11:00:00 +0100"]),
        ("2026-01-05 05:00", {"zone": "America/New_York"}),
        ("2026-01-05T10:00:00Z", {"zone": "America/New_York"}),
        ("05.01.2026 11:00", {"format": "%d.%m.%Y %H:%M", "zone": "Europe/Berlin"}),
        (TEN * 1000, {"format": "milliseconds"}),
    ],
)
def test_timestamps(value, options):
    job = make_job({"s": {"window": "1ms"}}, input={"timestamp": {"field": "t", **options}})
    assert run_locally(job, [{"t": value}])[0][0]["window"]["start"] == "2026-01-05T10:00:00Z"


@pytest.mark.parametrize(
    "value", [None, -1, "", "soon", "01/02/2026", "2026-13-01", True, [], 1e30, "0001-01-01T00:00Z"]
)
def test_a_useless_timestamp_is_a_dead_letter_or_falls_back(value):
    summaries, (letter,), _ = run_locally(make_job({"s": {"window": "1d"}}, input={"timestamp": "t"}), [{"t": value}])
    assert not summaries and "timestamp field 't'" in dict(letter.headers)["ksketch.reason"]
    job = make_job({"s": {"window": "1d"}}, input={"timestamp": {"field": "t", "fallback": "kafka"}})
    (summary,), _, _ = run_locally(job, [{"t": value}])
    assert epoch_milliseconds(datetime.fromisoformat(summary["window"]["start"])) > 1_700_000_000_000


def test_spreadsheet_dates_and_numbers_with_units_draw_warnings(caplog):
    job = make_job({"s": {"metrics": {"m": {"type": "stats", "field": "v"}}}}, input={"timestamp": "t"})
    run_locally(job, [{"t": 46027.5, "v": "12 ms"}, {"t": 46028, "v": 3}])
    assert "all fall in 1970" in caplog.text and "1 of 2 values sampled are not numbers" in caplog.text
