"""Protobuf: .proto text against protoc's reading of it, imports, and the types that stand for one value."""

import random
import subprocess
import tempfile
from contextlib import suppress

import pytest
from google.protobuf import descriptor_pb2

from ksketch.decoding import proto_files, proto_size, value_limit
from ksketch.decoding.proto_text import ProtoSyntaxError, parse_proto
from ksketch.errors import BadRecordError, JobFileError
from tests.support.protos import FILES, INCLUDES, compiled, message_classes
from tests.support.schemas import damaged, reader

PROTO3 = r"""
// message Comment { "
syntax = 'proto3'; package a.b;
import public "google/protobuf/descriptor.proto";
option java_package = "x;" "}"; ;
extend google.protobuf.FieldOptions { Rule rule = 5000; }
service Shop { rpc Buy (Rule) returns (stream Rule) { option deprecated = true; } }
/* message * / Other { */
message Rule { repeated string any = 1; Rule inner = 2; }
enum Top { option allow_alias = true; ZERO = 0; NONE = 0; LOW = -0x10 [deprecated = true];
  EIGHT = 010; reserved 3, 4 to 6; }
message Outer {
  reserved 90 to 99; reserved "gone";
  map<string, Outer.Rule> by_name_2 = 1 [(rule) = { any: ["]", "\""] inner { any: ";" } }, json_name = "n"];
  message Rule { enum Top { UNSET = 0; } Top near = 1; .a.b.Top far = 2; b . Rule outer = 3; }
  optional sint64 message = 2; optional Rule service = 3; repeated fixed32 enum = 4 [packed = false];
  oneof choice { bytes map = 5; Top oneof = 6; }
  map<int32, Top> states = 7;
  Rule last = 536870911;
}
"""
PROTO2 = """
package old;
message Log {
  required int32 id = 1 [default = -5]; optional double ratio = 2 [default = -1.5e-3];
  repeated group Line = 3 { optional string text = 4 [default = "a,b]"]; }
  oneof either { group Inner = 5 { optional bool on = 6; } uint64 other = 7; }
  extensions 100 to max;
  extend Log { optional int32 more = 100; }
}
"""
EDITION = """
edition = "2023"; package new;
option features.field_presence = IMPLICIT;
message Item {
  int32 plain = 1; int32 known = 2 [features.field_presence = EXPLICIT];
  int32 needed = 3 [features = { field_presence: LEGACY_REQUIRED }];
  Item inner = 4 [features.message_encoding = DELIMITED];
  enum Kind { option features.enum_type = CLOSED; ONE = 1; }
  repeated Kind kinds = 5;
}
"""


def outline(scope):
    """All that decoding depends on."""
    enums = {
        name: (enum.is_closed, [(each.name, each.number) for each in enum.values])
        for name, enum in scope.enum_types_by_name.items()
    }
    messages = scope.nested_types_by_name if hasattr(scope, "fields") else scope.message_types_by_name
    fields = [
        (
            *(field.name, field.number, field.type, field.is_repeated, field.has_presence),
            getattr(field.message_type or field.enum_type, "full_name", None),
            field.containing_oneof and [other.name for other in field.containing_oneof.fields],
            field.message_type and field.message_type.GetOptions().map_entry,
        )
        for field in getattr(scope, "fields", ())
    ]
    return enums, fields, {name: outline(each) for name, each in messages.items()}


LIBRARY_FILES = [
    *(INCLUDES[0] / "google" / "protobuf" / f"{name}.proto" for name in ("descriptor", "struct", "type")),
    *(INCLUDES[1] / "google" / f"{name}.proto" for name in ("type/datetime", "rpc/error_details", "api/distribution")),
]


@pytest.mark.parametrize("source", [PROTO3, PROTO2, EDITION, *LIBRARY_FILES], ids=lambda each: str(each)[-20:])
def test_text_is_read_as_protoc_reads_it(tmp_path, source):
    (path := tmp_path / "file.proto").write_text(source if isinstance(source, str) else source.read_text())
    assert outline(proto_files.from_path(path).file) == outline(compiled(path).FindFileByName(path.name))


def test_a_proto_file_needs_no_disk_and_no_protoc(tmp_path, monkeypatch):
    data = message_classes(tmp_path)("Order")(amount=3, place={"city": "Oslo"}).SerializeToString()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    monkeypatch.delattr(subprocess, "Popen")
    events = [
        reader(format="protobuf", schema=str(tmp_path / name), message="Order")(data)
        for name in ("order.proto", "order.desc")
    ]
    assert events[0] == events[1] and events[0]["place"] == {"city": "Oslo"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('syntax = "proto3";\nmessage A {\n  int32 a = 1\n}', "in a.proto, line 4 has '}' in place of ';'"),
        ("message A { optional int32 a = 99999999999; }", "in place of a number"),
        ('import "b.proto"; message A { optional B b = 1; }', "'B'.*its import b.proto was not found"),
        ('import "a.proto"; message A { optional B b = 1; }', "'B'"),
        ("message A {" * 5000, "nested less deeply"),
        ("message A { /* " * 50_000, "has the end"),
    ],
    ids=lambda each: each[:20],
)
def test_a_mistake_in_a_proto_file_is_named(tmp_path, text, message):
    (path := tmp_path / "a.proto").write_text(text)
    with pytest.raises(JobFileError, match=message):
        reader(format="protobuf", schema=str(path))


def test_damaged_text_gives_a_descriptor_or_a_syntax_error():
    chance, read = random.Random(1), 0
    for _ in range(900):
        with suppress(ProtoSyntaxError):
            text = damaged(chance.choice([PROTO3, PROTO2, EDITION]), chance)
            read += isinstance(parse_proto(text), descriptor_pb2.FileDescriptorProto)
            with suppress(ValueError):
                proto_files.from_texts(text, {})
    assert 50 < read < 800


TYPES = """syntax = "proto3"; package shop;
    import "google/type/date.proto"; import "google/type/timeofday.proto"; import "google/type/datetime.proto";
    import "google/type/decimal.proto"; import "google/protobuf/timestamp.proto"; import "google/protobuf/struct.proto";
    message Types {
      google.type.Date day = 1; google.type.TimeOfDay time = 2; google.type.DateTime at = 3;
      google.type.Decimal price = 4; google.protobuf.Timestamp seen = 5; google.protobuf.Value any = 6;
    }"""
DAY = {"year": 2026, "month": 1, "day": 5}


def test_types_that_stand_for_one_value(tmp_path):
    types = message_classes(tmp_path, {"types.proto": TYPES})("Types")
    read = reader(format="protobuf", schema=str(tmp_path / "types.proto"))
    for name, written, expected in [
        ("day", DAY, "2026-01-05"),
        ("day", {"month": 2, "day": 29}, {"year": 0, "month": 2, "day": 29}),
        ("time", {"hours": 9, "nanos": 5000}, "09:00:00.000005"),
        ("at", DAY | {"hours": 9}, "2026-01-05T09:00:00"),
        ("at", DAY | {"utc_offset": {"seconds": -3600}}, "2026-01-05T00:00:00-01:00"),
        ("at", DAY | {"time_zone": {"id": "Asia/Tokyo"}}, "2026-01-05T00:00:00+09:00"),
        ("price", {"value": "2.50"}, 2.5),
        ("seen", {"seconds": 2**62}, None),
        ("any", {"number_value": float("nan")}, None),
    ]:
        assert read(types(**{name: written}).SerializeToString()) == {name: expected}


def test_in_edition_1_a_type_that_came_with_the_schema_stays_an_object(tmp_path):
    data = message_classes(tmp_path, {"types.proto": TYPES})("Types")(day=DAY).SerializeToString()
    options = {"format": "protobuf", "schema": str(tmp_path / "types.desc")}
    assert (reader(1, **options)(data), reader(2, **options)(data)) == ({"day": DAY}, {"day": "2026-01-05"})


def values_in(message):
    inner = [value for field, value in message.ListFields() if field.is_repeated and not hasattr(value, "items")]
    singles = [value for field, value in message.ListFields() if field.message_type and not field.is_repeated]
    items = [item for each in inner for item in each]
    messages = [each for each in (*singles, *items) if hasattr(each, "ListFields")]
    return len(items) + sum(len(each.DESCRIPTOR.fields) + values_in(each) for each in messages)


def test_the_walk_agrees_with_the_library_on_damaged_records(tmp_path, monkeypatch):
    text = """package shop; message Tree { repeated Tree kids = 1; repeated int32 ints = 2 [packed = true];
        repeated double doubles = 3 [packed = true]; repeated group Twig = 4 { optional string name = 5; } }"""
    tree = message_classes(tmp_path, FILES | {"tree.proto": text})("Tree")
    leaf = {"ints": [1, 300], "doubles": [0.5], "twig": [{"name": "x"}]}
    valid = tree(kids=[leaf, {"kids": [leaf, {}]}], **leaf).SerializeToString()
    monkeypatch.setattr(value_limit, "MOST_VALUES", 45)
    check, chance, outcomes = proto_size.SizeCheck(tree.DESCRIPTOR), random.Random(1), {"read": 0, "refused": 0}
    check.check(valid)
    for _ in range(3000):
        data = damaged(valid, chance) * chance.randint(1, 2)
        try:
            message = tree.FromString(data)
        except Exception:
            with suppress(BadRecordError, LookupError, ValueError):
                check.check(data)
            continue
        try:
            check.check(data)
            assert values_in(message) <= 45 + len(data) // 8
            outcomes["read"] += 1
        except BadRecordError:
            outcomes["refused"] += 1
    assert min(outcomes.values()) > 20, outcomes
