"""The sketches that count in buckets, on values chosen to be awkward."""

import math
import zlib

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsketch as ss
from tests.sketches.catalogue import filled

QS = [0, 0.01, 0.25, 0.5, 0.75, 0.99, 1]
doubles = st.floats(allow_nan=False, allow_infinity=False)
ramps = st.builds(
    lambda start, step, size: [start + step * index for index in range(size)],
    st.sampled_from([0, -100, 1e9, 2.0**52 - 50, -(2.0**53) - 80, 1e15 - 30, 1e-310, 1e300]),
    st.sampled_from([1, 3, 0.1, 0.25, -7, 1e-7, 1e-312, 1e14, 1e290]),
    st.integers(1, 150),
)
parts = st.lists(st.one_of(ramps, st.lists(doubles, max_size=80)), min_size=1, max_size=4).filter(any)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(parts)
def test_any_doubles_keep_their_bounds_and_their_bytes(parts):
    values = sorted(value for part in parts for value in part)
    whole = ss.Histogram(64)
    whole.update_many(values)
    # So small an epsilon keeps the KLL exact, and so its bounds certain.
    histogram, paired = ss.Histogram(64), ss.Paired(0.001, size=64, seed=1)
    for total in (histogram, paired):
        for part in parts:
            sketch = total.spawn()
            sketch.update_many(part)
            total.merge(ss.from_bytes(sketch.to_bytes()))
        found = total.quantiles_with_bounds(QS)
        assert ss.from_bytes(total.to_bytes()).quantiles_with_bounds(QS) == found == sorted(found)
        for q, (value, lower, upper) in zip(QS, found, strict=True):
            truth = values[max(0, math.ceil(round(q * len(values), 9)) - 1)]
            assert lower <= truth <= upper and lower <= value <= upper
        ranks = [total.rank(value) for value in values]
        assert ranks == sorted(ranks) and ranks[0] >= 0 and ranks[-1] == 1
    assert histogram.to_bytes() == whole.to_bytes()


@pytest.mark.parametrize("cls", [ss.Histogram, ss.Paired])
def test_it_is_exact_up_to_its_size_in_distinct_values(cls):
    sketch, values = cls(), np.random.default_rng(1).lognormal(3, 1, 1025)
    sketch.update_many(np.tile(values[:1024], 20))
    median = np.sort(values[:1024])[511]
    assert (sketch.quantiles_with_bounds([0.5]), sketch.relative_error()) == ([(median, median, median)], 0)
    sketch.update(values[1024])
    assert 0 < sketch.relative_error() < 0.01


@pytest.mark.parametrize("neighbours", [*range(1, 8), *range(64, 70), *range(128, 133), 1000])
@pytest.mark.parametrize("after", [[], [5000], [5000, 5001, 5002, 5003, 5004]])
def test_neighbouring_values_take_almost_no_bytes(neighbours, after):
    sketch, values = ss.Histogram(), [*range(neighbours), *after]
    sketch.update_many(values)
    qs = [(index + 0.5) / len(values) for index in range(len(values))]
    assert ss.from_bytes(sketch.to_bytes()).quantiles(qs) == values and len(sketch.to_bytes()) < 50


@pytest.mark.parametrize("size", [1, 10, 50, 300])
@pytest.mark.parametrize("decimals", [0, 2, 17])
def test_a_small_paired_stores_its_values_once(size, decimals):
    sizes = {}
    for cls in (ss.Paired, ss.Histogram, ss.KLL):
        sketch = cls()
        sketch.update_many(np.random.default_rng(1).lognormal(3, 1, size).round(decimals))
        sizes[cls] = len(sketch.to_bytes())
    assert sizes[ss.Paired] == sizes[ss.Histogram] + 2 < sizes[ss.KLL]


@pytest.mark.parametrize("cls", [ss.Histogram, ss.Paired, ss.DDSketch])
def test_a_merge_of_two_sizes_has_the_smaller(cls):
    fine, coarse = cls(size=2048), cls(size=256)
    fine.update_many(1.01 ** np.arange(2000))
    before = fine.relative_error()
    fine.merge(coarse)
    ((_, lower, upper),) = ss.from_bytes(fine.to_bytes()).quantiles_with_bounds([0.5])
    assert fine.size == 256 and fine.relative_error() > before and lower <= 1.01**999 <= upper


@pytest.mark.parametrize("name", ["KLL", "EvenOdd", "Paired", "SampleQuantiles"])
def test_a_seed_makes_merges_repeat_and_a_query_changes_nothing(name):
    stored = [filled(name, np.random.default_rng(seed).random(900), seed).to_bytes() for seed in range(20)]

    def rolled_up(seed, queried):
        total = ss.from_bytes(stored[0], seed=seed)
        for data in stored[1:]:
            total.merge(ss.from_bytes(data))
            if queried:
                total.quantile(0.5)
        return total.to_bytes()

    assert rolled_up(1, False) == rolled_up(1, True) != rolled_up(2, False)


def test_a_ddsketch_of_every_magnitude_stays_small_and_states_its_wider_error():
    sketch, values = ss.DDSketch(), np.geomspace(1e-300, 1e300, 200_001)
    sketch.update_many(values)
    assert sketch.nbytes() < 80_000 and len(sketch.to_bytes()) < 10_000 and 0.01 < sketch.relative_error() < 0.35
    for q in (0.001, 0.5, 0.9):
        ((value, lower, upper),) = ss.from_bytes(sketch.to_bytes()).quantiles_with_bounds([q])
        truth = values[math.ceil(q * len(values)) - 1]
        assert lower <= truth <= upper and abs(value / truth - 1) <= sketch.relative_error()


def test_a_stored_ddsketch_over_the_cap_opens_whole():
    """In version 1, with 10,000 neighbouring buckets of one value each, from the bucket of 1 up."""
    first_bucket, used = bytes([0x80, 0x80, 0x80, 0x80, 0x0C]), bytes([0x90, 0x4E])
    growth = 1.01 / 0.99
    fields = [10_000, 0.01, 1.0, growth**9998.5, used + first_bucket + b"\x01" * 9999 + b"\x01" * 10_000]
    body = bytes([1, 9]) + msgspec.msgpack.encode(fields)
    data = body + zlib.crc32(body).to_bytes(4, "little")
    sketch = ss.from_bytes(data)
    assert (sketch.relative_error(), sketch.to_bytes()) == (0.01, data)
    assert sketch.quantile(0.5) == pytest.approx(growth**4998.5, rel=0.01)
