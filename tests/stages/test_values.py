"""What records and their values count as."""

import base64

import msgpack
import pytest

import streamsketch
from harness.jobs import make_job, run_locally, strict_json
from ksketch.decoding.record import PlainRecord
from ksketch.runner.local import LocalRun
from ksketch.wire.bookmarks import Ledger


def metric_of(definition, events):
    summaries, _, _ = run_locally(make_job({"s": {"metrics": {"m": definition}}}), events)
    return summaries[0]["metrics"]["m"]


def counts(metric):
    return metric["count"], metric["missing"], metric["invalid"]


def test_measurements():
    usable, absent = [1, 2.5, "12.5", " 4 ", 10**30], [None]
    unusable = ["fast", "", "nan", "1_0", True, float("nan"), float("inf"), [1], {"a": 1}, 10**400]
    metric = metric_of({"type": "quantiles", "field": "v"}, [{"v": v} for v in usable + absent + unusable] + [{}])
    assert counts(metric) == (5, 2, 10)
    assert (metric["min"], metric["quantiles"]["p50"]["value"], metric["max"]) == (1, 4, 1e30)


ITEMS = [1, 1.0, "1", True, "", 2**70, 2**70 + 1, 0.5, {"a": 1, "b": 2}, {"b": 2.0, "a": 1}, "é", "\ud83d"]
DISTINCT = [("1", 2), ("'1'", 1), ("True", 1), ("''", 1), (str(2**70), 1), (str(2**70 + 1), 1), ("0.5", 1)]
DISTINCT += [("{'a': 1, 'b': 2}", 2), ("'é'", 1), (repr("\\ud83d"), 1)]


def test_items():
    events = [{"v": item} for item in ITEMS]
    metric = metric_of({"type": "heavy_hitters", "field": "v", "top": 20}, events)
    assert sorted((repr(each["item"]), each["estimate"]) for each in metric["items"]) == sorted(DISTINCT)
    assert metric_of({"type": "distinct", "field": "v"}, events)["estimate"] == len(DISTINCT)


def test_groups():
    events = [{"v": item} for item in [*ITEMS, None, float("nan")]] + [{}]
    summaries, _, _ = run_locally(make_job({"s": {"group_by": ["v"]}}), events)
    assert sorted((repr(s["group"]["v"]), s["count"]) for s in summaries) == sorted([*DISTINCT, ("None", 3)])


def test_several_fields_count_as_one_item():
    events = [{"a": 1, "b": "x"}, {"a": 1.0, "b": "x"}, {"a": 1}, {}]
    metric = metric_of({"type": "heavy_hitters", "fields": ["a", "b"]}, events)
    assert [(each["item"], each["estimate"]) for each in metric["items"]] == [([1, "x"], 2), ([1, None], 1)]
    assert counts(metric) == (3, 1, 0)


def test_weights():
    events = [{"v": "a", "w": w} for w in (2, "0.5", 0, -1, "heavy", None)]
    metric = metric_of({"type": "heavy_hitters", "field": "v", "weight": "w"}, events)
    assert (counts(metric), metric["items"][0]["estimate"]) == ((3, 1, 2), 2.5)


@pytest.mark.parametrize(
    ("kind", "estimate"), [("stats", "mean"), ("quantiles", "max"), ("distinct", "estimate"), ("stats", "sum")]
)
def test_with_nothing_counted_estimates_are_null(kind, estimate):
    metric = metric_of({"type": kind, "field": "v"}, [{}])
    assert (counts(metric), metric[estimate]) == ((0, 1, 0), None)


def test_samples_are_strict_json_on_one_line():
    job = make_job({"s": {"metrics": {"m": {"type": "sample"}}}})
    (write,) = LocalRun(job).summarise_payloads([b'{\n "a": [1,\r\n 2]}', b'{"a": NaN}'])
    assert b"\n" not in write.value and b"\r" not in write.value
    assert sorted(strict_json(write.value)["metrics"]["m"]["items"], key=lambda item: item["offset"]) == [
        {"topic": "in", "partition": 0, "offset": 0, "value": {"a": [1, 2]}},
        {"topic": "in", "partition": 0, "offset": 1, "value": {"a": None}},
    ]


def test_a_sample_of_some_fields():
    (item,) = metric_of({"type": "sample", "fields": ["u.id", "x"]}, [{"u": {"id": 7}, "secret": 1}])["items"]
    assert item["value"] == {"u.id": 7, "x": None}


def test_fields_of_the_kafka_record():
    paths = ["$key", "$key.id", "$topic", "$partition", "$headers.trace.id", "$headers.none"]
    record = PlainRecord(b"{}", 9, "in", 3, 0, b'{"id":5}', [("trace.id", b"old"), ("trace.id", b"\xff")])
    (write,) = LocalRun(make_job({"s": {"group_by": paths}})).summarise([record])
    assert list(strict_json(write.value)["group"].values()) == ['{"id":5}', 5, "in", 3, "base64:/w==", None]


def test_the_ledger_balances_and_dead_letters_keep_their_bytes():
    job = make_job(
        {"s": {"where": {"field": "keep", "equals": True}}},
        input={"timestamp": "ts"},
        limits={"record_size": "1KB", "depth": 3},
    )
    good = {"ts": 5, "keep": True}
    bad = {
        b"{oops": "not JSON",
        b"": "not JSON",
        b"\xff\xfe{": "UTF-8",
        b"42": "not an object",
        b'{"ts": "soon"}': "'ts' is not a time: 'soon'",
        b'[{"ts": 5, "keep": true}, {}]': "'ts' is missing",
        b'{"ts": 5, "a": [[[1]]]}': "limits.depth",
        b'{"ts": 5, "a": "' + b"x" * 1000 + b'"}': "limits.record_size",
    }
    summaries, letters, ledger = run_locally(job, [*bad, good, [good, good], {"ts": 5}, None])
    assert summaries[0]["count"] == 3
    assert ledger == Ledger(read=12, summarised=2, filtered=1, tombstones=1, dead_lettered=8)
    for offset, (letter, (value, reason)) in enumerate(zip(letters, bad.items(), strict=True)):
        headers = dict(letter.headers)
        assert (letter.value, headers["ksketch.topic"], headers["ksketch.offset"]) == (value, "in", str(offset))
        assert reason in headers["ksketch.reason"]


def test_nesting_without_end_is_a_dead_letter():
    _, letters, _ = run_locally(make_job({"s": {}}), [b'{"a":' * 100_000, b'{"n":NaN,"a":' + b"[" * 100_000])
    assert ["limits.depth" in dict(letter.headers)["ksketch.reason"] for letter in letters] == [True, True]


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"field": "v", "equals": 1}, [1, "1"]),
        ({"field": "v", "equals": "1"}, ["1"]),
        ({"field": "v", "equals": True}, [True]),
        ({"field": "v", "in": ["ab", 500, None]}, [500, "ab", None]),
        ({"field": "v", "gt": 1, "lte": 500}, [500]),
        ({"field": "v", "gte": "ab"}, ["ab", "abc"]),
        ({"field": "v", "exists": False}, [None]),
        ([{"field": "v", "prefix": "ab"}, {"not": {"field": "v", "equals": "ab"}}], ["abc"]),
        ({"or": [{"field": "v", "lt": 2}, {"field": "v", "prefix": "abc"}]}, [1, "1", "abc"]),
    ],
)
def test_where(where, kept):
    events = [{"v": value} for value in [1, "1", True, 500, "ab", "abc", None, [1]]]
    summaries, _, _ = run_locally(make_job({"s": {"group_by": "v", "where": where}}), events)
    assert sorted(repr(each["group"]["v"]) for each in summaries) == sorted(map(repr, kept))


def test_msgpack_output_says_what_json_says():
    summaries = {"s": {"group_by": "g", "metrics": {"m": {"type": "sample"}}}}
    (as_json,), _, _ = run_locally(make_job(summaries), [{"g": "é"}])
    (write,) = LocalRun(make_job(summaries, output={"format": "msgpack"})).summarise_payloads(['{"g":"é"}'.encode()])
    as_msgpack = msgpack.unpackb(write.value)
    sketches = (as_msgpack["metrics"]["m"].pop("sketch"), base64.b64decode(as_json["metrics"]["m"].pop("sketch")))
    assert as_msgpack == as_json
    assert [streamsketch.from_bytes(sketch).count for sketch in sketches] == [1, 1]
