"""Choosing the top items, merging unequal sketches, and images that DataSketches would misread."""

from collections import Counter

import datasketches as ds
import numpy as np
import pytest

import streamsketch as ss
from harness.drift import KINDS, drifting_items, merged_in_parts, top_error


def counted(items, **options):
    sketch = ss.MisraGries(**options)
    sketch.update_many(items)
    return sketch


def test_where_the_top_items_trade_places_contenders_beat_the_counted_weights():
    by_lower, by_middle = [], []
    for seed in range(3):
        items = drifting_items("among the top", 200_000, seed)
        sketch, truth = merged_in_parts(items, 300), Counter(items.tolist())
        by_lower.append(top_error(sketch.top(10), truth))
        by_middle.append(top_error(sketch.contenders(10), truth))
    assert sum(by_middle) < 0.7 * sum(by_lower)


@pytest.mark.parametrize("kind", KINDS)
def test_contenders_are_those_of_highest_upper_bound_and_their_bounds_hold(kind):
    items = drifting_items(kind, 100_000, 1)
    sketch, truth = merged_in_parts(items, 20), Counter(items.tolist())
    for item, estimate, lower, upper, noise in sketch.contenders():
        assert lower <= truth[item] <= upper and noise == (lower <= sketch.max_error())
        assert estimate == (lower if noise else (lower + upper) / 2)
    assert min(each.upper for each in sketch.contenders(50)) == sorted(each.upper for each in sketch.top())[-50]
    assert all(each.estimate == each.lower for each in sketch.top())


def test_where_no_item_stands_out_all_are_noise():
    found = counted(range(100_100), epsilon=0.005).contenders(10)
    assert [(each.estimate, each.noise) for each in found] == [(1, True)] * 10
    assert [tuple(each) for each in counted("aab").contenders()] == [("a", 2, 2, 2, False), ("b", 1, 1, 1, False)]


def test_a_fine_sketch_that_takes_in_a_coarse_one_becomes_as_coarse():
    items = np.random.default_rng(1).zipf(1.1, 20_000)
    fine = counted(items[:1000], size=1000)
    fine.merge(counted([1, 2, 3], size=10))
    assert fine.size == 1000
    fine.merge(counted(items[1000:], size=10))
    assert fine.total_weight / 1000 < fine.max_error() <= fine.total_weight / fine.size
    assert ss.from_bytes(fine.to_bytes()).size == 10


@pytest.mark.parametrize("count", range(15, 35))
def test_an_image_always_has_a_counter_to_carry_its_weight(count):
    """With 16 and with 31 distinct items, every counter falls to zero."""
    items = [f"item {index}" for index in range(count)]
    theirs = ds.frequent_strings_sketch.deserialize(counted(items, size=8).to_datasketches())
    union = ds.frequent_strings_sketch(8)
    union.merge(theirs)
    assert theirs.num_active_items > 0 and union.total_weight == count
    assert all(union.get_lower_bound(item) <= 1 <= union.get_upper_bound(item) for item in items)


def test_a_stored_sketch_with_weight_but_no_counter_is_not_exported():
    from_version_0_1 = ss.from_bytes(bytes.fromhex("0104951008cb4030000000000000cb3ff0000000000000c400916c0848"))
    assert (from_version_0_1.total_weight, from_version_0_1.top()) == (16, [])
    with pytest.raises(ss.IncompatibleSketchError, match="would lose the weight"):
        from_version_0_1.to_datasketches()


def test_integers_can_be_exported_as_text():
    image = counted([404, 404, -7], size=8).to_datasketches(text=True)
    assert ds.frequent_strings_sketch.deserialize(image).get_estimate("404") == 2
    assert [each.item for each in ss.MisraGries.from_datasketches(image, items=int, text=True).top()] == [404, -7]
