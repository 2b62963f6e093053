"""Chi-square tests of which items, and which whole subsets, the samplers choose."""

import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

import streamsketch as ss
from tests.sketches.test_guarantees import merged

TRIALS = 3000
SPLITS = [[6], [1, 5], [5, 1], [2, 3, 1]]


def fits(observed, chances):
    """`chances` has every possible outcome."""
    total = sum(observed.values())
    counts = [observed[outcome] for outcome in chances]
    return sum(counts) == total and chisquare(counts, [total * chance for chance in chances.values()]).pvalue > 1e-4


def samples(cls, size, split, weights=None):
    for trial in range(TRIALS):
        items, total = iter(range(sum(split))), cls(size, seed=trial)
        for index, length in enumerate(split):
            part = cls(size, seed=TRIALS * (index + 1) + trial)
            for item in itertools.islice(items, length):
                part.update(item, *([weights[item]] if weights else []))
            total.merge(part)
        yield total.items()


class NaiveReservoir:
    """Merges by sampling from both samples, whatever their streams' lengths."""

    def __init__(self, size, seed):
        self.size, self.chance, self.inner = size, random.Random(seed), ss.Reservoir(size, seed=seed)
        self.update, self.pool = self.inner.update, []

    def merge(self, other):
        pool = self.pool + other.inner.items()
        self.pool = self.chance.sample(pool, min(self.size, len(pool)))

    def items(self):
        return self.pool


def subsets_are_uniform(cls, split):
    subsets = Counter(tuple(sorted(sample)) for sample in samples(cls, 2, split))
    return fits(subsets, dict.fromkeys(itertools.combinations(range(6), 2), 1 / 15))


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("cls", [ss.Reservoir, ss.BottomK])
def test_every_subset_is_equally_likely(cls, split):
    assert subsets_are_uniform(cls, split)


def test_that_test_catches_a_naive_merge():
    assert subsets_are_uniform(NaiveReservoir, [6])
    assert not subsets_are_uniform(NaiveReservoir, [1, 5])


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("weights", [[1] * 6, [1, 2, 0.5, 4, 1, 3]])
def test_slots_with_replacement_are_independent_and_in_proportion(split, weights):
    pairs = Counter(map(tuple, samples(ss.WithReplacement, 2, split, weights)))
    assert fits(pairs, {(a, b): weights[a] * weights[b] / sum(weights) ** 2 for a in range(6) for b in range(6)})


@pytest.mark.parametrize("split", SPLITS)
def test_weighted_bottom_k_draws_one_after_another_in_proportion(split):
    weights = [1, 2, 0.5, 4, 1, 3]
    total, pairs = sum(weights), Counter(map(tuple, samples(ss.BottomK, 2, split, weights)))
    orders = itertools.permutations(range(6), 2)
    assert fits(pairs, {(a, b): weights[a] / total * weights[b] / (total - weights[a]) for a, b in orders})


@pytest.mark.parametrize(
    ("tree", "parts", "trials"),
    [
        ("chain", 1, 300),
        ("random", 20, 100),
        *(pytest.param(tree, 1000, 200, marks=pytest.mark.slow) for tree in ("chain", "balanced", "random")),
    ],
)
@pytest.mark.parametrize("cls", [ss.Reservoir, ss.BottomK, ss.WithReplacement])
def test_every_stretch_of_a_long_stream_is_included_equally(cls, tree, parts, trials):
    sketches = (merged(lambda seed: cls(20, seed=seed), np.arange(5000), tree, parts, seed) for seed in range(trials))
    stretches = Counter(item // 100 for sketch in sketches for item in sketch.items())
    assert fits(stretches, dict.fromkeys(range(50), 1 / 50))


def test_bottom_k_by_identity_is_uniform_and_the_same_however_it_is_split():
    chosen = Counter()
    for seed in range(500):
        whole, parts = ss.BottomK(5, seed=seed), [ss.BottomK(5, seed=seed) for _ in range(3)]
        for item in range(40):
            for sketch in (whole, parts[item % 3]):
                sketch.update(item, identity=item)
        for part in parts[1:]:
            parts[0].merge(part)
        assert parts[0].items() == whole.items()
        chosen.update(whole.items())
    assert fits(chosen, dict.fromkeys(range(40), 1 / 40))


def test_unseeded_sketches_have_independent_randomness():
    template = ss.Reservoir(1)
    sketches = [template.spawn() for _ in range(20)] + [ss.from_bytes(template.to_bytes()) for _ in range(20)]
    for sketch in sketches:
        sketch.update_many(range(10_000))
    assert len({sketch.items()[0] for sketch in sketches}) > math.ceil(0.8 * len(sketches))


def total_of(parts):
    total = parts[0].spawn()
    for part in parts:
        total.merge(ss.from_bytes(part.to_bytes()))
    return total


@pytest.mark.parametrize("seed", range(60))
def test_successors_of_several_writers_add_up_to_the_whole_sample(seed):
    chance, parts, priority_order = random.Random(seed), [], ss.BottomK(10**6, seed=seed)
    size = chance.choice([1, 3, 20])
    writers = [ss.BottomK(size, seed=seed) for _ in range(3)]
    for item in range(chance.choice([5, 600])):
        writer, weight = chance.randrange(3), chance.choice([1, 1, 0.1, 30])
        for sketch in (writers[writer], priority_order):
            sketch.update((len(parts), item), weight, identity=item)
        if chance.random() < 0.1:
            parts.append(writers[writer])
            writers[writer] = writers[writer].successor()
    parts += writers
    chance.shuffle(parts)
    cut = chance.randrange(1, len(parts))
    live = parts[0].successor()
    for part in parts:
        live.merge(part)
    for total in (total_of(parts), total_of([total_of(parts[:cut]), total_of(parts[cut:])]), live):
        assert (total.count, total.items()) == (priority_order.count, priority_order.items()[:size])


def test_successors_without_their_predecessor_give_a_shorter_but_fair_sample():
    chosen, lengths = Counter(), Counter()
    for seed in range(TRIALS):
        first, unthinned = ss.BottomK(4, seed=seed), ss.BottomK(4, seed=seed + TRIALS)
        first.update_many(range(100, 130))
        later = first.successor()
        later.update_many(range(10))
        unthinned.update_many(range(10, 20))
        sample = total_of([unthinned, later]).items()
        chosen.update(sample)
        lengths[len(sample)] += 1
    assert fits(chosen, dict.fromkeys(range(20), 1 / 20)) and set(lengths) == {0, 1, 2, 3, 4}


def test_the_largest_are_the_same_in_any_order_though_values_tie():
    chance, found = random.Random(1), set()
    pairs = [(f"item {index}", chance.choice([-1.5, 0, -0.0, 7])) for index in range(60)]
    for _ in range(20):
        chance.shuffle(pairs)
        parts = [ss.Largest(25) for _ in range(4)]
        for item, value in pairs:
            chance.choice(parts).update(item, value)
        total = total_of(parts)
        assert total.values() == sorted((value for _, value in pairs), reverse=True)[:25]
        assert total.values() == [dict(pairs)[item] for item in total.items()]
        found.add(total.to_bytes())
    assert len(found) == 1
    with pytest.raises(ValueError, match="NaN"):
        total.update("item", math.nan)
