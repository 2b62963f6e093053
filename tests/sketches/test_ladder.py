"""The same steps for every sketch class.

Golden files are never rewritten. For a new class or version, add one with: python -m tests.sketches.test_ladder
"""

import bisect
import doctest
import json
import math
import statistics
from array import array
from collections import Counter
from pathlib import Path

import mmh3
import pytest

import streamsketch as ss
from tests.sketches.catalogue import MAKERS, answers, filled, stream

GOLDEN = Path(__file__).parent / "golden"
every_class = pytest.mark.parametrize("name", MAKERS)


def check(sketch, values):
    """The sketch's own guarantee, against the exact answer."""
    assert sketch.count == len(values)
    ordered, counts = sorted(values), Counter(values)
    if isinstance(sketch, ss.Moments):
        spread = statistics.stdev(values) if len(values) > 1 else None
        assert answers(sketch) == pytest.approx(
            [sum(values), statistics.fmean(values), spread, ordered[0], ordered[-1]]
        )
    elif isinstance(sketch, ss.Frugal):
        assert all(ordered[0] <= estimate <= ordered[-1] for estimate in answers(sketch))
    elif isinstance(sketch, ss.MisraGries):
        assert all(low <= counts[item] <= high <= low + 0.05 * len(values) for item, _, low, high in sketch.top())
        assert {item for item in counts if counts[item] > 0.05 * len(values)} <= {top.item for top in sketch.top()}
    elif isinstance(sketch, ss.Largest):
        assert sketch.items() == sketch.values() == ordered[::-1][:20]
    elif hasattr(sketch, "items"):
        assert len(sketch.items()) == (20 if isinstance(sketch, ss.WithReplacement) else min(20, len(values)))
        assert set(sketch.items()) <= set(values)
    elif hasattr(sketch, "quantile"):
        for q in (0, 0.5, 0.9, 1):
            ((_, lower, upper),) = sketch.quantiles_with_bounds([q])
            assert lower <= ordered[max(0, math.ceil(q * len(values)) - 1)] <= upper
        rank = bisect.bisect_right(ordered, 500) / len(values)
        assert sketch.rank(500) == sketch.share_between(-1, 500) == pytest.approx(rank, abs=0.06)
        assert sketch.histogram([500]) == pytest.approx(
            [p * len(values) for p in (sketch.rank(500), 1 - sketch.rank(500))]
        )
    else:
        _, lower, upper = sketch.estimate_with_bounds()
        assert lower <= len(counts) <= upper


def test_the_catalogue_has_every_class():
    classes = [getattr(ss, name) for name in ss.__all__ if name != "Sketch"]
    assert {cls.__name__ for cls in classes if isinstance(cls, type) and issubclass(cls, ss.Sketch)} == set(MAKERS)


@every_class
def test_empty(name):
    sketch = ss.from_bytes(MAKERS[name]().to_bytes())
    assert sketch.count == 0
    flat = [value for answer in answers(sketch) for value in (answer if isinstance(answer, list) else [answer])]
    assert set(flat) <= {None, 0}


@every_class
@pytest.mark.parametrize("size", [1, 12, 20_000], ids=["one", "exact", "estimating"])
def test_a_stream(name, size):
    sketch, one_by_one = filled(name, array("q", stream(size))), MAKERS[name]()
    for value in stream(size):
        one_by_one.update(value)
    check(sketch, stream(size))
    assert answers(sketch) == answers(one_by_one)


@pytest.mark.parametrize(
    "name", ["KLL", "EvenOdd", "Paired", "SampleQuantiles", "HyperLogLog", "KMV", "Reservoir", "BottomK"]
)
def test_a_short_stream_is_exact(name):
    sketch = filled(name, [5, 1, 4, 2, 3, 3.0, 7, 6])
    if hasattr(sketch, "quantile"):
        assert (sketch.quantiles_with_bounds([0.5, 0.51]), sketch.rank_error()) == ([(3, 3, 3), (4, 4, 4)], 0)
    else:
        assert sorted(answers(sketch)) == ([1, 2, 3, 3, 4, 5, 6, 7] if hasattr(sketch, "items") else [7, 7, 7])


@every_class
def test_it_starts_small(name):
    sketch = filled(name, [1, 2, 3])
    assert len(sketch.to_bytes()) < 200 and sketch.nbytes() < 1000


@every_class
@pytest.mark.parametrize(("left", "right"), [(0, 500), (500, 0), (3, 20_000), (20_000, 3), (5000, 5000)])
def test_merged(name, left, right):
    ours, theirs = filled(name, stream(left), 1), filled(name, stream(right, left), 2)
    answers(ours)
    before = answers(theirs)
    ours.merge(theirs)
    check(ours, stream(left + right))
    assert answers(theirs) == before
    ours.update_many(stream(100, left + right))
    check(ours, stream(left + right + 100))


@every_class
def test_merged_with_itself(name):
    sketch = filled(name, stream(5000))
    sketch.merge(sketch)
    check(sketch, stream(5000) * 2)


@every_class
def test_a_round_trip_in_mid_stream(name):
    sketch = filled(name, stream(5000))
    restored = ss.from_bytes(sketch.to_bytes(), seed=3)
    assert (type(restored), answers(restored), restored.to_bytes()) == (
        type(sketch),
        answers(sketch),
        sketch.to_bytes(),
    )
    restored.update_many(stream(5000, 5000))
    check(restored, stream(10_000))


@every_class
def test_golden_bytes(name):
    for case in json.loads((GOLDEN / f"{name}-v1.json").read_text()):
        sketch = ss.from_bytes(bytes.fromhex(case["bytes"]), seed=1)
        assert (
            json.loads(json.dumps(answers(sketch)), parse_float=lambda text: pytest.approx(float(text)))
            == case["answers"]
        )
        # Merging with a new sketch shows that parameters and hashes still mean the same.
        sketch.merge(filled(name, stream(case["size"] + 1)))
        check(sketch, stream(case["size"]) + stream(case["size"] + 1))


@every_class
def test_damaged_bytes(name):
    data = filled(name, stream(300)).to_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :], data + bytes(at + 1)):
            with pytest.raises(ss.CorruptSketchError):
                ss.from_bytes(damaged)


@pytest.mark.parametrize(
    ("ours", "theirs", "named"),
    [
        (ss.KLL(), ss.EvenOdd(), "EvenOdd into a KLL"),
        (ss.SampleQuantiles(0.1), ss.SampleQuantiles(0.2), "size"),
        (ss.DDSketch(0.1), ss.DDSketch(0.2), "epsilon"),
        (ss.Frugal(), ss.Frugal(), "no sound merge"),
        (ss.Frugal(blend=True), ss.Frugal([0.9]), "quantiles"),
        (ss.HyperLogLog(), ss.HyperLogLog(seed=1), "seed"),
        (ss.KMV(), ss.KMV(seed=1), "seed"),
        (ss.TrailingZeros(), ss.TrailingZeros(0.05), "85 copies here and 43 there"),
        *((cls(1), cls(2), "size") for cls in (ss.Reservoir, ss.WithReplacement, ss.BottomK, ss.Largest)),
    ],
)
def test_an_unsound_merge_is_refused_by_name(ours, theirs, named):
    theirs.update(1)
    with pytest.raises(ss.IncompatibleSketchError, match=named):
        ours.merge(theirs)
    assert ours.count == 0


@pytest.mark.parametrize(
    "name", ["Moments", "KLL", "EvenOdd", "SampleQuantiles", "Frugal", "DDSketch", "Histogram", "Paired"]
)
def test_numbers_at_the_limits(name):
    sketch = filled(name, [1.7e308, -1.7e308, 5e-324, 0.0, 1.7e308] * 3)
    for unusable in (math.nan, math.inf):
        with pytest.raises(ValueError, match="NaN"):
            sketch.update(unusable)
    assert ss.from_bytes(sketch.to_bytes()).count == 15


def test_the_hash_is_murmur3():
    for text in ["x" * size + "é" for size in range(40)]:
        sketch = ss.HyperLogLog()
        sketch.update(text)
        first, second = mmh3.hash64(text, 9001, signed=False)
        assert sketch._coupon_list() == [(first & 2**26 - 1) << 6 | min(64 - second.bit_length(), 62) + 1]


@pytest.mark.parametrize("name", [*MAKERS, "exact_quantiles"])
def test_the_example_in_its_docstring(name):
    example = doctest.DocTestParser().get_doctest(getattr(ss, name).__doc__, dict(vars(ss)), name, None, None)
    assert example.examples and doctest.DocTestRunner().run(example).failed == 0


if __name__ == "__main__":
    for name in MAKERS:
        if not (path := GOLDEN / f"{name}-v1.json").exists():
            sketches = {size: filled(name, stream(size)) for size in (0, 3, 3000)}
            cases = [{"size": size, "answers": answers(s), "bytes": s.to_bytes().hex()} for size, s in sketches.items()]
            path.write_text("[\n" + ",\n".join(map(json.dumps, cases)) + "\n]\n")
