# cython: boundscheck=False
"""Checks of the arguments that sketches share, and the sizes that follow from them."""

import math
import operator
from functools import lru_cache
from statistics import NormalDist
from typing import Any

from cython.cimports.streamsketch.core.native import MAX_COUNT as NATIVE_MAX_COUNT

MIN_EPSILON = 1e-6
MIN_DELTA = 1e-15
MAX_SIZE = 2**27
MAX_COUNT: int = NATIVE_MAX_COUNT
MIN_PRECISION = 4  # of HyperLogLog, as in DataSketches
MAX_PRECISION = 21
DATASKETCHES_SEED = 9001


def checked_epsilon(epsilon: float) -> float:
    if not MIN_EPSILON <= epsilon < 1:
        raise ValueError(f"epsilon must be at least {MIN_EPSILON} and below 1, not {epsilon!r}")
    return epsilon


def checked_delta(delta: float) -> float:
    if not MIN_DELTA <= delta < 1:
        raise ValueError(f"delta must be at least {MIN_DELTA} and below 1, not {delta!r}")
    return delta


def checked_size(size: Any, name: str = "size", least: int = 1, most: int = MAX_SIZE) -> int:
    whole = operator.index(size)
    if not least <= whole <= most:
        raise ValueError(f"{name} must be from {least} to {most}, not {size!r}")
    return whole


def seed_bits(seed: Any) -> int:
    return operator.index(seed) % 2**64


def hash_seed(seed: Any) -> int:
    return DATASKETCHES_SEED if seed is None else operator.index(seed) % 2**32


@lru_cache(maxsize=64)
def normal_deviations(delta: float) -> float:
    """A normal variable strays further than this many standard deviations with chance delta."""
    return -NormalDist().inv_cdf(checked_delta(delta) / 2)


def checked_weight(weight: float) -> float:
    if not 0 < weight < math.inf:
        raise ValueError(f"a weight must be finite and above 0, not {weight!r}")
    return weight


def poisson_limit(mean: float, delta: float) -> int:
    """The least k that a Poisson variable exceeds with chance at most delta, by Chernoff's bound."""
    beyond = math.floor(mean) + 1
    while beyond - mean - beyond * math.log(beyond / mean) > math.log(delta):
        beyond += 1
    return beyond - 1


def size_for(size: float, epsilon: float) -> int:
    if size > MAX_SIZE:
        raise ValueError(f"epsilon {epsilon} needs over {MAX_SIZE:,} values: raise it")
    return int(size)


@lru_cache(maxsize=64)
def copies_for_median(delta: float) -> int:
    """How many trailing-zeros estimates make a median that is off by over a factor of 3 with chance at most delta.

    Of n items, none has z trailing zeros or more with chance exp(-n / 2**z). So one estimate is too high with chance up
    to 1 - exp(-sqrt(2) / 3) = 0.376, and too low with chance up to exp(-3 / sqrt(2)) = 0.12. The textbook
    2 log2(2 / delta) is far too few, so this sums the binomial tails.
    """
    checked_delta(delta)
    copies = 1
    while _majority_chance(copies, 0.376) + _majority_chance(copies, 0.12) > delta:
        copies += 2
    return copies


def _majority_chance(trials: int, chance: float) -> float:
    wins = trials // 2 + 1
    ways = math.lgamma(trials + 1) - math.lgamma(wins + 1) - math.lgamma(trials - wins + 1)
    term, total = math.exp(ways + wins * math.log(chance) + (trials - wins) * math.log1p(-chance)), 0.0
    for more in range(wins, min(trials, wins + 100) + 1):
        total += term
        term *= (trials - more) / (more + 1) * chance / (1 - chance)
    return total
