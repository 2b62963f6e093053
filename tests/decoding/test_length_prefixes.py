"""Protobuf messages after their lengths, which can parse by accident as one bare message."""

import random
from contextlib import suppress
from itertools import permutations
from types import SimpleNamespace

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.internal.encoder import _VarintBytes
from google.protobuf.message import DecodeError

from harness.jobs import make_job
from ksketch.errors import BadRecordError, JobFileError
from tests.decoding.test_fuzz import SEEDS, check_values, damaged
from tests.support.decoding import decoder_of

PREFIXES = {
    "varint": lambda size: _VarintBytes(size),
    "int32": lambda size: size.to_bytes(4),
    "grpc": lambda size: size.to_bytes(5),
}


def schema(*fields):
    file, kinds = (
        descriptor_pb2.FileDescriptorProto(name="e.proto", syntax="proto3"),
        descriptor_pb2.FieldDescriptorProto,
    )
    message = file.message_type.add(name="Event")
    for number, (name, kind) in enumerate(fields, 1):
        message.field.add(name=name, number=number, type=kinds.Type.Value(f"TYPE_{kind}"), label=kinds.LABEL_OPTIONAL)
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    saved = descriptor_pb2.FileDescriptorSet(file=[file]).SerializeToString()
    return saved, message_factory.GetMessageClass(pool.FindMessageTypeByName("Event"))


@pytest.fixture(params=list(permutations([("n", "INT64"), ("user", "STRING")])), ids=["number first", "text first"])
def topic(request, tmp_path):
    """Events whose producer has one field more than the job's schema."""
    fields = [*request.param, ("ms", "DOUBLE")]
    (tmp_path / "schema").write_bytes(schema(*fields)[0])
    newer, chance = schema(*fields, ("added", "STRING"))[1], random.Random(1)
    events = [
        {
            "n": chance.randrange(1, 10 ** chance.randrange(1, 9)),
            "user": "".join(chance.choices("abcdefgh0123 ", k=chance.choice([chance.randrange(40), 130]))),
            "ms": chance.choice([0, 1, chance.random()]),
        }
        for _ in range(600)
    ]
    messages = [newer(**event, added=chance.choice(["", "", "x", "y" * 20])).SerializeToString() for event in events]
    options = {"format": "protobuf", "schema": str(tmp_path / "schema")}
    return SimpleNamespace(events=events, messages=messages, options=options, parse=newer.FromString)


def framed(prefix, *messages):
    return b"".join(PREFIXES[prefix](len(each)) + each for each in messages)


@pytest.mark.parametrize("prefix", PREFIXES)
def test_prefixes_are_found_or_stated(topic, prefix):
    for decode in (decoder_of(**topic.options), decoder_of(**topic.options, length_prefix=prefix)):
        assert [event for each in topic.messages for event in decode(framed(prefix, each))] == topic.events
        assert decode(framed(prefix, *topic.messages[:9])) == topic.events[:9]
        assert decode(framed(prefix, b"")) == [{"n": 0, "user": "", "ms": 0}]


def test_bare_messages_stay_bare_though_the_others_can_pass_for_them(topic):
    decode, accidents = decoder_of(**topic.options), 0
    assert [event for each in topic.messages for event in decode(each)] == topic.events
    for each in topic.messages:
        with suppress(DecodeError):
            accidents += topic.parse(framed("varint", each)) is not None
    assert accidents > 10


def test_a_stated_prefix_is_required(topic):
    with pytest.raises(BadRecordError, match=r"input\.length_prefix"):
        decoder_of(**topic.options, length_prefix="int32")(topic.messages[0])
    with pytest.raises(BadRecordError, match="not Protobuf"):
        decoder_of(**topic.options, length_prefix="none")(framed("int32", topic.messages[0]))
    with pytest.raises(BadRecordError, match="over 100,000 messages"):
        decoder_of(**topic.options, length_prefix="varint")(bytes(10**7))


def test_the_option_is_for_protobuf_with_a_schema():
    with pytest.raises(JobFileError, match="length_prefix"):
        make_job({"s": {}}, input={"length_prefix": "varint"})


@pytest.mark.parametrize("seed", SEEDS)
def test_damaged_values(topic, seed):
    chance, samples = random.Random(seed), [framed(prefix, *topic.messages[:3]) for prefix in PREFIXES]
    check_values(topic.options, [damaged(chance, samples) for _ in range(2000 if seed else 400)])
