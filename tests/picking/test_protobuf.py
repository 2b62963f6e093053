"""The Protobuf picker against the protobuf library, on random schemas and damaged records."""

import random
import struct
from contextlib import closing

import pytest

from ksketch.decoding.decoder import Decoder
from ksketch.decoding.framing import named_message, varint
from ksketch.decoding.picking.protobuf import may_have_lengths
from ksketch.errors import BadRecordError
from tests.decoding.test_length_prefixes import PREFIXES
from tests.picking.test_avro import SEEDS
from tests.support.picking import BYTES, FLOATS, TEXTS, job_of, picked, random_long, some_damaged, some_paths
from tests.support.registry import StandInRegistry, register
from tests.support.schemas import framed

WIRES = {
    **dict.fromkeys(["int32", "int64", "uint32", "uint64", "sint32", "sint64", "bool", "Colour"], 0),
    **dict.fromkeys(["double", "fixed64", "sfixed64"], 1),
    **dict.fromkeys(["string", "bytes"], 2),
    **dict.fromkeys(["float", "fixed32", "sfixed32"], 5),
}
WELL_KNOWN = {
    "google.protobuf.Timestamp": [("", "int64", "seconds", 1), ("", "nanos", "nanos", 2)],
    "google.protobuf.Duration": [("", "int64", "seconds", 1), ("", "nanos", "nanos", 2)],
    "google.protobuf.StringValue": [("", "string", "value", 1)],
    "google.protobuf.DoubleValue": [("", "double", "value", 1)],
}
IMPORTS = "".join(f'import "google/protobuf/{name}.proto";' for name in ("timestamp", "duration", "wrappers"))


def sized(data):
    return varint(len(data)) + data


class RandomProtobuf:
    """It writes the bytes itself, to have fields in any order, repeated, unknown or at their defaults."""

    def __init__(self, chance):
        self.chance, self.syntax = chance, chance.choice(["proto3", "proto3", "proto2"])
        self.messages = {name: self.fields() for name in ("Event", "Inner")}

    def fields(self):
        labels = ["" if self.syntax == "proto3" else "required", "optional"] * 3 + ["repeated", "map", "oneof", "oneof"]
        kinds = [*WIRES, *WELL_KNOWN, "string", "Colour", "Inner", "Inner", "Inner", "Event"]
        numbers = self.chance.sample([1, 2, 3, 4, 5, 16, 300], 6)
        return [
            (self.chance.choice(labels), self.chance.choice(kinds), *each)
            for each in zip("abcdef", numbers, strict=True)
        ]

    def text(self):
        text = f'syntax = "{self.syntax}"; {IMPORTS} enum Colour {{ RED = 0; BLUE = 1; }}'
        for message, fields in self.messages.items():
            own = choices = ""
            for label, kind, name, number in fields:
                if label == "oneof":
                    choices += f"{kind} {name} = {number};"
                else:
                    own += f"map<string, {kind}> " if label == "map" else f"{label} {kind} "
                    own += f"{name} = {number};"
            text += f"message {message} {{ {own} {f'oneof either {{ {choices} }}' if choices else ''} }}"
        return text

    def write(self, message, depth=3):
        """The bytes, and a value of the same shape."""
        chance, parts, shape = self.chance, [], {}
        for label, kind, name, number in (self.messages | WELL_KNOWN)[message]:
            counts = {"repeated": [0, 1, 2], "map": [0, 1, 2], "oneof": [0, 0, 1]}.get(label, [0, 1, 1, 1] * 8 + [2])
            for _ in range(chance.choice(counts) if depth or kind not in self.messages else 0):
                wire, data, inner = self.value(kind, depth)
                if label == "map":
                    key = chance.choice(["a", "b", "c", "a.b", "é"])
                    entry = chance.sample([b"\x0a" + sized(key.encode()), bytes([16 | wire]) + data], 2)
                    wire, data, inner = 2, sized(b"".join(entry[: chance.choice([2] * 9 + [1])])), {key: inner}
                elif label == "repeated" and wire != 2 and chance.random() < 0.7:
                    wire, data = 2, sized(data * 2)
                parts.append(varint(number << 3 | wire) + data)
                if label != "repeated" or chance.random() < 0.01:
                    shape[name] = [inner] if label == "repeated" else inner
        if chance.random() < 0.1:
            parts.append(chance.choice([b"\x78\x01", b"\x7a\x01x", b"\x7b\x7c"]))
        return b"".join(chance.sample(parts, len(parts)) if chance.random() < 0.2 else parts), shape

    def value(self, kind, depth):
        choice = self.chance.choice
        if kind == "nanos":
            return 0, varint(choice([0, 5, 5000, 120_000_000, 999_999_999, 10**9])), 0
        if kind not in WIRES:
            data, shape = self.write(kind, max(depth - 1, 0))
            return 2, sized(data), shape if kind in self.messages else 0
        number = (choice([0, 1, 1, 7]) if kind == "Colour" else random_long(self.chance)) % 2**64
        if kind in ("float", "double"):
            data = struct.pack(f"<{kind[0]}", choice(FLOATS))
        elif kind in ("string", "bytes"):
            data = sized(choice(TEXTS).encode() if kind == "string" else choice(BYTES))
        else:
            data = number.to_bytes(8, "little")[: 8 if WIRES[kind] == 1 else 4] if WIRES[kind] else varint(number)
        return WIRES[kind], data, 0


def with_schema(folder, text):
    (folder / "event.proto").write_text(text)
    return {"format": "protobuf", "schema": str(folder / "event.proto"), "message": "Event"}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_picker_agrees_with_the_library(seed, tmp_path):
    chance, spared = random.Random(seed), 0
    for _ in range(25):
        protobuf, prefix = RandomProtobuf(chance), chance.choice(["auto", "auto", "none", *PREFIXES])
        payloads, shapes = zip(*(protobuf.write("Event") for _ in range(120)), strict=True)
        if prefix in PREFIXES:
            payloads = [PREFIXES[prefix](len(each)) + each for each in payloads]
        options = with_schema(tmp_path, protobuf.text()) | {"length_prefix": prefix}
        job = job_of(some_paths(shapes, chance), {"depth": chance.choice([2, 4, 100, 100])}, **options)
        spared += picked(job, some_damaged(payloads, chance))
    assert spared > 250


@pytest.mark.parametrize("seed", SEEDS)
def test_a_value_that_cannot_have_lengths_is_one_that_the_full_guess_reads_bare(seed, tmp_path):
    def result(decode, payload):
        try:
            return repr(decode(payload))
        except BadRecordError as error:
            return str(error)

    chance, answers = random.Random(seed), []
    for _ in range(5):
        protobuf = RandomProtobuf(chance)
        reader = Decoder(job_of(["a"], **with_schema(tmp_path, protobuf.text())).input).bare
        messages = [protobuf.write("Event", 1)[0] for _ in range(300)]
        for payload in some_damaged([*messages, *(sized(each) * chance.randint(1, 2) for each in messages)], chance):
            answers.append(may_have_lengths(payload))
            assert result(reader, payload) == result(reader.decode_either, payload)
    assert 0.2 < sum(answers) / len(answers) < 0.6


def test_limits_hold(tmp_path):
    wide = "".join(f"int32 f{number} = {number};" for number in range(1, 1000))
    text = f'syntax = "proto3"; message Wide {{ {wide} }} message Event {{ int32 a = 1; repeated Wide b = 2; }}'
    job = job_of(["a"], sample=False, **with_schema(tmp_path, text))
    assert picked(job, [b"\x08\x01" + b"\x12\0" * count for count in (3, 2000)]) == 1


def test_the_default_value_of_an_entry_counts_towards_the_depth(tmp_path):
    text = 'syntax = "proto3"; message Event { int32 a = 1; map<string, Event> b = 2; }'
    job = job_of(["a"], {"depth": 2}, sample=False, **with_schema(tmp_path, text))
    assert picked(job, [b"\x08\x01", b"\x12\x03\x0a\x01k"]) == 1


def test_schema_ids_and_the_message_after_them():
    with closing(StandInRegistry()) as registry:
        text = 'syntax = "proto3"; message First { int32 a = 1; } message Second { int32 b = 1; }'
        number, _ = register(registry.url, text)
        values = [framed(number, which + b"\x08\x05") for which in (b"\0", b"\2\2", named_message(b"Second"), b"\2\6")]
        job = job_of(["a", "b"], sample=False, format="protobuf", registry=registry.url)
        assert picked(job, values * 10) == 3 * 9 - 1
        assert picked(job, some_damaged(values * 10, random.Random(1))) > 5
