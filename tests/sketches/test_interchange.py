"""Apache DataSketches images: those written by its Java library, and both ways with its Python package."""

import re

import datasketches as ds
import numpy as np
import pytest

import streamsketch as ss
from ksketch.broker import JavaUnavailable
from tests.support.java_images import write_java_images

SIZES = [0, 1, 7, 8, 100, 384, 385, 1000, 200_000]
HLL_TYPES = {4: ds.HLL_4, 6: ds.HLL_6, 8: ds.HLL_8}
ALL = ds.frequent_items_error_type.NO_FALSE_NEGATIVES


@pytest.fixture(scope="module", params=["generated", pytest.param("public", marks=pytest.mark.public_data)])
def java_folder(request, tmp_path_factory):
    if request.param == "public":
        return request.getfixturevalue("shared_data") / "datasketches"
    try:
        return write_java_images(tmp_path_factory.mktemp("images"))
    except JavaUnavailable as error:
        pytest.skip(str(error))


def java_images(java_folder, prefix):
    for path in sorted(java_folder.glob(f"{prefix}*_n[0-9]*.sk")):
        yield path.name, int(re.search(r"_n(\d+)", path.name)[1]), path.read_bytes()


def test_every_java_image_is_covered(java_folder):
    numbered = sum(len(list(java_images(java_folder, prefix))) for prefix in ("kll", "hll", "frequent"))
    assert numbered + 2 == len(list(java_folder.iterdir())) == 58


def test_java_kll(java_folder):
    for name, size, image in java_images(java_folder, "kll"):
        ours = ss.from_bytes(ss.KLL.from_datasketches(image).to_bytes())
        theirs = (ds.kll_floats_sketch if "float" in name else ds.kll_doubles_sketch).deserialize(image)
        assert (ours.count, ours.min(), ours.max()) == ((size, 1, size) if size else (0, None, None))
        for q in (0.1, 0.5, 0.99) if size else ():
            ((value, lower, upper),) = ours.quantiles_with_bounds([q])
            assert value == theirs.get_quantile(q, True) and lower <= np.ceil(q * size) <= upper


def test_java_hll(java_folder):
    for _, size, image in java_images(java_folder, "hll"):
        loaded, own = ss.HyperLogLog.from_datasketches(image), ss.HyperLogLog(precision=12)
        _, lower, upper = ss.from_bytes(loaded.to_bytes()).estimate_with_bounds()
        assert lower <= size <= upper <= 1.1 * size
        own.update_many(np.arange(size))
        assert loaded.to_datasketches(8) == own.to_datasketches(8)


def test_java_frequent_items(java_folder):
    for name, size, image in java_images(java_folder, "frequent"):
        sketch = ss.from_bytes(ss.MisraGries.from_datasketches(image).to_bytes())
        assert sketch.total_weight == size and sketch.max_error() <= 3.5 / 64 * size
        assert len(sketch.top()) == size if size <= 10 else sketch.top()
        for item, _, lower, upper in sketch.top():
            assert type(item) is (int if "long" in name else str) and 1 <= int(item) <= size and lower <= 1 <= upper
    for name, count in (("ascii", 4), ("utf8", 7)):
        image = (java_folder / f"frequent_string_{name}_java.sk").read_bytes()
        top = ss.MisraGries.from_datasketches(image).top()
        assert [(hitter.lower, hitter.upper) for hitter in top] == [(n, n) for n in range(count, 0, -1)]
        assert [each.item for each in top] == [
            row[0] for row in ds.frequent_strings_sketch.deserialize(image).get_frequent_items(ALL)
        ]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("floats", "cls"), [(False, ds.kll_doubles_sketch), (True, ds.kll_floats_sketch)])
def test_they_read_our_kll_and_go_on(size, floats, cls):
    ours = ss.KLL(seed=1)
    ours.update_many(np.random.default_rng(1).permutation(size).astype(float))
    image = ours.to_datasketches(floats=floats)
    theirs, qs = cls.deserialize(image), [0.125, 0.5, 0.875]
    assert theirs.n == size and theirs.normalized_rank_error(False) >= ours.rank_error()
    assert not size or theirs.get_quantiles(qs, True) == ours.quantiles(qs) == ss.KLL.from_datasketches(
        image
    ).quantiles(qs)
    for value in range(size, size + 5000):
        theirs.update(value)
    back = ss.KLL.from_datasketches(theirs.serialize())
    back.update_many(range(size + 5000, size + 9000))
    assert back.count == size + 9000 and back.quantile(0.5) == pytest.approx(back.count / 2, rel=0.05)


@pytest.mark.parametrize("size", [1, 100, 5000])
@pytest.mark.parametrize("first", [0, 1, -3000])
def test_a_kll_of_integers_gives_those_integers(size, first):
    ints = ds.kll_ints_sketch(200)
    for value in range(first, first + size):
        ints.update(value)
    image, qs = ints.serialize(), [0.25, 0.5]
    for data in (image, as_longs(image, ints)):
        assert ss.KLL.from_datasketches(data).quantiles(qs) == ints.get_quantiles(qs, True)
        assert ss.KLL.from_datasketches(data).quantiles([0, 1]) == [first, first + size - 1]


def as_longs(image, ints):
    """Java's KllLongsSketch has the same layout, with wider values. The Python package cannot make one."""
    start = len(image) - 4 * (ints.num_retained + 2 if ints.n > 1 else 1)
    return image[:start] + np.frombuffer(image[start:], "<i4").astype("<i8").tobytes()


def test_a_kll_whose_values_could_be_either_kind_asks():
    ints = ds.kll_ints_sketch(200)
    ints.update(50_000_000)
    with pytest.raises(ss.CorruptSketchError, match="pass integers=True or integers=False"):
        ss.KLL.from_datasketches(ints.serialize())
    assert ss.KLL.from_datasketches(ints.serialize(), integers=True).max() == 50_000_000
    tiny = ss.KLL()
    tiny.update(5e-324)
    assert ss.KLL.from_datasketches(tiny.to_datasketches(), integers=False).max() == 5e-324


@pytest.mark.parametrize("size", [0, 1, 700, 50_000])
def test_they_read_the_kll_of_a_paired(size):
    ours = ss.Paired(seed=1)
    ours.update_many(np.random.default_rng(1).permutation(size).astype(float))
    theirs = ds.kll_doubles_sketch.deserialize(ours.to_datasketches())
    assert theirs.n == size and ours.to_datasketches() == ours.to_datasketches()
    for q in (0.1, 0.5, 0.9) if size > 1 else ():
        assert theirs.get_quantile(q, True) / size == pytest.approx(q, abs=theirs.normalized_rank_error(False))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("bits", HLL_TYPES)
@pytest.mark.parametrize("precision", [5, 12])
def test_uniting_our_hll_with_theirs_counts_the_same_strings_once(precision, bits, size):
    strings = [f"usér-{index}" for index in range(size)]
    ours, theirs = ss.HyperLogLog(precision=precision), ds.hll_sketch(precision, HLL_TYPES[bits])
    ours.update_many(strings)
    for text in strings:
        theirs.update(text)
    exported = ds.hll_sketch.deserialize(ours.to_datasketches(bits))
    assert exported.get_estimate() == pytest.approx(size, rel=4 / 2 ** (precision / 2))
    union = ds.hll_union(precision)
    union.update(exported)
    union.update(theirs)
    assert union.get_estimate() == pytest.approx(exported.get_estimate(), rel=1e-9)
    for image in (theirs.serialize_compact(), theirs.serialize_updatable()):
        loaded = ss.HyperLogLog.from_datasketches(image)
        assert loaded.to_datasketches(bits) == ours.to_datasketches(bits)
        loaded.merge(ours)
        assert loaded.to_datasketches(bits) == ours.to_datasketches(bits)


def test_four_bit_registers_with_exceptions():
    ours = ss.HyperLogLog(precision=14)
    ours.update_many(np.arange(150_000))
    image = ours.to_datasketches(4)
    assert len(image) > 40 + 2**13
    theirs = ds.hll_sketch.deserialize(image)
    for again in (theirs.serialize_compact(), theirs.serialize_updatable()):
        assert ss.HyperLogLog.from_datasketches(again).to_datasketches(8) == ours.to_datasketches(8)


@pytest.mark.parametrize("size", [0, 1, 50_000])
def test_frequent_strings_both_ways(size):
    items = [f"{item:04}" for item in np.random.default_rng(1).zipf(1.3, size) % 5000]
    ours = ss.MisraGries(0.02)
    ours.update_many(items)
    theirs = ds.frequent_strings_sketch.deserialize(ours.to_datasketches())
    back = ss.MisraGries.from_datasketches(theirs.serialize())
    assert theirs.total_weight == back.total_weight == size
    assert {row[0] for row in theirs.get_frequent_items(ALL)} == {hitter.item for hitter in ours.top()}
    for item, _, lower, upper in theirs.get_frequent_items(ALL):
        assert lower <= items.count(item) <= upper and back.estimate_with_bounds(item)[1:] == (lower, upper)


def test_integers_that_could_be_read_as_strings():
    sketch = ss.MisraGries()
    sketch.update(4)
    assert ss.MisraGries.from_datasketches(sketch.to_datasketches()).top()[0].item == 4


@pytest.mark.parametrize(
    ("updates", "named"), [([("a", 1), (1, 1)], "all text"), ([("a", 0.5)], "whole"), ([(True, 1)], "bool")]
)
def test_what_datasketches_cannot_hold_is_refused(updates, named):
    sketch = ss.MisraGries()
    for item, weight in updates:
        sketch.update(item, weight)
    with pytest.raises(ss.IncompatibleSketchError, match=named):
        sketch.to_datasketches()
