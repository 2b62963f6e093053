"""Finding a record's schema: in a real Apicurio Registry, and in a stand-in for what only Confluent's has."""

import random
from contextlib import closing, suppress
from types import SimpleNamespace
from uuid import uuid4

import pytest
from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    header_schema_id_serializer,
    topic_subject_name_strategy,
)
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from harness.jobs import make_job
from harness.neighbours import call
from ksketch.decoding import registry as finding
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.framing import IdHeaders
from ksketch.decoding.record import PlainRecord
from ksketch.errors import BadRecordError, JobFileError, MachineError, UnavailableError
from tests.support.protos import FILES, message_classes
from tests.support.registry import StandInRegistry, register
from tests.support.schemas import avro_bytes, avro_record, damaged, framed, reader

SEVEN = b"\x0e"


@pytest.fixture
def stand_in():
    with closing(StandInRegistry()) as server:
        yield server


def own_api(url):
    return url.replace("ccompat/v6", "registry/v2")


def global_id(url, reference):
    return call(f"{own_api(url)}/groups/default/artifacts/{reference['subject']}/meta")["globalId"]


def test_a_union_of_references_puts_several_event_types_in_a_topic(registry):
    money = avro_record("shop.Money", cents="long")
    shared = register(registry, money)[1] | {"name": "shop.Money"}
    kinds = {"shop.Paid": {"total": "shop.Money"}, "shop.Refunded": {"why": "string", "back": ["null", "shop.Money"]}}
    references = [
        register(registry, avro_record(name, **fields), [shared])[1] | {"name": name} for name, fields in kinds.items()
    ]
    union, reference = register(registry, list(kinds), references)
    read = reader(format="avro", registry=registry)
    for prefix in (framed(union, b""), framed(global_id(registry, reference), b"", 8)):
        assert read(prefix + b"\0" + SEVEN) == {"total": {"cents": 7}}
        assert read(prefix + b"\2\2x\2" + SEVEN) == {"why": "x", "back": {"cents": 7}}


# As Confluent's converter registers a table: with no import for its options, and no references.
TABLE = """syntax = "proto3"; package shop;
    import "confluent/type/decimal.proto"; import "google/type/date.proto";
    message Envelope {
      Value before = 1; Value after = 2; string op = 3;
      message Value {
        confluent.type.Decimal price = 1 [(confluent.field_meta) = { params: [{ key: "scale", value: "2" }] }];
        google.type.Date day = 2; VariableScaleDecimal rate = 3; int64 seen = 4;
        message VariableScaleDecimal { int32 scale = 1; bytes value = 2; }
      }
    }"""
DECIMAL = (
    'syntax = "proto3"; package confluent.type; message Decimal { bytes value = 1; uint32 precision = 2; '
    "int32 scale = 3; }"
)


def test_a_debezium_table_in_protobuf(registry, tmp_path):
    for_protoc = TABLE[: TABLE.index("[(confluent")] + TABLE[TABLE.index("}];") + 2 :]
    envelope = message_classes(tmp_path, {"confluent/type/decimal.proto": DECIMAL, "t.proto": for_protoc})("Envelope")
    row = {
        "price": {"value": (-1999).to_bytes(2, signed=True), "scale": 2},
        "day": {"year": 2026, "month": 1, "day": 5},
        "rate": {"scale": 1, "value": b"\x19"},
        "seen": 1_500_000,
    }
    data = framed(register(registry, TABLE)[0], b"\0" + envelope(after=row, op="c").SerializeToString())
    event = reader(format="protobuf", registry=registry, envelope="debezium", types={"seen": "micro_timestamp"})(data)
    assert [event[name] for name in row] == [-19.99, "2026-01-05", 2.5, "1970-01-01T00:00:01.500000"]


def test_protobuf_as_text_with_references_and_each_way_to_name_its_message(registry, tmp_path):
    named = message_classes(tmp_path)
    place = register(registry, FILES["place.proto"])[1] | {"name": "place.proto"}
    number, reference = register(registry, FILES["order.proto"], [place])
    apicurios = global_id(registry, reference)
    order = named("Order")(amount=3, place={"city": "Oslo"}).SerializeToString()
    read = reader(format="protobuf", registry=registry)
    for value, headers in [
        (framed(number, b"\2\2" + order), None),
        (order, [("__value_schema_id", framed(number, b"\2\2"))]),
        (framed(apicurios, b"\7\x0a\5Order" + order, 8), None),
        (order, [("apicurio.value.globalId", apicurios.to_bytes(8)), ("apicurio.protobuf.type", b"Order")]),
    ]:
        assert read(value, headers)["place"] == {"city": "Oslo"}
    assert read(framed(number, b"\4\0\0\x08\2")) == {"amount": 2}
    with pytest.raises(BadRecordError, match="no such message"):
        read(framed(number, b"\2\x08"))
    with pytest.raises(BadRecordError, match="is PROTOBUF: see input"):
        reader(format="avro", registry=registry)(framed(number, b""))


def test_apicurios_two_kinds_of_id(registry):
    # The same text under two subjects has one content id, so the two kinds are out of step after this.
    twice = avro_record(f"Twice{uuid4().hex}")
    register(registry, twice), register(registry, twice)
    content, reference = register(registry, avro_record(f"Row{uuid4().hex}", n="int"))
    whole = global_id(registry, reference)
    assert whole != content
    for settings, records in [
        (registry, [(framed(content, SEVEN), None), (framed(whole, SEVEN, 8), None)]),
        (own_api(registry), [(framed(content, SEVEN), None), (framed(whole, SEVEN, 8), None)]),
        (registry, [(SEVEN, [("apicurio.value.globalId", whole.to_bytes(8))])]),
        (registry, [(SEVEN, [("other", None), ("apicurio.value.contentId", content.to_bytes(8))])]),
        ({"url": registry, "apicurio.registry.use-id": "contentId"}, [(framed(content, SEVEN, 8), None)]),
        ({"url": registry, "apicurio.registry.use-id": "globalId"}, [(framed(whole, SEVEN), None)]),
    ]:
        read = reader(format="avro", registry=settings)
        assert all(read(*record) == {"n": 7} for record in records)
    with pytest.raises(JobFileError, match="globalId or contentId"):
        reader(format="avro", registry={"url": registry, "apicurio.registry.use-id": "both"})


def test_a_key_has_its_own_id_and_a_stale_header_gives_way_to_the_prefix(registry):
    number, _ = register(registry, avro_record("Key", id="int"))
    options = make_job({"s": {}}, input={"format": "avro", "registry": registry}).input
    key_id = Decoder(options).record_field("$key.id")
    for key, headers in [(framed(number, SEVEN), None), (SEVEN, [("__key_schema_id", framed(number, b""))])]:
        assert key_id(PlainRecord(b"", 0, _key=key, _headers=headers)) == 7
    assert key_id(PlainRecord(b"", 0, _key=b'{"id": 8}')) == 8
    stale = [("__value_schema_id", framed(number, b""))]
    assert reader(format="avro", registry=registry)(framed(number, SEVEN), stale) == {"id": 7}


def test_junk_is_a_bad_record_and_a_wrong_url_is_not(registry):
    number, _ = register(registry, avro_record(n="int"))
    read = reader(format="avro", registry=registry)
    for junk, reason in [
        (b"\0\x80junk", "no schema can have its id"),
        (bytes(20), "no schema can have its id"),
        (framed(999_999, SEVEN), "does not have the schema id 999999"),
        (framed(999_999, SEVEN, 8), "does not have the schema id 999999"),
        (b"\3\0" + uuid4().bytes + SEVEN, "AWS Glue"),
        (b"\0\0\0", "not in Schema Registry's wire format"),
    ]:
        with pytest.raises(BadRecordError, match=reason):
            read(junk)
    # This registry answers a plain 404 to any GUID.
    with pytest.raises(BadRecordError, match="does not have the schema id 0000"):
        read(SEVEN, [("__value_schema_id", b"\1" + (5).to_bytes(16))])
    for wrong in (f"{registry}/x", registry.partition("/apis")[0], registry.replace("/apis", "/x/apis")):
        read = reader(format="avro", registry=wrong)
        for size in (4, 8):
            with pytest.raises(UnavailableError, match=r"input\.registry"):
                read(framed(number, SEVEN, size))


def test_each_context_numbers_its_own_schemas(stand_in):
    register(stand_in.url, avro_record("Inner", wrong="int"), subject="inner")
    register(stand_in.url, avro_record(home="int"), subject="home-value")
    register(stand_in.url, avro_record("Inner", right="int"), subject=":.eu:inner")
    reference = {"name": "Inner", "subject": ":.eu:inner", "version": 1}
    assert register(stand_in.url, avro_record(away="Inner"), [reference], subject=":.eu:away-value")[0] == 2
    read = reader(format="avro", registry=stand_in.url)
    assert read(framed(2, SEVEN), topic="home") == read(framed(2, SEVEN), topic="any") == {"home": 7}
    assert read(framed(2, SEVEN), topic="away") == {"away": {"right": 7}}


def test_descriptors_and_guids_from_confluents_serialiser(stand_in, tmp_path):
    order = message_classes(tmp_path)("Order")(amount=3, place={"city": "Oslo"})
    client, read = SchemaRegistryClient({"url": stand_in.url}), reader(format="protobuf", registry=stand_in.url)
    for settings in ({}, {"schema.id.serializer": header_schema_id_serializer}):
        context = SerializationContext("t", MessageField.VALUE, [])
        settings |= {"subject.name.strategy": topic_subject_name_strategy}
        value = ProtobufSerializer(type(order), client, settings)(order, context)
        assert read(value, context.headers)["place"] == {"city": "Oslo"}
    assert "/schemas/guids/" in " ".join(stand_in.requests)


def test_a_plain_404_is_a_bad_record_only_from_a_server_that_gives_other_schemas(stand_in):
    read = reader(format="avro", registry=stand_in.url)
    with pytest.raises(UnavailableError, match="no schemas at all"):
        read(framed(1, SEVEN))
    register(stand_in.url, avro_record(n="int"))
    for rule in (lambda path: True, lambda path: path.startswith("/schemas")):
        stand_in.plain_404 = rule
        with pytest.raises(UnavailableError, match="check the URL"):
            read(framed(1, SEVEN))
    # A proxy that is back after one request.
    stand_in.requests.clear()
    stand_in.plain_404 = lambda path: len(stand_in.requests) <= 1
    assert read(framed(1, SEVEN)) == {"n": 7}
    stand_in.plain_404 = lambda path: path.endswith("/9")
    with pytest.raises(BadRecordError, match="does not have the schema id 9"):
        read(framed(9, SEVEN))


def test_a_flood_of_junk_costs_few_requests_and_no_good_record(stand_in, monkeypatch):
    now = 1000
    monkeypatch.setattr(finding, "time", SimpleNamespace(monotonic=lambda: now))
    register(stand_in.url, avro_record(n="int"))
    read, chance = reader(format="avro", registry=stand_in.url), random.Random(1)
    for junk in [b"\0" + chance.randbytes(12) for _ in range(3000)] + [framed(2, SEVEN)] * 1000:
        with pytest.raises(BadRecordError):
            read(junk)
    assert len(stand_in.requests) < 40
    assert read(framed(1, SEVEN)) == {"n": 7}
    register(stand_in.url, avro_record(m="int"))
    now += 31
    assert read(framed(2, SEVEN)) == {"m": 7}


def test_references_in_a_circle_are_a_bad_schema(stand_in):
    reference = {"name": "A", "subject": "a", "version": 1}
    number, _ = register(stand_in.url, avro_record("B", a="A"), [reference], subject="a")
    with pytest.raises(BadRecordError, match="not usable"):
        reader(format="avro", registry=stand_in.url)(framed(number, b""))


@pytest.mark.parametrize("prefix", [framed(7, b""), framed(7, b"", 8), framed(ord("{"), b"", 8)])
def test_json_needs_no_registry(prefix):
    assert reader()(prefix + b'{"a": 1}') == {"a": 1}


def test_damaged_frames_never_crash(stand_in):
    schema = avro_record(n="int", s="string")
    number, _ = register(stand_in.url, schema)
    data, chance = avro_bytes(schema, {"n": 7, "s": "text"}), random.Random(1)
    read, found = reader(format="avro", registry=stand_in.url), 0
    for _ in range(300):
        with suppress(BadRecordError):
            found += "n" in read(damaged(framed(number, data), chance))
    assert 5 < found < 300
    names = ["__value_schema_id", "apicurio.value.globalId", "apicurio.value.contentId", "apicurio.protobuf.type"]
    values = [None, b"", framed(1, b"\0"), b"\1" + bytes(16), bytes(8), b"x" * 300]
    ids = [
        IdHeaders("value", True).find(
            [(name, value and damaged(value, chance)) for name, value in zip(names, picked, strict=True)]
        )
        for picked in (chance.choices(values, k=4) for _ in range(2000))
    ]
    assert 100 < ids.count(None) < 1900


def test_a_bearer_token_reaches_the_registry(stand_in):
    number, _ = register(stand_in.url, avro_record(a="long"))
    token = {"credentials.source": "STATIC_TOKEN", "token": "t", "logical.cluster": "c", "identity.pool.id": "p"}
    settings = {"url": stand_in.url} | {f"bearer.auth.{name}": value for name, value in token.items()}
    assert reader(format="avro", registry=settings)(framed(number, SEVEN)) == {"a": 7}
    assert stand_in.authorization == "Bearer t"


@pytest.mark.parametrize("changed", [None, lambda self, request: None])
def test_a_client_whose_private_calls_have_changed_stops_the_job_at_once(stand_in, monkeypatch, changed):
    monkeypatch.setattr(type(SchemaRegistryClient({"url": stand_in.url})._rest_client), "send_http_request", changed)
    with pytest.raises(MachineError, match="through confluent-kafka 2"):
        reader(format="avro", registry=stand_in.url)
