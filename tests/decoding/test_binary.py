"""Keys and fields that are integers, UUIDs or addresses in bytes."""

import base64
import json
import uuid

import msgpack
import pytest

from harness.jobs import make_job
from ksketch.core.values import plain
from ksketch.decoding.record import PlainRecord
from ksketch.errors import JobFileError
from ksketch.runner.local import LocalRun
from tests.support.decoding import decoder_of

ID = uuid.UUID("6f1c0de2-57b1-4c0a-9d3e-0123456789ab")
V6 = bytes.fromhex("20010db8" + "00" * 11 + "01")
READINGS = [
    ("integer", (987_654).to_bytes(8), 987_654),
    ("integer", (-2).to_bytes(4, signed=True), -2),
    ("integer", b"\x01\x00", 256),
    ("uuid", ID.bytes, str(ID)),
    ("address", bytes([10, 0, 0, 1]), "10.0.0.1"),
    ("address", bytes([203, 0, 113, 9]), "203.0.113.9"),
    ("address", V6, "2001:db8::1"),
    ("address", bytes(10) + b"\xff\xff\x0a\x00\x00\x01", "10.0.0.1"),
]


@pytest.mark.parametrize(
    ("kind", "data", "read"),
    [*READINGS, ("integer", b"1234", 0x31323334), ("uuid", str(ID).encode(), str(ID)), ("integer", None, None)],
)
def test_keys_and_headers(kind, data, read):
    paths = ["$key", "$headers.h"]
    job = make_job({"s": {"group_by": paths}}, input={"types": dict.fromkeys(paths, kind)})
    (summary,) = LocalRun(job).summarise([PlainRecord(b"{}", 0, "in", 0, 0, data, [("h", data)])])
    assert json.loads(summary.value)["group"] == dict.fromkeys(paths, read)


@pytest.mark.parametrize(("kind", "data", "read"), READINGS)
def test_fields_as_bytes_as_base64_and_as_an_avro_file_gives_them(kind, data, read):
    job = make_job({"s": {"group_by": ["a"]}}, input={"types": {"a": kind}})
    in_base64 = base64.b64encode(data).decode()
    (summary,) = LocalRun(job).summarise_payloads(json.dumps({"a": each}).encode() for each in (in_base64, plain(data)))
    assert json.loads(summary.value)["group"] == {"a": read}
    assert decoder_of(format="msgpack", types={"a": kind})(msgpack.packb({"a": data})) == [{"a": read}]


def test_wherever_the_field_is():
    one, paths = bytes([10, 0, 0, 1]), ["flow.src", "flat.dst", "all", "hops.ip", "number", "text", "odd", "empty"]
    event = {"flow": {"src": one}, "flat.dst": one, "all": [one, V6], "hops": [{"ip": one}, 5], "number": 167772161}
    others = {"text": "2001:db8::1:2345", "odd": b"abc", "empty": b"", "unnamed": b"abcd"}
    assert decoder_of(format="msgpack", types=dict.fromkeys(paths, "address"))(msgpack.packb(event | others)) == [
        {"flow": {"src": "10.0.0.1"}, "flat.dst": "10.0.0.1", "all": ["10.0.0.1", "2001:db8::1"]}
        | {"hops": [{"ip": "10.0.0.1"}, 5], "number": "10.0.0.1"}
        | {"text": "2001:db8::1:2345", "odd": "abc", "empty": None, "unnamed": "abcd"}
    ]


def test_an_unknown_kind_is_named():
    with pytest.raises(JobFileError, match="integer, uuid or address"):
        make_job({"s": {}}, input={"types": {"$key": "long"}})
