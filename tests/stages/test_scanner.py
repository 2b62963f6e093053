"""The compiled scanner and clock against the library decoder and parser: the summaries must be the same."""

import json
import random
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone

import pytest

from harness.jobs import make_job, strict_json
from ksketch.core.values import identity
from ksketch.decoding import json_text
from ksketch.decoding.record import PlainRecord
from ksketch.decoding.timestamps import EARLIEST, LATEST, parse_time
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.cell import read_cell
from ksketch.wire.partials import Assembler
from streamsketch import from_bytes
from tests.support.expressions import MISSING, UNUSABLE, compiled_values, job_with, plain_values

KEYS = ["a", "b", "c", "a.b", "b.c", "a.b.c", "é", "", "other", "x" * 65, "a[0]", "b[-1].c"]
TEXTS = ["", "x", "12.5", "a long text that spans several words", "é€😀", 'q"\\/\n', "\ud83d", "\x7f", "\x00\b\f\r\t"]
NUMBERS = """0 -0 -0.0 1 1.0 1e2 1E+2 0.1 -12.75 1e-7 1e22 1e23 1e99 1e400 9007199254740993 9007199254740993.0
9223372036854775807 9223372036854775808 -9223372036854775808 18446744073709551617 0.30000000000000004
0.0000000000000000000001 123456789012345678.9 NaN -Infinity 01 1. .5 +1 1e - 0x1"""
WITH_INDICES = [["a[0]", "a[-1]", "b[-1].c", "c[1][0]"], ["a.b[1]", "a[0].b", "b[-2]", "c[0]", "c"]]
DEBRIS = [*(bytes([byte]) for byte in b'"\\{}[],: \n\t\x00\x1f0-.eu\x80\xc3\xff'), b"\\u00e9", b"\\ud83d", b"null"]
DEBRIS += [b"\xc0\xaf", b"\xed\xa0\x80", b"\xf4\x90\x80\x80", b"\xe0\x9f\x80", b"\xef\xbb\xbf", b"\\ud83d\\ude00"]


def random_value(chance, depth):
    kind = chance.random()
    if kind < 0.25 and depth:
        return random_object(chance, depth - 1)
    if kind < 0.37 and depth:
        return (
            "["
            + chance.choice([",", " , "]).join(random_value(chance, depth - 1) for _ in range(chance.randrange(3)))
            + "]"
        )
    if kind < 0.55:
        return json.dumps(chance.choice(TEXTS), ensure_ascii=chance.random() < 0.3)
    if kind < 0.62:
        return chance.choice(["true", "false", "null"])
    if kind < 0.75:
        return chance.choice(NUMBERS.split())
    return f"{chance.uniform(-1, 1) * 10 ** chance.randrange(18):.{chance.randrange(18)}f}"


def random_object(chance, depth):
    space = chance.choice(["", "", " ", "\n\t"])
    keys = [json.dumps(chance.choice(KEYS), ensure_ascii=chance.random() < 0.2) for _ in range(chance.randrange(4))]
    return "{" + f",{space}".join(f"{key}{space}:{space}{random_value(chance, depth)}" for key in keys) + "}"


def random_payload(chance):
    payload = random_object(chance, 4).encode(errors="surrogatepass")
    for _ in range(chance.choice([0, 0, 1, 2])):
        at = chance.randrange(len(payload) + 1)
        payload = payload[:at] + chance.choice([b"", *DEBRIS]) + payload[at + chance.choice([0, 1, 1000]) :]
    return payload


def outcome(job, payloads, scan):
    """Each record's cell, and the dead letters."""
    stage = SketchStage(job, Layout(), scan)
    stage.assign("in", 0, 0, 0)
    stage.add([PlainRecord(payload, offset, "in") for offset, payload in enumerate(payloads)])
    piece, *letters = stage.commit(0, {"in": 1}, {})
    return Assembler().add(0, piece.value).partials["s"], {letter.value for letter in letters}


def described(partial):
    """A damaged payload can turn out to be JSON Lines, and so hold several events."""
    items = from_bytes(read_cell(partial.cell).metrics["whole"].sketch).items()
    assert items and not any(b"\n" in item for item in items)
    return partial.group, list(map(strict_json, items))


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 300))])
def test_the_scanner_agrees_with_the_library(seed, monkeypatch):
    chance = random.Random(seed)
    paths = [["a.b.c", "c", "é"], ["a", "b.c"], ["a.b", "a.b.c"], ["x" * 65, "b"], *WITH_INDICES][seed % 6]
    summary = {"group_by": ["$offset", *paths], "metrics": {"whole": {"type": "sample"}}}
    job = make_job({"s": summary}, limits={"depth": 4})
    payloads = [random_payload(chance) for _ in range(10_000)]
    by_library, refused_by_library = outcome(job, payloads, scan=False)

    calls, decode = Counter(), json_text.decode_value
    monkeypatch.setattr(json_text, "decode_value", lambda payload: calls.update("n") or decode(payload))
    by_scanner, refused_by_scanner = outcome(job, payloads, scan=True)
    assert refused_by_scanner == refused_by_library
    assert list(map(described, by_scanner)) == list(map(described, by_library))
    assert len(refused_by_library) > 1000 and len(payloads) - calls["n"] > 2000


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_the_scanner_agrees_with_the_library_on_json_within_text(seed):
    chance = random.Random(seed)
    job = job_with({"x": "json(log).a", "y": "json(log).a.b", "z": "json(log).c[-1]"})
    events = [{"log": random_payload(chance).decode(errors="replace")} for _ in range(3000)]
    expected = plain_values(job, events)
    assert identity(compiled_values(job, events)) == identity(expected)
    assert sum(each["x"] not in (MISSING, UNUSABLE) for each in expected) > 50


def random_time(chance):
    if chance.random() < 0.3:
        number = chance.random() * 10 ** chance.randrange(20)
        return chance.choice([int(number), round(number, 3), -int(number)])
    zone = timezone(timedelta(minutes=chance.choice([0, 0, 60, -210, 765])))
    moment = datetime.fromtimestamp(chance.uniform(-1e8, 5e9), UTC).astimezone(zone)
    text = moment.isoformat(chance.choice("T "), chance.choice(["seconds", "milliseconds", "microseconds"]))
    text = text.replace("+00:00", "Z")
    at = chance.randrange(len(text) * 2)
    return text[:at] + chance.choice("0123469:-+.TZ") + text[at + 1 :] if at <= len(text) else text


def test_the_fast_clock_agrees_with_the_general_parser():
    chance = random.Random(1)
    times = [random_time(chance) for _ in range(30_000)]
    job = make_job({"s": {"window": "1ms", "group_by": "$offset"}}, input={"timestamp": "t"})
    partials, _ = outcome(job, [json.dumps({"t": time}).encode() for time in times], scan=True)
    parsed = {offset: parse_time(time) for offset, time in enumerate(times)}
    assert {json.loads(partial.group)["$offset"]: partial.pane for partial in partials} == {
        offset: moment for offset, moment in parsed.items() if moment is not None and EARLIEST <= moment < LATEST
    }
    assert len(partials) > 20_000


def test_escapes_and_indices_stay_on_the_scanners_path(monkeypatch):
    job = make_job({"s": {"group_by": ["a", "b[-1].c", "b[0]"]}}, limits={"item_length": "1MB"})
    payload = rb'{"a": "\/x\u00e9\u20ac\ud83d\ude00\n", "b": ["\"%b", [], {"c": 2}]}'
    calls, decode = [], json_text.decode_value
    monkeypatch.setattr(json_text, "decode_value", lambda payload: calls.append(len(payload)) or decode(payload))
    partials, _ = outcome(job, [payload % (b"x" * size) for size in (0, 65_000, 66_000)], scan=True)
    groups = [list(json.loads(partial.group).values()) for partial in partials]
    assert groups == [["/xé€😀\n", 2, '"' + "x" * size] for size in (0, 65_000, 66_000)]
    # Only the longest text has no room to be unescaped.
    assert len(calls) == 1 and calls[0] > 66_000


def test_groups_that_differ_in_any_one_byte_are_told_apart():
    texts = {"x" * at + last + "x" * (size - at - 1) for size in range(1, 42) for at in range(size) for last in "xy"}
    pairs = [[text, None] for text in texts] + [[None, "x"], ["", "x"], ["x", ""], [1, 1], [True, 1], [None, None]]
    job = make_job({"s": {"group_by": ["a", "b"], "metrics": {"top": {"type": "heavy_hitters", "field": "a"}}}})
    partials, _ = outcome(job, [json.dumps({"a": a, "b": b}).encode() for a, b in pairs * 2], scan=True)
    assert identity([list(json.loads(partial.group).values()) for partial in partials]) == identity(pairs)
    assert {read_cell(partial.cell).count for partial in partials} == {2}


@pytest.mark.parametrize("after", ["", ',"padding":"so that whole words can be read"'])
def test_numbers_of_every_length_are_read_exactly(after):
    chance = random.Random(0)
    wholes = [str(chance.randrange(10 ** (size - 1), 10**size)) for size in range(1, 22)]
    numbers = [
        sign + whole + tail for sign in ("", "-") for whole in wholes for tail in ("", *(f".{w}" for w in wholes))
    ]
    job = make_job({"s": {"group_by": ["$offset", "a"]}})
    payloads = [f'{{"unwanted":{number},"a":{number}{after}}}'.encode() for number in numbers]
    by_scanner, by_library = (outcome(job, payloads, scan)[0] for scan in (True, False))
    assert [partial.group for partial in by_scanner] == [partial.group for partial in by_library]
    assert len(by_scanner) == len(numbers)


def test_each_of_many_wanted_fields_is_found_in_any_order():
    chance = random.Random(0)
    names = sorted({"".join(chance.choices("abé", k=chance.randrange(1, 9))) for _ in range(600)})
    wanted = chance.sample(names, 60)
    events = [{name: name for name in chance.sample(names, len(names))} for _ in range(20)]
    job = make_job({f"s{at or ''}": {"group_by": wanted[at : at + 10]} for at in range(0, 60, 10)})
    partials, _ = outcome(job, [json.dumps(event, ensure_ascii=False).encode() for event in events], scan=True)
    assert [json.loads(partial.group) for partial in partials] == [{name: name for name in wanted[:10]}]
