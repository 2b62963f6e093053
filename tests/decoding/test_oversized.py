"""No Avro, Protobuf or msgpack record takes more memory or time than its limits allow."""

import json
import subprocess
import sys

import msgspec
import pytest

from harness.scenario import CHECKOUT
from ksketch.decoding import message_pack, value_limit
from ksketch.errors import BadRecordError

TOO_MANY, TOO_DEEP = "holds over a million values", "nested too deeply"
EXPECTED = {
    "avro nulls": TOO_MANY,
    "avro nulls in a sized block": TOO_MANY,
    "avro empty records": TOO_MANY,
    "avro wide records": TOO_MANY,
    "avro doubling schema": TOO_MANY,
    "avro recursion": TOO_DEEP,
    "avro endless recursion": TOO_DEEP,
    "avro length": "not Avro of this schema (EOFError)",
    "avro map": "not Avro of this schema (EOFError)",
    "avro decimal": None,
    "protobuf wide messages": TOO_MANY,
    "protobuf recursion": TOO_DEEP,
    "protobuf groups": TOO_DEEP,
    "protobuf packed": TOO_MANY,
    "protobuf length": "not Protobuf of this schema (DecodeError)",
    "protobuf decimal": None,
    "msgpack length": "not msgpack",
    "msgpack nested lengths": "not msgpack",
    "msgpack recursion": TOO_DEEP,
    "msgpack empty maps": TOO_MANY,
}


def test_each_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    command = [sys.executable, "-m", "tests.decoding.oversized", tmp_path]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert {name: reason and reason.partition(":")[0] for name, reason in json.loads(done.stdout).items()} == EXPECTED


def test_msgpack_is_counted_exactly(monkeypatch):
    value = {"a": [1, [], {"b": None, "c": [0.5] * 20}], "d": "x", "e": {str(n): n for n in range(17)}}
    data, values = msgspec.msgpack.encode(value), 3 + 3 + 2 + 20 + 17
    monkeypatch.setattr(message_pack, "MOST_VALUES", 0)
    monkeypatch.setattr(value_limit, "MOST_VALUES", values - len(data) // 8)
    assert message_pack._decode(data) == value
    monkeypatch.setattr(value_limit, "MOST_VALUES", values - len(data) // 8 - 1)
    with pytest.raises(BadRecordError, match=TOO_MANY):
        message_pack._decode(data)
