"""Picking from Debezium's and Connect's JSON against the library, on random schemas and damaged records."""

import base64
import json
import random

import pytest

from tests.picking.test_avro import SEEDS
from tests.support.picking import TEXTS, job_of, picked, random_long, some_damaged, some_paths
from tests.support.schemas import framed

CONNECT, DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
TIMES = [f"{CONNECT}Date", f"{CONNECT}Timestamp"]
TIMES += [f"{DEBEZIUM}{name}" for name in ("Date", "Timestamp", "MicroTimestamp", "NanoTimestamp")]
TYPES = ["decimal(2)", "decimal", "date", "timestamp", "micro_timestamp", "nano_timestamp", "address", "uuid"]
ODD = [None, None, {}, [], [1], {"a": 1}, "", "x", "1970-01-01", 0, 5.0, 1.5, True, '{"a": 1}']
NOON = 1_767_614_400_000


def random_schema(chance, depth):
    kind = chance.randrange(9 if depth else 6)
    if kind < 2:
        return {"type": "int64", "name": chance.choice(TIMES)}
    if kind == 2:
        return {"type": "bytes", "name": f"{CONNECT}Decimal", "parameters": {"scale": chance.choice(["0", "2", "x"])}}
    if kind < 6:
        return {"type": chance.choice(["string", "int64", "bytes"])}
    if kind == 6:
        return struct({name: random_schema(chance, depth - 1) for name in "ab"})
    return {"type": ["array", "map"][kind - 7], ["items", "values"][kind - 7]: random_schema(chance, depth - 1)}


def struct(fields):
    return {"type": "struct", "fields": [{**schema, "field": name} for name, schema in fields.items()]}


def random_value(chance, schema):
    if chance.random() < 0.03:
        return chance.choice(ODD)
    match schema["type"]:
        case "struct":
            value = {each["field"]: random_value(chance, each) for each in schema["fields"]}
            strays = ["a.b", "after.a", "__op", "__source.table", "schema"]
            return value | {key: chance.choice(ODD) for key in strays if chance.random() < 0.01}
        case "array":
            return [random_value(chance, schema["items"]) for _ in range(chance.randrange(3))]
        case "map":
            return {key: random_value(chance, schema["values"]) for key in chance.sample("abc", 2)}
        case "bytes":
            return base64.b64encode(chance.randbytes(chance.randrange(9))).decode()
    return chance.choice(TEXTS) if schema["type"] == "string" else random_long(chance)


def random_change(chance, schema):
    change = random_value(chance, schema)
    return (
        change | dict.fromkeys(chance.sample(["before", "after"], chance.randrange(2)))
        if isinstance(change, dict)
        else change
    )


def change_schema(row):
    source = struct({"table": {"type": "string"}, "ts_ms": {"type": "int64"}})
    return struct({"before": row, "after": row, "source": source, "op": {"type": "string"}, "ts_ms": {"type": "int64"}})


@pytest.mark.parametrize("envelope", ["debezium", "connect", None])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_picker_agrees_with_the_library(seed, envelope):
    chance, spared = random.Random(seed), 0
    for _ in range(14):
        row = struct({name: random_schema(chance, 2) for name in "abcd"})
        schema = change_schema(row) if envelope == "debezium" else row
        paths = some_paths([random_value(chance, row) for _ in range(5)], chance, 3)
        options = {"envelope": envelope, "logical_types": chance.random() < 0.7}
        if not envelope or chance.random() < 0.4:
            options["types"] = {chance.choice([*paths, "a", "b[*]"]): chance.choice(TYPES)}
        if envelope == "debezium":
            paths += chance.sample(["__op", "__ts_ms", "__source.table", f"__before.{paths[0]}", "__op.x"], 2)
        if chance.random() < 0.3:
            options["timestamp"] = {"field": paths[0], "fallback": chance.choice(["dead_letter", "kafka"])}
        documents = [(random_change if envelope == "debezium" else random_value)(chance, schema) for _ in range(100)]
        if envelope and chance.random() < 0.6:
            documents = [{"schema": schema, "payload": each} for each in documents]
        prefix = chance.choice([b"", b"", framed(7, b"")])
        payloads = [prefix + json.dumps(each).encode() for each in documents]
        spared += picked(
            job_of(paths, {"depth": chance.choice([3, 100, 100])}, **options), some_damaged(payloads, chance)
        )
    assert spared > 120


@pytest.mark.parametrize("with_schema", [False, True])
def test_ordinary_changes_stay_on_the_quick_path(with_schema):
    price = {"type": "bytes", "name": f"{CONNECT}Decimal", "parameters": {"scale": "2"}}
    schema = change_schema(struct({"at": {"type": "int64", "name": f"{DEBEZIUM}Timestamp"}, "price": price}))
    row, own = {"at": NOON, "price": "BNI="}, {"source": {"table": "t", "ts_ms": NOON}, "op": "u", "ts_ms": NOON}
    changes = [{"before": before, "after": after, **own} for before, after in [(None, row), (row, row), (row, None)]]
    values = [json.dumps({"schema": schema, "payload": each} if with_schema else each).encode() for each in changes]
    types = {} if with_schema else {"price": "decimal(2)"}
    job = job_of(["price", "__op", "__before.price"], sample=False, envelope="debezium", timestamp="at", types=types)
    # The first record with a schema is the one that it is learnt from.
    assert picked(job, values * 2) == 6 - with_schema


def test_json_after_a_schema_id():
    values = [framed(7, b'{"a": 1}')] * 3 + [framed(7, b' {"a": 1}'), framed(7, b'[{"a": 1}]')]
    assert picked(job_of(["a"], sample=False), values) == 2


def test_plans_stop_when_every_record_has_a_schema_of_its_own():
    def values(numbers):
        schemas = [struct({}) | {"doc": f"{number}" + "x" * 2**20} for number in numbers]
        return [json.dumps({"schema": schema, "payload": {"a": 1}}).encode() for schema in schemas]

    job = job_of(["a"], sample=False, envelope="connect")
    assert picked(job, values([*range(20), 0, 19])) == 1


@pytest.mark.parametrize("name", ["debezium-all-types", "debezium-delete", "debezium-envelope", "connect-json"])
def test_public_payloads(shared_data, name):
    values = (shared_data / "payloads" / f"{name}.jsonl").read_bytes().splitlines()
    documents = [json.loads(value) for value in values]
    payloads = [each.get("payload", each) for each in documents]
    rows = [each.get("after") or each.get("before") or each for each in payloads]
    envelope, chance = "debezium" if "op" in payloads[0] else "connect", random.Random(1)
    jobs = [job_of(some_paths(rows, chance), sample=False, envelope=envelope) for _ in range(20)]
    assert sum(picked(job, values * 2) for job in jobs) > 0


def test_a_payload_that_is_cut_short_is_not_read_past_its_end():
    """A cut within the text leaves a brace where the envelope's would be. test_sanitised.py sees any stray read."""
    payload = {"a": 1, "text": "} " * 60, "last": True}
    value = json.dumps({"schema": struct({"a": {"type": "int64"}}), "payload": payload}).encode()
    cut = [value[:size] for size in range(value.index(b"payload"), len(value))]
    values = [value, *cut, value + b"}", value + b" \n", value[:-1] + b"\n}"]
    assert picked(job_of(["a"], envelope="connect"), values) == 2
