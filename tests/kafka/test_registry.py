"""Records from confluent-kafka's own serialisers, on real Kafka. The registry is real, except in an outage."""

import json
import time
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal
from http.client import HTTPConnection
from uuid import uuid4

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, topic_subject_name_strategy
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from harness.jobs import ksketch
from ksketch.broker.ports import free_port
from ksketch.job import load_job
from tests.support.protos import message_classes
from tests.support.registry import StandInRegistry

AT = datetime(2026, 1, 5, 10, tzinfo=UTC)
BY_TOPIC = {"subject.name.strategy": topic_subject_name_strategy}
SUMMARIES = {"s": {"group_by": "place.city", "metrics": {"m": {"type": "stats", "field": "amount"}}}}


@pytest.fixture
def stand_in():
    with closing(StandInRegistry()) as server:
        yield server


def serialised(format, url, folder):
    """Two records under two schemas: 2 with no place, and 3 in Oslo."""
    client, context = SchemaRegistryClient({"url": url}), SerializationContext(uuid4().hex, MessageField.VALUE)
    if format == "protobuf":
        named = message_classes(folder)
        messages = [named("Other.Inner")(amount=2), named("Order")(amount=3, place={"city": "Oslo"})]
        return [ProtobufSerializer(type(message), client, BY_TOPIC)(message, context) for message in messages]
    if format == "json":
        schemas = [
            {"$schema": "http://json-schema.org/draft-07/schema#", "title": title, "type": "object"} for title in "AB"
        ]
        records, serialiser = [{"amount": 2}, {"amount": 3, "place": {"city": "Oslo"}}], JSONSerializer
        return [
            serialiser(json.dumps(s), client, conf=BY_TOPIC)(r, context) for s, r in zip(schemas, records, strict=True)
        ]
    place = ["null", {"type": "record", "name": "Place", "fields": [{"name": "city", "type": "string"}]}]
    money = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    versions = [
        ({"amount": "int"}, {"amount": 2}),
        (
            {"at": {"type": "long", "logicalType": "timestamp-micros"}, "place": place, "amount": money},
            {"at": AT, "place": {"city": "Oslo"}, "amount": Decimal("3.00")},
        ),
    ]
    schemas = [
        {"type": "record", "name": "R", "fields": [{"name": n, "type": t} for n, t in f.items()]} for f, _ in versions
    ]
    return [
        AvroSerializer(client, json.dumps(s), conf=BY_TOPIC)(v[1], context)
        for s, v in zip(schemas, versions, strict=True)
    ]


def sums(scenario):
    return {each["group"]["place.city"]: each["metrics"]["m"]["sum"] for each in scenario.summaries()}


@pytest.mark.parametrize("format", ["avro", "protobuf", "json"])
def test_evolving_schemas(scenario, registry, tmp_path, format):
    scenario.define(SUMMARIES, input={"format": format, "registry": registry})
    scenario.create_topic(2)
    scenario.produce([*serialised(format, registry, tmp_path) * 10, b"\0\0\7\0\0unknown id", b"no header"])
    scenario.run_to_end()
    assert (sums(scenario), scenario.ledger().dead_lettered) == ({None: 20, "Oslo": 30}, 2)
    flags = ["--bootstrap", scenario.bootstrap, "--registry", registry, "-o", tmp_path / "made.yaml"]
    assert ksketch("init", scenario.topic, *flags).returncode == 0
    made = load_job(tmp_path / "made.yaml")
    assert made.input.format == format and "amount" in made.paths()


def test_an_outage_makes_the_worker_wait_and_wrong_credentials_stop_it(scenario, stand_in, tmp_path):
    scenario.define(SUMMARIES, input={"format": "avro", "registry": stand_in.url.replace("//", "//ann:hunter2@")})
    scenario.create_topic(1)
    first, second = serialised("avro", stand_in.url, tmp_path)
    scenario.produce([first])
    stand_in.failing_with = 401
    refused = scenario.start()
    assert refused.wait() == 1 and "refused the credentials" in refused.log
    stand_in.failing_with = None
    worker = scenario.start()
    scenario.wait_for_total(1)
    stand_in.failing_with = 503
    scenario.produce([first, second, first])
    worker.wait_for_log("Schema Registry answered 503")
    scenario.wait_for_total(2)
    stand_in.failing_with = None
    scenario.wait_for_total(4)
    assert (sums(scenario), scenario.ledger().dead_lettered) == ({None: 6, "Oslo": 3}, 0)
    assert "hunter2" not in scenario.logs()


@pytest.mark.slow
def test_a_long_outage_fails_readiness_keeps_the_group_and_loses_nothing(scenario, stand_in, tmp_path):
    def status(path):
        with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
            connection.request("GET", path)
            return connection.getresponse().status

    def members():
        return [each.member_id for each in scenario.admin.describe_consumer_groups([name])[name].result().members]

    name, port, settings = scenario.name, free_port(), {"max.poll.interval.ms": 5000}
    scenario.define(SUMMARIES, input={"format": "avro", "registry": stand_in.url}, kafka=settings)
    scenario.create_topic(4)
    first, second = serialised("avro", stand_in.url, tmp_path)
    scenario.produce([first] * 100)
    worker = scenario.start("--http", str(port))
    scenario.wait_for_total(100)
    before, stand_in.failing_with = members(), 503
    scenario.produce([first, first, second] * 2000)
    worker.wait_for_log("Schema Registry answered 503")
    time.sleep(8)
    assert (status("/readyz"), status("/healthz"), members()) == (503, 200, before)

    # Partitions change hands in the outage, in both directions.
    other = scenario.start()
    scenario.wait_for_members(2)
    scenario.produce([first] * 100)
    other.stop()
    scenario.wait_for_members(1)
    stand_in.failing_with = None
    scenario.wait_for_total(6200)
    assert (sums(scenario), scenario.ledger().read) == ({None: 8400, "Oslo": 6000}, 6200)
    assert (status("/readyz"), members()) == (200, before)
