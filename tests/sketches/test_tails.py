"""How close Paired and Histogram come, in how many bytes, after the merges that a job makes.

benchmarks/sketches/percentiles.py sets them beside other libraries.
"""

import random

import numpy as np
import pytest

import streamsketch as ss
from harness.distributions import LATENCIES, crowded, edit_sizes, exact_quantiles, rank_errors
from tests.sketches.test_guarantees import within_chance

QS = [0.5, 0.75, 0.9, 0.99, 0.999, 0.9999]
P99, P99_9 = QS.index(0.99), QS.index(0.999)
# Values, parts, how many parts make a window, and trials
MERGES = [
    pytest.param(400_000, 1800, 1800, 4, id="1800 parts"),
    pytest.param(400_000, 1800, 1800, 20, id="1800 parts, long", marks=pytest.mark.slow),
    pytest.param(2_000_000, 20_000, 2, 5, id="10000 windows", marks=pytest.mark.slow),
]


def merged(cls, values, parts, parts_in_window, seed):
    """Parts make windows and windows make the total, each through its bytes."""
    chance = random.Random(seed)

    def joined(stored):
        total = ss.from_bytes(stored[0], seed=chance.getrandbits(60))
        for data in stored[1:]:
            total.merge(ss.from_bytes(data))
        return total.to_bytes()

    template, stored = (cls() if cls is ss.Histogram else cls(seed=seed)), []
    for part in np.array_split(values, parts):
        sketch = template.spawn()
        sketch.update_many(part)
        stored.append(sketch.to_bytes())
    return ss.from_bytes(joined([joined(stored[at : at + parts_in_window]) for at in range(0, parts, parts_in_window)]))


@pytest.mark.parametrize(("size", "parts", "parts_in_window", "trials"), MERGES)
@pytest.mark.parametrize("shape", [*LATENCIES, pytest.param("real", marks=pytest.mark.public_data)])
def test_tight_tails_in_no_more_bytes_than_kll(request, shape, size, parts, parts_in_window, trials):
    real = edit_sizes(request.getfixturevalue("shared_data")) if shape == "real" else None
    errors, sizes = [], []
    for seed in range(trials):
        values = real if shape == "real" else LATENCIES[shape](np.random.default_rng(seed), size)
        sketches = [merged(cls, values, parts, parts_in_window, seed) for cls in (ss.Paired, ss.Histogram, ss.KLL)]
        truth = exact_quantiles(np.sort(values), QS)
        for sketch in sketches[:2]:
            estimates, lower, upper = np.array(sketch.quantiles_with_bounds(QS)).T
            assert all((lower <= truth) & (truth <= upper) & (upper - lower <= 0.02 * truth))
            errors.append(abs(estimates / truth - 1))
        sizes.append([len(sketch.to_bytes()) for sketch in sketches])
    for mean in (np.mean(errors[::2], axis=0), np.mean(errors[1::2], axis=0)):
        assert mean[P99] <= 0.001 and mean[P99_9] <= 0.003
    paired, histogram, kll = np.transpose(sizes)
    assert paired.mean() <= kll.mean() and histogram.max() <= 1400


CROWD = 100_000  # so many that the outliers alone fill the buckets
AWKWARD = {
    "crowded": crowded,
    "negative": lambda chance, size: -crowded(chance, size),
    "both signs": lambda chance, size: chance.normal(0, 50, size),
    "mostly zeros": lambda chance, size: np.where(chance.random(size) < 0.7, 0, chance.normal(0, 50, size)),
    "ties": lambda chance, size: np.where(chance.random(size) < 0.5, 100, crowded(chance, size)),
    "1e9 ± 100": lambda chance, size: 1e9 + chance.uniform(-100, 100, size),
    "1e9 ± 100 and a zero": lambda chance, size: np.append(1e9 + chance.uniform(-100, 100, size), 0),
    "sorted": lambda chance, size: np.sort(crowded(chance, size)),
}


@pytest.mark.parametrize("trials", [4, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("parts", [1, 8, 300])
@pytest.mark.parametrize("shape", AWKWARD)
def test_paired_keeps_its_stated_rank_error_and_its_bounds(shape, parts, trials):
    qs = [0.001, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 0.999]
    failures = np.zeros(len(qs))
    for seed in range(trials):
        values = AWKWARD[shape](np.random.default_rng(seed), CROWD)
        sketch, ordered = merged(ss.Paired, values, parts, 4, seed), np.sort(values)
        truth, stated = exact_quantiles(ordered, qs), sketch.rank_error()
        assert 0 < stated <= 0.01 * 1.000001
        estimates, lower, upper = np.array(sketch.quantiles_with_bounds(qs)).T
        assert all(abs(estimates - truth) <= sketch.relative_error() * abs(truth))
        ranks = np.array([sketch.rank(value) for value in truth])
        wrong_rank = abs(ranks - np.searchsorted(ordered, truth, "right") / len(values)) > stated
        failures += wrong_rank | (truth < lower) | (upper < truth) | (rank_errors(ordered, qs, estimates) > stated)
    assert within_chance(failures.max(), trials, 0.01)


def test_a_histogram_alone_cannot_tell_crowded_values_apart():
    values = crowded(np.random.default_rng(1), CROWD)
    estimates = merged(ss.Histogram, values, 8, 4, 1).quantiles(QS)
    assert rank_errors(np.sort(values), QS, estimates).max() > 0.05


@pytest.mark.parametrize("cls", [ss.Paired, ss.Histogram])
def test_values_close_together_far_from_zero_get_narrow_bounds(cls):
    values = 1e9 + np.random.default_rng(1).uniform(-100, 100, 40_000)
    _, lower, upper = np.array(merged(cls, values, 8, 4, 1).quantiles_with_bounds(QS)).T
    truth = exact_quantiles(np.sort(values), QS)
    assert all((lower <= truth) & (truth <= upper) & (upper - lower <= 0.25))
