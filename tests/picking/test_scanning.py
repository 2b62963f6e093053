"""Picking from arrays, CloudEvents and lines of text, against the library."""

import json
import random
from unittest.mock import patch

import pytest

from harness.jobs import make_job
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.record import PlainRecord
from ksketch.decoding.record_batch import batch_of
from tests.picking.test_avro import SEEDS
from tests.picking.test_transcoding import random_number_text
from tests.support.picking import BYTES, TEXTS, job_of, outcome, picked, random_long, some_damaged

WORDS = ["", "-", "x", "TRUE", "false", "1e+16", "1e-05", "2e5", "3e4f", "007", "-0", "1.", "10.0.0.1", "/a?b=c", "a,"]
ODD_WORDS = ["é", "\xa0", "'a b'", "'", '"', "a\\", "[", "]", "\t", "\n", "\0", "=", " ", "٣"]


def random_event(chance, depth=2):
    def value():
        if depth and chance.random() < 0.15:
            return chance.choice([random_event(chance, depth - 1), [random_event(chance, depth - 1)]])
        return chance.choice([chance.choice(TEXTS), random_long(chance), 1.5, None, True])

    event = {key: value() for key in chance.sample(["b", "c", "d", "b.a", "items", "type"], chance.randrange(3))}
    return event | {"a": chance.choice([*TEXTS, 7])}


def spelt(document, chance):
    return json.dumps(document, indent=chance.choice([None, None, 1])).encode() + chance.choice([b"", b"\n"])


@pytest.mark.parametrize("events", [None, "items", "items[*]", "b.items"])
@pytest.mark.parametrize("seed", SEEDS)
def test_arrays_of_events_agree_with_the_library(seed, events):
    chance = random.Random(seed)

    def document():
        found = [random_event(chance) if chance.random() < 0.98 else 5 for _ in range(chance.choice([0, 1, 2, 3, 20]))]
        for key in reversed(events.removesuffix("[*]").split(".") if events else []):
            found = random_event(chance) | {key: found if chance.random() < 0.95 else random_event(chance)}
        return spelt(found, chance)

    parents = ["$parent.a", "$parent.b.a"] if events in ("items", "items[*]") else []
    for limits in ({}, {"events": 2, "depth": 4}):
        job = job_of(["a", "b.a", "c[0].a", *parents], limits, events=events)
        assert picked(job, some_damaged([document() for _ in range(200)], chance)) > 10


def test_an_event_with_a_repeated_key_is_sampled_by_the_library():
    value = b'{"id": 5, "items": [{"a": 1}, {"a": 2, "x": 1, "x": 2}, {"a": 3}], "more": []}'
    assert picked(job_of(["a", "$parent.id"], events="items"), [value]) == 1


@pytest.mark.parametrize(
    ("events", "around"),
    [("items", '{"items": %s'), ("b.items[*]", '{"b": {"items": %s}'), ("$$b[-1]", '{"$b": [0, %s]')],
)
def test_the_rest_of_a_record_is_not_decoded_again_for_each_sampled_event(events, around):
    array = "[" + ",".join(['{"a": 1, "x": 1, "x": 2}'] * 50) + "]"
    value = f'{around % array}, "other": "{"x" * 10_000}"}}'.encode()
    job = make_job({"s": {"metrics": {"whole": {"type": "sample", "method": "bottom_k"}}}}, input={"events": events})
    expected = outcome(job, [PlainRecord(value, 0, "in")], scan=False)
    with patch.object(Decoder, "events", autospec=True, side_effect=Decoder.events) as decode:
        assert outcome(job, [PlainRecord(value, 0, "in")], scan=True) == expected
    assert expected[0].summarised == 1
    assert 0 < sum(len(call.args[1]) for call in decode.call_args_list) < len(value)


def test_the_limits_on_arrays_hold():
    shared = [{"id": "x" * 10_000, "items": [{}] * count} for count in (2, 9000)]
    flood = {"items": [{}], "others": [{}] * 110_000}
    job = job_of(["$parent.id"], {"events": 10_000}, sample=False, events="items")
    assert picked(job, [json.dumps(each).encode() for each in (*shared, flood)]) == 1


@pytest.mark.parametrize("seed", SEEDS)
def test_elements_agree_with_the_library(seed):
    chance = random.Random(seed)

    def document():
        numbers = [chance.choice([1.0, 2.5, "x", None, [3]]) for _ in range(chance.randrange(5))]
        return spelt(random_event(chance) | {"list": chance.choice([numbers] * 5 + [1.0, "x", None])}, chance)

    fields = ["list[*]", "list[*][*]", "items[*].a", "b.a[*]", "c[*].items[*].a"]
    metrics = {f"m{at}": {"type": "sample", "method": "bottom_k", "field": path} for at, path in enumerate(fields)}
    metrics["whole"] = {"type": "sample", "method": "bottom_k"}
    summaries = {"s": {"group_by": ["$offset", "a", "list[0]"], "metrics": metrics}}
    for limits in ({}, {"events": 2, "depth": 3}):
        job = make_job(summaries, limits=limits)
        assert picked(job, some_damaged([document() for _ in range(250)], chance)) > 30


@pytest.mark.parametrize("seed", SEEDS)
def test_cloud_events_agree_with_the_library(seed):
    chance = random.Random(seed)
    names = ["ce_type", "ce_id", "ce_é", "other", "ce"] * 4 + ["ce_data", "ce_data.a", "ce_b.a", "ce_"]

    def headers():
        found = [(name, chance.choice([*BYTES, None])) for name in chance.sample(names, chance.randrange(3))]
        return found + [("ce_specversion", b"1.0")] * (chance.random() < 0.6)

    def document():
        encoded = {"datacontenttype": "application/json", "data_base64": "eyJhIjogMX0="}
        return spelt(random_event(chance) | chance.choice([{}, {"data": random_event(chance)}] * 4 + [encoded]), chance)

    values = some_damaged([document() for _ in range(400)], chance)
    batch = batch_of([PlainRecord(each, at, "in", _headers=headers()) for at, each in enumerate(values)])
    for limits, fewest in (({}, 160), ({"depth": 2}, 80)):
        job = job_of(["type", "é", "id.x", "b.a", "data.a", "data.b.a", "data[0]"], limits, envelope="cloudevents")
        assert picked(job, batch) > fewest


def random_word(chance):
    word = chance.choice([chance.choice(WORDS), random_number_text(chance)])
    return word + chance.choice(ODD_WORDS) if chance.random() < 0.02 else word


def random_quoted(chance):
    parts = [random_word(chance), " a b", *chance.sample(['\\"', "\\\\", "\\n", "\\x41", "\\q"] + [""] * 10, 2)]
    return f'"{"".join(chance.sample(parts, chance.randint(1, 4)))}"'


@pytest.mark.parametrize("seed", SEEDS)
def test_logfmt_agrees_with_the_library(seed):
    chance = random.Random(seed)

    def line():
        keys = chance.sample(["a", "b", "c.d", "c", "e", "f", "a", "g,", "'h"], chance.randrange(6))
        values = [chance.choice([f"={random_word(chance)}"] * 4 + [f"={random_quoted(chance)}", ""]) for _ in keys]
        between = chance.choice([" "] * 8 + ["  ", ", "])
        return (between.join(map(str.__add__, keys, values)) + chance.choice(["", "\r\n", " "])).encode()

    job = job_of(["a", "b", "c.d"], format="text", pattern="logfmt")
    assert picked(job, some_damaged([line() for _ in range(2000)], chance)) > 500


@pytest.mark.parametrize("seed", SEEDS)
def test_access_logs_agree_with_the_library(seed):
    chance = random.Random(seed)

    def line():
        def often(usual):
            return usual if chance.random() < 0.85 else random_word(chance)

        client = f"{often('10.0.0.1')} {often('-')} {often('ann')}"
        request = f"{often('GET')} {often('/a')}{chance.choice(['', '?', '?b=1?'])}{often(' HTTP/1.1')}"
        end = chance.choice(["", f" {random_quoted(chance)} {random_quoted(chance)}", ' "-"']) + often("")
        return (
            f'{client} [{often("05/Jan/2026:10:00:00 +0000")}] "{request}" {often("200")} {often("512")}{end}'.encode()
        )

    job = job_of(["ip", "path", "bytes", "agent"], format="text", pattern="combined")
    assert picked(job, some_damaged([line() for _ in range(2000)], chance)) > 500
