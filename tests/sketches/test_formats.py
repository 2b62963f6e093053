"""docs/sketch-formats.md is enough to write a reader from: one written from it agrees with the library."""

import math
import re
import struct
from bisect import bisect_left
from itertools import accumulate
from pathlib import Path

import mmh3
import msgpack
import pytest

import streamsketch as ss
from streamsketch.core import envelope
from tests.sketches.catalogue import MAKERS, filled, stream, thinned, weighted
from tests.sketches.plain_reader import FORMATS, read

PAGE = (Path(__file__).parents[2] / "docs" / "sketch-formats.md").read_text()
QS = [0.0013, 0.1013, 0.2513, 0.5013, 0.9013, 0.9913]
NUMBERS = {
    "none": [],
    "few": [5, -3, 5],
    "whole": stream(3000),
    "whole, of both signs": [(value - 300) ** 3 for value in stream(3000)],
    "whole, close together": [10**9 + value for value in stream(3000)],
    "decimals": [(value - 300) / 100 for value in stream(3000)],
    "all digits": [math.tan(value) for value in range(3000)],
    "every magnitude": [(-10.0) ** (value % 560 - 280) for value in stream(3000)],
}
WEIGHTS = [[1], [20], [1, 2, 50], [0.3, 7.1], [1e-30, 1, 1e30]]
ITEMS = {
    "none": [],
    "every kind": ["é", -7, 0.5, True, b"x", None, 2**70, [1, {"a": None}], "é"],
    "a few dozen": [f"user-{value}" for value in stream(40)],
    "many": [f"user-{value}" for value in stream(5000)],
}
both_forms = pytest.mark.parametrize("compact", [False, True])


def read_back(sketch, compact):
    found = read(sketch.to_bytes(compact=compact))
    assert (found["class"], found["count"]) == (type(sketch).__name__, sketch.count)
    return found


def quantiles_of(weighted):
    totals = list(accumulate(weight for _, weight in weighted))
    return [weighted[bisect_left(totals, q * totals[-1])][0] for q in QS]


def test_the_page_and_the_reader_have_every_tag_and_version():
    stored = {tag: (name, len(versions)) for name, (tag, *versions) in envelope._LAYOUTS.items()}
    assert {tag: row[:2] for tag, row in FORMATS.items()} == stored
    documented = {}
    for section in PAGE.split("\n### "):
        versions = re.findall(r"^\| (\d) \| (?:`|The same)", section.split("\n## ")[0], re.MULTILINE)
        for name, tag in re.findall(r"`(\w+)`, tag (\d+)", section.splitlines()[0]):
            documented[int(tag)] = (name, len(versions))
    assert documented == stored


def sketches_of_numbers(name, shape):
    for weights in WEIGHTS if getattr(ss, name).takes_weights else [[1]]:
        yield weighted(name, NUMBERS[shape], weights)


@both_forms
@pytest.mark.parametrize("shape", NUMBERS)
@pytest.mark.parametrize("name", ["KLL", "EvenOdd", "SampleQuantiles", "DDSketch", "Histogram", "Paired"])
def test_quantile_sketches(name, shape, compact):
    for sketch in sketches_of_numbers(name, shape):
        found = read_back(sketch, compact)
        if not sketch.count:
            assert found["weighted"] == []
            continue
        assert (found["min"], found["max"]) == (sketch.min(), sketch.max())
        if name != "SampleQuantiles":
            assert sum(weight for _, weight in found["weighted"]) == pytest.approx(sketch.total_weight)
        if name == "Histogram":
            assert quantiles_of(found["weighted"]) == [answer[1:] for answer in sketch.quantiles_with_bounds(QS)]
        elif name == "Paired":
            check_paired(sketch, found)
        else:
            assert quantiles_of(found["weighted"]) == pytest.approx(sketch.quantiles(QS), rel=1e-9, abs=0)
        if "rank_error" in found:
            assert found["rank_error"] == pytest.approx(sketch.rank_error(), abs=1e-6)


def check_paired(sketch, found):
    assert (found["epsilon"], found["delta"]) == (sketch.epsilon, sketch.delta)
    spans, weights = quantiles_of(found["weighted"]), dict(found["weighted"])
    by_rank = quantiles_of(found["ranks"]["weighted"]) if "ranks" in found else [low for low, _ in spans]
    for (low, high), theirs, (value, lower, upper) in zip(
        spans, by_rank, sketch.quantiles_with_bounds(QS), strict=True
    ):
        assert low <= lower <= upper <= high
        if weights[low, high] > sketch.epsilon * sketch.total_weight:
            assert value == min(max(theirs, lower), upper)


def test_a_paired_at_its_defaults_and_a_ddsketch_with_joined_buckets():
    paired, joined = ss.Paired(seed=1), ss.DDSketch(size=256)
    for sketch in (paired, joined):
        sketch.update_many(NUMBERS["all digits"])
    check_paired(paired, read_back(paired, False))
    assert joined.relative_error() > 0.01
    assert quantiles_of(read_back(joined, False)["weighted"]) == pytest.approx(joined.quantiles(QS))


@both_forms
@pytest.mark.parametrize("shape", [shape for shape in NUMBERS if shape != "none"])
def test_moments_and_frugal(shape, compact):
    for sketch in sketches_of_numbers("Moments", shape):
        found = read_back(sketch, compact)
        assert ss.from_bytes(sketch.to_bytes(compact=compact)).to_bytes() == sketch.to_bytes()
        expected = [sketch.sum(), sketch.variance(), sketch.min(), sketch.max()]
        assert [found[key] for key in ("sum", "variance", "min", "max")] == pytest.approx(expected)
        assert found["mean"] == pytest.approx(sketch.mean(), abs=1e-12 * sketch.max())
    frugal = filled("Frugal", NUMBERS[shape])
    assert read_back(frugal, False)["estimates"] == {q: frugal.quantile(q) for q in frugal.tracked}


def test_compact_moments_of_whole_numbers_are_short():
    sketch = filled("Moments", [1500])
    assert len(sketch.to_bytes(compact=True)) < 25 < len(sketch.to_bytes()) / 2


def hash_of(item, seed):
    if isinstance(item, bool):
        data, seed = bytes([item]), seed + 3
    elif isinstance(item, str | bytes):
        data = item.encode() if isinstance(item, str) else item
    elif isinstance(item, float):
        data = struct.pack("<d", item)
    elif isinstance(item, int) and abs(item) < 2**63:
        data = struct.pack("<q", item)
    else:
        large = isinstance(item, int)
        data, seed = msgpack.packb(msgpack.ExtType(1, item.to_bytes(9, "little")) if large else item), seed + 5
    return mmh3.hash64(data, seed % 2**32, signed=False)


def registers_of(pairs, precision):
    seen = [set() for _ in range(2**precision)]
    for address, value in pairs:
        seen[address % 2**precision].add(value)
    return [4 * max(each) + 2 * (max(each) - 1 in each) + (max(each) - 2 in each) if each else 0 for each in seen]


def pairs_of(items, seed):
    hashes = [hash_of(item, seed) for item in items]
    return sorted({(first % 2**26, min(65 - second.bit_length(), 63)) for first, second in hashes})


@both_forms
@pytest.mark.parametrize("seed", [None, 8])
@pytest.mark.parametrize("shape", ITEMS)
def test_hyperloglog(shape, seed, compact):
    sketch = ss.HyperLogLog(precision=8, seed=seed)
    sketch.update_many(ITEMS[shape])
    found = read_back(sketch, compact)
    pairs = pairs_of(ITEMS[shape], found["seed"])
    assert found["registers"] == registers_of(pairs, 8) if shape == "many" else found["pairs"] == pairs


@both_forms
def test_hyperloglog_registers_far_above_the_least_and_from_datasketches(compact):
    items = range(60_000)
    sketch, expected = ss.HyperLogLog(precision=14), registers_of(pairs_of(items, 9001), 14)
    sketch.update_many(items)
    assert max(expected) // 4 - min(expected) // 4 > 15 and read_back(sketch, compact)["registers"] == expected
    found = read_back(ss.HyperLogLog.from_datasketches(sketch.to_datasketches()), compact)
    assert (found["form"], found["registers"]) == (2, [register & 252 for register in expected])


def split_mix(state):
    while True:
        state = mixed = (state + 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            mixed = (mixed ^ mixed >> shift) * factor % 2**64
        yield mixed ^ mixed >> 31


@pytest.mark.parametrize("shape", ITEMS)
def test_kmv_and_trailing_zeros(shape):
    kmv, zeros = filled("KMV", ITEMS[shape]), filled("TrailingZeros", ITEMS[shape])
    hashes = sorted({hash_of(item, 9001)[0] for item in ITEMS[shape]})
    assert read_back(kmv, False)["hashes"] == hashes[: kmv.size]
    expected = [0] * zeros.copies
    for first in hashes:
        runs = ((number & -number).bit_length() - 1 for number in split_mix(first))
        expected = list(map(max, expected, runs))
    assert read_back(zeros, False)["zeros"] == expected
    for sketch in (kmv, zeros):
        assert read_back(sketch, False)["estimate"] == pytest.approx(sketch.estimate())


@both_forms
@pytest.mark.parametrize("weights", [[1], [0.5, 3, 3]])
@pytest.mark.parametrize("shape", ITEMS)
def test_misra_gries(shape, weights, compact):
    sketch = weighted("MisraGries", ITEMS[shape], weights)
    found = read_back(sketch, compact)
    assert (found["floor"], found["total_weight"]) == (sketch.max_error(), sketch.total_weight)
    assert len(found["counters"]) == len(sketch.top())
    assert all(sketch.estimate_with_bounds(item)[1:] == (lower, upper) for item, lower, upper in found["counters"])
    if shape == "a few dozen":
        assert sketch.to_bytes(compact=compact)[0] == 1 + compact


@both_forms
@pytest.mark.parametrize("shape", ITEMS)
@pytest.mark.parametrize("name", ["Reservoir", "WithReplacement", "BottomK", "Largest"])
def test_samples(name, shape, compact):
    sketch = MAKERS[name]()
    for index, item in enumerate([*ITEMS[shape], (1, [2])] if ITEMS[shape] else []):
        sketch.update(item, index % 7) if name == "Largest" else sketch.update(item)
    found = read_back(sketch, compact)
    assert found["items"] == sketch.items()
    if name == "BottomK":
        assert found["priorities"] == read_back(sketch, not compact)["priorities"] == sorted(found["priorities"])
    if name == "Largest":
        order = [(-value, tie) for value, tie in zip(found["values"], found["ties"], strict=True)]
        assert found["values"] == sketch.values() and order == sorted(order)


def test_a_thinned_sample():
    earlier, later = thinned(stream(2000), stream(500))
    found = read_back(later, False)
    assert found["items"] == later.items()
    assert max(found["priorities"]) <= found["ceiling"] <= read_back(earlier, False)["priorities"][-1]
