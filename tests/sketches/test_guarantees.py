"""Seeded trials of each guarantee against exact answers, by input and by merge tree.

The quick run takes a cross-section. `-m slow` runs every combination with more trials.
"""

import itertools
import math
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import binom

import streamsketch as ss
from tests.support.wikipedia import generate_edits, load_edits

SIZE = 20_000
INPUTS = ["sorted", "reversed", "equal", "distinct", "heavy_tailed", "edits"]
TREES = [("chain", 1), ("chain", 1000), ("balanced", 1000), ("random", 1000), ("balanced", 16), ("random", 16)]
QUICK = [(shape, *TREES[index], 10) for index, shape in enumerate(INPUTS[::-1])]
CASES = [*QUICK, *(pytest.param(shape, *tree, 100, marks=pytest.mark.slow) for shape in INPUTS for tree in TREES)]
CASES += [
    pytest.param("real", *TREES[0], 10, marks=pytest.mark.public_data),
    *(pytest.param("real", *tree, 100, marks=[pytest.mark.slow, pytest.mark.public_data]) for tree in TREES),
]
every_case = pytest.mark.parametrize(("shape", "tree", "parts", "trials"), CASES)
QS = np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999])


@pytest.fixture
def values(request, shape):
    chance = np.random.default_rng(1)
    if shape in ("edits", "real"):
        edits = generate_edits(SIZE) if shape == "edits" else load_edits(request.getfixturevalue("shared_data"))
        return np.array([edit["delta"] for edit in edits], float)
    return {
        "sorted": np.arange(SIZE) // 2,
        "reversed": np.arange(SIZE)[::-1] // 2,
        "equal": np.full(SIZE, 7),
        "distinct": chance.permutation(SIZE),
        "heavy_tailed": np.floor(chance.pareto(0.5, SIZE) % 1e12),
    }[shape].astype(float)


def merged(make, values, tree, parts, seed):
    """Unequal parts, each through its bytes as in the worker."""
    chance = random.Random(seed)
    sketches = []
    for part in np.split(values, sorted(chance.randrange(len(values)) for _ in range(parts - 1))):
        sketch = make(chance.getrandbits(60))
        sketch.update_many(part)
        sketches.append(ss.from_bytes(sketch.to_bytes(), seed=chance.getrandbits(60)))
    while len(sketches) > 1:
        ours = sketches.pop(chance.randrange(len(sketches)) if tree == "random" else 0)
        ours.merge(sketches.pop(chance.randrange(len(sketches)) if tree == "random" else 0))
        sketches.insert(0 if tree == "chain" else len(sketches), ours)
    return sketches[0]


def within_chance(failures, trials, delta):
    return failures <= binom.ppf(1 - 1e-4, trials, delta)


def exact(ordered):
    return ordered[[math.ceil(Fraction(str(q)) * len(ordered)) - 1 for q in QS]]


def rank_errors(ordered, estimates):
    below, through = (np.searchsorted(ordered, estimates, side) / len(ordered) for side in ("left", "right"))
    return np.maximum(0, np.maximum(below - QS, QS - through))


@every_case
@pytest.mark.parametrize(("cls", "epsilon"), [(ss.KLL, 0.01), (ss.EvenOdd, 0.01), (ss.SampleQuantiles, 0.2)])
def test_rank_error(cls, epsilon, values, tree, parts, trials):
    ordered, failures = np.sort(values), np.zeros(len(QS))
    for trial in range(trials):
        sketch = merged(lambda seed: cls(epsilon, seed=seed), values, tree, parts, trial)
        assert 0 < sketch.rank_error() <= (epsilon / 2 if cls is ss.SampleQuantiles else epsilon * 1.000001)
        assert sum(sketch.histogram([0])) == pytest.approx(len(values))
        assert len(sketch.to_bytes()) < 20_000
        estimates, lower, upper = np.array(sketch.quantiles_with_bounds(QS)).T
        missed = (exact(ordered) < lower) | (upper < exact(ordered))
        failures += missed | (rank_errors(ordered, estimates) > sketch.rank_error())
    assert within_chance(failures.max(), trials, 0.01)


def model_rank(values, value, heads, seed):
    """By a plain even/odd summary of 64 runs, whose coin the test chooses."""
    chance, runs = random.Random(seed), np.split(values, 64)
    while len(runs) > 1:
        joined = [np.sort(np.concatenate(runs[at : at + 2])) for at in range(0, len(runs), 2)]
        runs = [run[int(chance.random() < heads) :: 2] for run in joined]
    return np.mean(runs[0] <= value)


@pytest.mark.parametrize(("heads", "passes"), [(0.5, True), (0.6, False)])
def test_the_test_of_bias_catches_a_biased_coin(heads, passes):
    values = np.random.default_rng(1).permutation(6400)
    assert is_unbiased([model_rank(values, 3199, heads, seed) - 0.5 for seed in range(400)]) == passes


@pytest.mark.parametrize("cls", [ss.KLL, ss.EvenOdd])
def test_ranks_are_unbiased(cls):
    """A bent coin shows here long before it breaks the bound."""
    values, errors = np.random.default_rng(1).permutation(5000).astype(float), []
    for seed in range(400):
        sketch = merged(lambda seed: cls(0.05, seed=seed), values, "random", 8, seed)
        errors.append(sketch.rank(2499) - 0.5)
    assert is_unbiased(errors)


def is_unbiased(errors):
    return abs(np.mean(errors)) < 4 * np.std(errors) / math.sqrt(len(errors))


@every_case
@pytest.mark.parametrize("size", [64, 1024])
def test_paired_keeps_both_guarantees(size, values, tree, parts, trials):
    ordered, failures = np.sort(values), np.zeros(len(QS))
    for trial in range(trials):
        sketch = merged(lambda seed: ss.Paired(size=size, seed=seed), values, tree, parts, trial)
        assert sketch.rank_error() <= 0.01 * 1.000001
        estimates, lower, upper = np.array(sketch.quantiles_with_bounds(QS)).T
        assert all(abs(estimates - exact(ordered)) <= sketch.relative_error() * abs(exact(ordered)))
        missed = (exact(ordered) < lower) | (upper < exact(ordered))
        failures += missed | (rank_errors(ordered, estimates) > sketch.rank_error() + 1e-12)
    assert within_chance(failures.max(), trials, 0.01)


@every_case
def test_a_histogram_s_bounds_always_hold_and_any_merge_gives_the_same_bytes(values, tree, parts, trials):
    sketch, whole = merged(lambda _: ss.Histogram(256), values, tree, parts, 0), ss.Histogram(256)
    whole.update_many(values)
    assert sketch.to_bytes() == whole.to_bytes()
    _, lower, upper = np.array(sketch.quantiles_with_bounds(QS)).T
    assert all((lower <= exact(np.sort(values))) & (exact(np.sort(values)) <= upper))


@every_case
def test_ddsketch_is_always_within_its_relative_error(values, tree, parts, trials):
    sketch, truth = merged(lambda _: ss.DDSketch(0.01), values, tree, parts, 0), exact(np.sort(values))
    estimates, lower, upper = np.array(sketch.quantiles_with_bounds(QS)).T
    assert all(abs(estimates - truth) <= 0.01 * abs(truth)) and all((lower <= truth) & (truth <= upper))


@every_case
@pytest.mark.parametrize(("cls", "arguments"), [(ss.HyperLogLog, [0.1]), (ss.KMV, [0.1]), (ss.TrailingZeros, [])])
def test_distinct_counts(cls, arguments, values, tree, parts, trials):
    truth, failures = len(set(values)), 0
    for trial in range(trials):
        sketch, whole = (
            merged(lambda _, t=trial: cls(*arguments, seed=t), values, tree, parts, trial),
            cls(*arguments, seed=trial),
        )
        whole.update_many(values)
        assert sketch.to_bytes() == whole.to_bytes()
        estimate, lower, upper = sketch.estimate_with_bounds()
        failures += not lower <= truth <= upper or (bool(arguments) and abs(estimate / truth - 1) > 0.1)
    assert within_chance(failures, trials, 0.01)


@pytest.mark.parametrize("size", [10, 100, 300, 1000, 3000, 30_000])
@pytest.mark.parametrize(
    ("cls", "option", "factor"), [(ss.HyperLogLog, {"precision": 8}, 1.04), (ss.KMV, {"size": 256}, 1.1)]
)
def test_standard_error_and_coverage_at_every_cardinality(cls, option, factor, size):
    results = []
    for seed in range(600):
        sketch = cls(delta=0.05, seed=seed, **option)
        sketch.update_many(np.arange(size))
        results.append(sketch.estimate_with_bounds())
    estimates, lower, upper = np.array(results).T
    assert math.sqrt(np.mean((estimates / size - 1) ** 2)) <= factor / 16
    assert within_chance(np.sum((size < lower) | (upper < size)), 600, 0.05)


def test_kmv_intersections():
    estimates = []
    for seed in range(100):
        ours, theirs = ss.KMV(size=400, seed=seed), ss.KMV(size=800, seed=seed)
        ours.update_many(np.arange(20_000))
        theirs.update_many(np.arange(15_000, 25_000))
        estimates.append(ours.intersection(theirs) / 5000 - 1)
    assert is_unbiased(estimates) and np.std(estimates) < 0.13


@every_case
def test_heavy_hitter_bounds_always_hold(values, tree, parts, trials):
    counts = Counter(values)
    for trial in range(trials // 5):
        sketch = merged(lambda _: ss.MisraGries(0.02), values, tree, parts, trial)
        assert sketch.max_error() <= 0.02 * len(values)
        for item, count in counts.items():
            _, lower, upper = sketch.estimate_with_bounds(item)
            assert lower <= count <= upper <= lower + sketch.max_error()


def test_weighted_heavy_hitters():
    chance, total, truth = random.Random(1), ss.MisraGries(0.05), Counter()
    for _ in range(200):
        part = ss.MisraGries(0.05)
        for _ in range(100):
            item, weight = int(chance.paretovariate(0.3)) % 1000, chance.randrange(1, 800) / 8
            part.update(item, weight)
            truth[item] += weight
        total.merge(ss.from_bytes(part.to_bytes()))
    assert 0 < total.max_error() <= 0.05 * truth.total() == 0.05 * total.total_weight
    assert all(total.estimate(item) <= weight <= total.estimate_with_bounds(item)[2] for item, weight in truth.items())


@every_case
@pytest.mark.parametrize("shift", [0, 1e9])
def test_moments_equal_the_exact_answer(values, tree, parts, trials, shift):
    values = values / max(values.std(), 1) + shift
    sketch, fractions = merged(lambda _: ss.Moments(), values, tree, parts, 0), list(map(Fraction, values))
    mean = sum(fractions) / len(values)
    variance = sum((value - mean) ** 2 for value in fractions) / (len(values) - 1)
    assert sketch.mean() == pytest.approx(float(mean), rel=1e-15)
    assert sketch.variance() == pytest.approx(float(variance), rel=1e-11)


@pytest.mark.parametrize(("q", "adaptive"), list(itertools.product([0.5, 0.1, 0.9], [False, True])))
def test_frugal_converges_on_a_stationary_stream(q, adaptive):
    for seed in range(10):
        sketch = ss.Frugal([q], adaptive=adaptive, seed=seed)
        sketch.update_many(np.random.default_rng(seed).uniform(0, 2000, 200_000))
        assert sketch.quantile(q) / 2000 == pytest.approx(q, abs=0.06)


def test_an_adaptive_step_reaches_a_distant_median_sooner():
    plain, adaptive = ss.Frugal(), ss.Frugal(adaptive=True)
    for sketch in (plain, adaptive):
        sketch.update_many([0] + [100_000] * 1000)
    assert (plain.quantile(0.5), adaptive.quantile(0.5)) == (1000, 100_000)
