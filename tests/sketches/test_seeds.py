"""Every hashed sketch counts rightly with every seed and every kind of item."""

import pytest

import streamsketch as ss

SEEDS = [*range(-6, 18), 9001, 2**32 + 8]
COUNT = 1000


def text_of(length):
    return [f"{index:0{length}x}" for index in range(min(COUNT, 16**length))]


KINDS = {
    "integers": list(range(COUNT)),
    "floats": [index + 0.5 for index in range(COUNT)],
    **{f"text of {length}": text_of(length) for length in (2, 3, 4, 5, 6, 7, 8, 9, 16)},
    "one byte": [bytes([index]) for index in range(256)],
    **{f"{size} bytes, the last zero": [n.to_bytes(size, "little") for n in range(COUNT)] for size in range(9, 18)},
    **{f"tuples of {size + 1}": [(256 + index,) + (0,) * size for index in range(COUNT)] for size in range(7)},
}
MAKERS = {
    "HyperLogLog": lambda seed, **more: ss.HyperLogLog(delta=1e-7, precision=8, seed=seed, **more),
    "KMV": lambda seed: ss.KMV(delta=1e-7, size=200, seed=seed),
    "TrailingZeros": lambda seed: ss.TrailingZeros(1e-4, seed=seed),
}


def miscounted(make):
    for seed in SEEDS:
        for kind, items in KINDS.items():
            sketch = make(seed)
            sketch.update_many(items)
            _, lower, upper = sketch.estimate_with_bounds()
            if not lower <= len(items) <= upper:
                yield seed, kind


@pytest.mark.parametrize("name", MAKERS)
def test_no_seed_miscounts_any_kind(name):
    assert list(miscounted(MAKERS[name])) == []


def test_that_finds_the_fault_of_the_first_hash():
    found = set(miscounted(lambda seed: MAKERS["HyperLogLog"](seed, hash_version=1)))
    assert {(8, "integers"), (3, "text of 3"), (15, "15 bytes, the last zero"), (-1, "tuples of 1")} <= found


def test_sketches_hashed_in_two_ways_never_merge():
    old, new = ss.HyperLogLog(seed=8, hash_version=1), ss.HyperLogLog(seed=8)
    old, new = ss.from_bytes(old.to_bytes()), ss.from_bytes(new.to_bytes())
    assert old.seed == new.seed == 8
    with pytest.raises(ss.IncompatibleSketchError, match="hash_version is 2 here and 1 there"):
        new.merge(old)


@pytest.mark.parametrize("seed", [None, 16, 77, -6])
def test_other_seeds_hash_as_they_did(seed):
    old, new = ss.HyperLogLog(seed=seed, hash_version=1), ss.HyperLogLog(seed=seed)
    for sketch in (old, new):
        sketch.update_many(range(100))
    assert old.to_bytes() == new.to_bytes()
