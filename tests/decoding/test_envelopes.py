"""Debezium's changes, MongoDB's documents, stated types, and CloudEvents' data."""

import base64
import json
import random

import pytest

from harness.jobs import make_job, payload, run_locally
from ksketch.errors import BadRecordError, JobFileError
from tests.support.schemas import damaged, reader

NOON = 1_767_614_400_000
"""2026-01-05T12:00:00Z"""


def change(op, before=None, after=None, **columns):
    """With `columns`, it has its schema, in which these are Debezium's time types."""
    event = {"op": op, "before": before, "after": after, "ts_ms": NOON + 3_600_000, "source": {"ts_ms": NOON}}
    row = [{"field": name, "type": "int64", "name": f"io.debezium.time.{kind}"} for name, kind in columns.items()]
    fields = [{"field": side, "type": "struct", "fields": row} for side in ("before", "after")]
    return {"schema": {"type": "struct", "fields": fields}, "payload": event} if columns else event


def window_of(record, timestamp, edition=1, **options):
    options |= {"envelope": "debezium", "timestamp": timestamp}
    (summary,), _, _ = run_locally(make_job({"s": {"window": "1m"}}, edition=edition, input=options), [record])
    return summary["window"]["start"]


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(("kind", "unit"), [("Timestamp", 1), ("MicroTimestamp", 10**3), ("NanoTimestamp", 10**6)])
def test_a_zoneless_timestamp_follows_the_zone(edition, kind, unit):
    record = change("c", after={"at": NOON * unit}, at=kind)
    assert window_of(record, {"field": "at", "zone": "America/New_York"}, edition) == "2026-01-05T17:00:00Z"
    assert window_of(record, "at", edition) == "2026-01-05T12:00:00Z"


def test_edition_1_spells_other_columns_as_it_did():
    record = change("c", after={"at": NOON, "due": NOON}, at="Timestamp", due="Timestamp")
    options = {"envelope": "debezium", "timestamp": {"field": "at", "zone": "Europe/Oslo"}}
    assert reader(1, **options)(record)["due"] == "2026-01-05T12:00:00Z"
    assert reader(2, **options)(record)["due"] == "2026-01-05T12:00:00"


@pytest.mark.parametrize(
    "record",
    [
        change("d", before={"id": 1}),
        change("d", before={"id": 1, "at": None}),
        change("d", before={"id": 1, "at": 0}),
        change("d", before={"id": 1, "at": "1970-01-01T00:00:00.000000Z"}),
        change("d", before={"id": 1, "at": 0}, at="MicroTimestamp"),
        change("d", before={"id": 1, "at": 0}, at="Date"),
        change("d"),
        change("t"),
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"format": "seconds"}, {"zone": "Asia/Tokyo"}, {"format": "%d.%m.%Y %H:%M", "zone": "Asia/Tokyo"}]
)
def test_a_delete_that_lacks_its_time_is_dated_by_the_change(record, options):
    assert window_of(record, {"field": "at", **options}) == "2026-01-05T12:00:00Z"


def test_only_a_change_with_no_new_row_and_no_time_is_dated_so():
    assert window_of(change("d", before={"at": NOON - 60_000}), "at") == "2026-01-05T11:59:00Z"
    assert window_of(change("d") | {"source": None}, "order.at") == "2026-01-05T13:00:00Z"
    assert window_of(change("d", before={"at": 0}), {"field": "at", "fallback": "kafka"}) > "2026-01-06"
    job = make_job({"s": {"window": "1m"}}, input={"envelope": "debezium", "timestamp": "at"})
    assert run_locally(job, [change("c", after={"id": 1})])[2].dead_lettered == 1


UUID = "c8edabc3-f738-4ca3-b68d-ab92a91478a3"
UUID_BYTES = base64.b64encode(bytes.fromhex(UUID.replace("-", ""))).decode()
WRAPPED = [
    ({"$oid": "65a1f0c2e4b0a1b2c3d4e5f6"}, "65a1f0c2e4b0a1b2c3d4e5f6"),
    ({"$numberLong": "9007199254740993"}, 9007199254740993),
    ({"$numberInt": "-4"}, -4),
    ({"$numberDouble": "-Infinity"}, None),
    ({"$numberDecimal": "12.50"}, 12.5),
    ({"$date": NOON}, "2026-01-05T12:00:00Z"),
    ({"$date": {"$numberLong": "-1"}}, "1969-12-31T23:59:59.999Z"),
    ({"$date": "2026-01-05T12:00:00Z"}, "2026-01-05T12:00:00Z"),
    ({"$date": 2**63 - 1}, None),
    ({"$timestamp": {"t": NOON // 1000, "i": 3}}, "2026-01-05T12:00:00Z"),
    ({"$binary": UUID_BYTES, "$type": "04"}, UUID),
    ({"$binary": {"base64": "aGk=", "subType": "00"}}, "hi"),
    ([{"in": {"$numberLong": "1"}}], [{"in": 1}]),
    ({"$numberLong": "many"}, {"$numberLong": "many"}),
    ({"$minKey": 1}, {"$minKey": 1}),
]


@pytest.mark.parametrize(("wrapped", "value"), WRAPPED)
def test_mongodb_documents_before_and_after(wrapped, value):
    text = json.dumps({"v": wrapped})
    event = reader(envelope="debezium")(change("u", before=text, after=text))
    assert event["v"] == event["__before"]["v"] == value


def test_a_job_that_names_a_wrapper_still_finds_it():
    document = json.dumps({"_id": {"$oid": "ab"}, "at": {"$date": NOON}, "size": {"$numberLong": "5"}})
    summary = {"window": "1m", "group_by": "_id.$oid", "metrics": {"m": {"type": "stats", "field": "size"}}}
    job = make_job({"s": summary}, input={"envelope": "debezium", "timestamp": "at.$date"})
    (found,), _, _ = run_locally(job, [change("c", after=document)])
    assert (found["group"], found["metrics"]["m"]["sum"]) == ({"_id.$oid": "ab"}, 5)
    assert found["window"]["start"] == "2026-01-05T12:00:00Z"


TYPES = {"price": "decimal(2)", "rate": "decimal", "day": "date", "at": "micro_timestamp", "lines[*].net": "decimal(1)"}
RAW = {"price": "+DE=", "rate": {"scale": 1, "value": "GQ=="}, "day": 1, "at": 5, "lines": [{"net": "GQ=="}]}
TYPED = {"price": -19.99, "rate": 2.5, "day": "1970-01-02", "at": "1970-01-01T00:00:00.000005", "lines": [{"net": 2.5}]}


def test_stated_types_stand_in_for_a_schema():
    assert reader(types=TYPES)(RAW) == reader(types=TYPES, envelope="connect")(RAW) == TYPED
    event = reader(types=TYPES, envelope="debezium")(change("u", before=RAW, after=RAW))
    assert event["__before"] == {name: event[name] for name in TYPED} == TYPED
    job = make_job({"s": {"metrics": {"m": {"type": "stats", "field": "price"}}}}, input={"types": TYPES})
    assert run_locally(job, [RAW])[0][0]["metrics"]["m"]["sum"] == -19.99
    others = {"price": "19.99", "rate": "GQ==", "day": "2026-01-05", "at": None, "lines": [3, {"net": 2}]}
    assert reader(types=TYPES)(others) == others


@pytest.mark.parametrize("name", ["money", "decimal(x)", "decimal(123456)"])
def test_an_unknown_type_is_named(name):
    with pytest.raises(JobFileError, match=r"decimal\(SCALE\)"):
        reader(types={"price": name})


def test_one_odd_column_costs_no_connect_row():
    fields = [{"field": "price", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}]
    for written, read in (("n/a", "n/a"), ("AQEB" * 100_000, None)):
        record = {"schema": {"type": "struct", "fields": fields}, "payload": {"price": written, "n": 1}}
        assert reader(envelope="connect")(record) == {"price": read, "n": 1}


def test_cloudevents_data_need_not_be_json():
    read, headers = reader(envelope="cloudevents"), [("ce_specversion", b"1.0"), ("ce_type", b"paid")]
    for data, shown in ((b"<paid/>", "<paid/>"), (b"\xff\x00", "base64:/wA="), (b"", None), (b"12", 12)):
        assert read(data, headers) == {"specversion": "1.0", "type": "paid", "data": shown}
    with pytest.raises(BadRecordError):
        read(b"<paid/>")
    for encoded in ("PHBhaWQvPg==", "x", 5):
        structured = {"type": "paid", "datacontenttype": "application/json", "data_base64": encoded}
        assert read(structured) == structured


def shuffled(value, chance):
    """The value with a few of its parts swapped for values of other types."""
    if chance.random() < 0.06:
        return chance.choice([None, True, -1, 1e308, 10**30, "", "x", [], [1], {}, {"$date": []}, {"value": 1}])
    if isinstance(value, dict):
        return {key: shuffled(inner, chance) for key, inner in value.items()}
    return [shuffled(inner, chance) for inner in value] if isinstance(value, list) else value


def test_damaged_changes_never_crash():
    chance, records = random.Random(1), []
    for _ in range(500):
        document = json.dumps(shuffled({"at": {"$date": NOON}, "all": [each for each, _ in WRAPPED]}, chance))
        records += [
            payload(shuffled(change("c", after=document), chance)),
            payload(shuffled(change("d", before=RAW | {"at": 0}, at="NanoTimestamp", day="Date"), chance)),
            damaged(payload(change("u", before=document, after=RAW)), chance),
        ]
    options = {"envelope": "debezium", "types": TYPES, "timestamp": {"field": "at", "zone": "Europe/Oslo"}}
    job = make_job({"s": {"metrics": {"all": {"type": "sample", "size": 2000}}}}, input=options)
    _, letters, ledger = run_locally(job, records)
    assert ledger.read == 1500 and 100 < ledger.dead_lettered == len(letters) < 1000
