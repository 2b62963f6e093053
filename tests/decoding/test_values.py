"""What producers do to a value: several documents in one, compression, a second encoding, odd bytes."""

import gzip
import json
import zlib

import msgpack
import pytest
import zstandard

from harness.jobs import make_job, run_locally
from ksketch.errors import BadRecordError
from ksketch.files.reader import read_payloads
from tests.support.decoding import decoder_of
from tests.support.otlp import ENCODINGS, TEN, as_otlp_json, logs_request

decode = decoder_of()
ONE, TWO = b'{"n": 1}', b'{"n": 2}'


def as_string(data):
    return json.dumps(data.decode()).encode()


@pytest.mark.parametrize(
    "value",
    [
        ONE + b"\n" + TWO,
        b"\n" + ONE + b"\r\n\r\n" + TWO + b"\r\n",
        ONE + TWO,
        ONE + b"\0" + TWO + b"\0",
        b"\x1e" + ONE + b"\n\x1e" + TWO + b"\n",
        b"[%b]\n[%b]" % (ONE, TWO),
        b"[%b,%b]\0\0\0" % (ONE, TWO),
        b'{\n"n": 1\n}\n{\n"n": 2\n}',
        b"\xef\xbb\xbf" + ONE + b"\n" + TWO,
        (ONE + b"\n" + TWO).decode().encode("utf-16"),
        as_string(ONE + b"\n" + TWO),
        as_string(as_string(b"[%b,%b]" % (ONE, TWO))),
        as_string(ONE) + b"\n" + as_string(TWO),
    ],
)
def test_json_however_it_is_packed(value):
    for packed in (value, gzip.compress(value), zstandard.compress(value)):
        assert decode(packed) == [{"n": 1}, {"n": 2}]


def test_each_line_has_its_own_envelope_and_events():
    lines = b'{"op": "c", "after": {"n": 1}}\n{"op": "d", "before": {"n": 2}}'
    assert [(each["__op"], each["n"]) for each in decoder_of(envelope="debezium")(lines)] == [("c", 1), ("d", 2)]
    assert decoder_of(events="all")(b'{"all": [%b, %b]}\n{"all": [%b]}' % (ONE, TWO, ONE)) == [
        {"n": n} for n in (1, 2, 1)
    ]


@pytest.mark.parametrize(
    "value",
    [
        ONE + b"\n" + TWO[:-1],
        ONE + b"\n7",
        ONE + b" junk",
        b'"just text"',
        b'"{not json"',
        b"\0",
        b"",
        gzip.compress(ONE, mtime=0)[:-3],
        gzip.compress(ONE, mtime=0) + b"junk",
        zstandard.compress(ONE + b"\n" + TWO)[:-8],
        zstandard.compress(ONE) + zstandard.compress(TWO),
        gzip.compress(gzip.compress(ONE, mtime=0), mtime=0),
    ],
)
def test_a_value_counts_whole_or_not_at_all(value):
    summaries, (letter,), _ = run_locally(make_job({"s": {}}), [value])
    assert not summaries and letter.value == value


def test_any_format_may_be_compressed():
    request = logs_request({"timestamp": TEN})
    for value, options in (
        (msgpack.packb({"time": TEN}), {"format": "msgpack"}),
        (b"time=%d\0" % TEN, {"format": "text", "pattern": "logfmt"}),
        (b"cpu load=1 %d" % TEN, {"format": "influx"}),
        (ENCODINGS["otlp_proto"](request), {"format": "otlp"}),
        (as_otlp_json(request) + b'\n{"resourceLogs": []}\0', {"format": "otlp"}),
    ):
        assert [event["time"] for event in decoder_of(**options)(gzip.compress(value))] == [TEN]


@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress])
def test_the_limit_on_a_record_holds_once_it_is_inflated(compress):
    job = make_job({"s": {}}, limits={"record_size": 1000})
    _, (letter,), ledger = run_locally(job, [compress(ONE.ljust(size)) for size in (1000, 1001)])
    assert ledger.summarised == 1 and "limits.record_size" in dict(letter.headers)["ksketch.reason"]


def test_the_log_names_what_a_json_job_has_met(caplog):
    for value, cause in (
        (zlib.compress(ONE), "not by gzip or zstd"),
        (ENCODINGS["otlp_proto"](logs_request({"timestamp": TEN})), "OpenTelemetry"),
    ):
        run_locally(make_job({"s": {}}), [value])
        assert cause in caplog.text


def test_an_avro_value_may_start_like_gzip(tmp_path):
    schema = {"type": "record", "name": "R", "fields": [{"name": name, "type": "int"} for name in "ab"]}
    (tmp_path / "r.avsc").write_text(json.dumps(schema))
    assert decoder_of(format="avro", schema=str(tmp_path / "r.avsc"))(b"\x1f\x8b\x08") == [{"a": -16, "b": -518}]


ODD_VALUES = [
    (b'"caf\xe9"', "caf\\xe9"),
    (b'"\xc3\xa9 cut \xe2\x82"', "é cut \\xe2\\x82"),
    (b'"a\tb"', "a\tb"),
    (b'"\x1b[31m\0"', "\x1b[31m\0"),
    (rb'"C:\Users\\x \x22 \u12 \"\n"', 'C:\\Users\\x \\x22 \\u12 "\n'),
    (rb'"cut \ud83d"', "cut \\ud83d"),
    (b"9" * 5000, None),
    (b"-Infinity", None),
]


@pytest.mark.parametrize(("written", "read"), ODD_VALUES, ids=range(len(ODD_VALUES)))
def test_one_odd_value_does_not_cost_the_record(written, read, tmp_path):
    value = b'{"odd": %b, "n": 4}' % written
    assert decode(value) == [{"odd": read, "n": 4}]
    job = make_job({"s": {"metrics": {"n": {"type": "stats", "field": "n"}, "all": {"type": "sample"}}}})
    for data in (value + b"\n" + value, b"[%b,\n%b]" % (value, value), as_string(ONE) + b"\n" + value + b"\0\n"):
        (tmp_path / "data").write_bytes(data)
        (summary,), _, _ = run_locally(job, read_payloads(str(tmp_path / "data"), job.input))
        assert summary["count"] == 2 and summary["metrics"]["n"]["max"] == 4


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b'{"a": 1', "truncated"),
        (b'{"a": 1,}', "trailing comma"),
        (b'{"a": "\xe9" x}', "delimiter"),
        (b"hi", "invalid"),
    ],
)
def test_broken_json_keeps_its_reason(value, reason):
    with pytest.raises(BadRecordError, match=f"not JSON: .*{reason}"):
        decode(value)
