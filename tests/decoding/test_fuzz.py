"""Seeded damage to good input. Each parser of ours gives events or names a fault, and never crashes or hangs."""

import gzip
import json
import random
from contextlib import suppress
from functools import cache

import pytest
import zstandard

from harness.jobs import make_job, run_locally
from ksketch.errors import InputError
from ksketch.files.reader import read_payloads
from tests.support.otlp import ENCODINGS, TEN, logs_request, shop_spans, traces_request

DEBRIS = [*(bytes([byte]) for byte in b"\"'\\{}[]<>,;:= \t\r\n\0\x1e\x12#-+.019eiu\x80\xc3\xff"), b"\\u", b"\\ud83d"]
DEBRIS += [
    b"null",
    b"[]",
    b"{}",
    b"1e999",
    b"9" * 400,
    b"\\x",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    "٣²".encode(),
    b"[" * 1500,
]
ODD_JSON = [
    None,
    True,
    -1,
    2**70,
    1e300,
    0.5,
    "",
    "x=",
    "NaN",
    "9" * 5000,
    "\ud83d",
    [],
    [None],
    [[]],
    {},
    {"values": 1},
]
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 21))]


def damaged(chance, samples):
    data = chance.choice(samples)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, other = chance.randrange(len(data) + 1), chance.choice(samples)
        start = chance.randrange(len(other))
        insert = chance.choice([b"", chance.randbytes(1), *chance.choices(DEBRIS, k=2), other[start : start + 20]])
        data = data[:at] + insert + data[at + chance.choice([0, 0, len(insert), 1, 1, 5, 10_000]) :]
    return data


def with_an_odd_value(chance, document):
    """Valid JSON of the wrong shape, which damage to bytes seldom makes."""
    if not document or not isinstance(document, dict | list) or chance.random() < 0.03:
        return chance.choice(ODD_JSON)
    key = chance.choice(list(document) if isinstance(document, dict) else range(len(document)))
    document[key] = with_an_odd_value(chance, document[key])
    return document


@cache
def otlp(encoding):
    body = {"a": [1, 0.5, True, b"\xff"], "b": {"c": "d"}}
    logs = logs_request({"timestamp": TEN, "observed_timestamp": TEN, "severity_number": 9, "body": body})
    traces = traces_request(shop_spans(1))
    span = traces.resource_spans[0].scope_spans[0].spans[0]
    span.trace_id, span.span_id = bytes(range(16)), bytes(range(8))
    span.events.add(name="retry", time_unix_nano=TEN)
    return [ENCODINGS[encoding](request) for request in (logs, traces)]


JSON = [b'{"a": 1.5, "b": ["x\\n", {"c": null}]}', b'{"a": 1}\n{"a": 2}\0', b'"{\\"a\\": \\"caf\xe9\\"}"']
VALUES = {
    "json": ({}, lambda: JSON),
    "compressed": ({}, lambda: [*JSON[:1], gzip.compress(JSON[0], mtime=0), zstandard.compress(JSON[1])]),
    "otlp_proto": ({"format": "otlp"}, lambda: otlp("otlp_proto")),
    "otlp_json": ({"format": "otlp"}, lambda: otlp("otlp_json") + otlp("snake case")),
    "influx": ({"format": "influx"}, lambda: [b'c\\ p,t=a\\,b a=1.5,b=2i,c="x\\"",d=T 1767607200000\n#\nm a=1']),
    "combined": (
        {"format": "text", "pattern": "combined", "timestamp": "time"},
        lambda: [b'h:80 1.2.3.4, ::1 - a b [05/Jan/2026:11:00:00 +0100] "GET /a?b HTTP/1.1" 200 5 "-" "x \\"y\\""'],
    ),
    "logfmt": ({"format": "text", "pattern": "logfmt"}, lambda: [rb"""a=1.5, "b c"="\u00e9\xff\n" d='e f' g"""]),
    "syslog": (
        {"format": "text", "pattern": "syslog", "timestamp": "time"},
        lambda: [b'<14>1 2026-01-05T10:00:00.5Z h a 1 - [x y="\\]"][z] hi', b"9 <3>Jan  5 10:00:00 h a[1]: hi"],
    ),
}


def check_values(options, values):
    metrics = {"all": {"type": "sample", "size": len(values)}, "ms": {"type": "stats", "field": "duration_ms"}}
    job = make_job({"s": {"group_by": ["a", "kind", "body"], "metrics": metrics}}, input=options)
    _, letters, ledger = run_locally(job, values)
    assert ledger.read == len(values) and ledger.dead_lettered == len(letters)
    assert ledger.summarised > len(values) / 50 and ledger.dead_lettered > len(values) / 50


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", VALUES)
def test_values(kind, seed):
    chance, (options, samples) = random.Random(seed), VALUES[kind]
    check_values(options, [damaged(chance, samples()) for _ in range(2000 if seed else 400)])


@pytest.mark.parametrize("seed", SEEDS)
def test_otlp_json_of_the_wrong_shape(seed):
    chance = random.Random(seed)
    documents = (json.loads(chance.choice(otlp("otlp_json"))) for _ in range(1000 if seed else 300))
    check_values({"format": "otlp"}, [json.dumps(with_an_odd_value(chance, each)).encode() for each in documents])


CSV = 'Title\n\na;b;"c ""d"""\n1.234,5;x;"y\nz"\n-1e5;;true\n'
FILES = {
    "csv": lambda: [CSV.encode(), CSV.encode("utf-16"), b'sep=,\r\na,b\r\n"1,234.50",2\r\n', b"a\tb\n1\t2\n"],
    "json": lambda: [
        b'[{"a": 1},\n {"a": [2, "]\\""]}]',
        b'{\n"a": 1\n}\n{\n"a": 2\n}',
        gzip.compress(JSON[1], mtime=0),
    ],
    "otlp": lambda: [*otlp("otlp_proto"), b"".join(len(each).to_bytes(4) + each for each in otlp("otlp_proto"))],
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", FILES)
def test_files(kind, seed, tmp_path):
    chance, options, path = random.Random(seed), make_job({"s": {}}).input, tmp_path / "data"
    tries, read = 1000 if seed else 300, 0
    for _ in range(tries):
        path.write_bytes(damaged(chance, FILES[kind]()))
        with suppress(InputError):
            read += bool(list(read_payloads(str(path), options, ["a"])))
    assert tries / 50 < read < tries
