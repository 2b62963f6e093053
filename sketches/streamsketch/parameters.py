"""Checks of the arguments that sketches share, and the sizes that follow from them."""

import math
import operator
from functools import lru_cache
from statistics import NormalDist
from typing import Any

MIN_EPSILON = 1e-6
MIN_DELTA = 1e-15
MAX_SIZE = 2**27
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
