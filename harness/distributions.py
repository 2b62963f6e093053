"""Values to try quantile sketches on, and their exact answers."""

import gzip
import json
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]


def log_normal(chance: np.random.Generator, size: int) -> Values:
    return chance.lognormal(3, 1, size)


def pareto(chance: np.random.Generator, size: int) -> Values:
    return 10 * (1 + chance.pareto(1.5, size))


def two_modes(chance: np.random.Generator, size: int) -> Values:
    """Cache hits near 7, and one miss in five near 400."""
    return np.where(chance.random(size) < 0.8, chance.lognormal(2, 0.3, size), chance.lognormal(6, 0.5, size))


def crowded(chance: np.random.Generator, size: int) -> Values:
    """98% are 100 ± 0.1, and the rest span twelve factors of ten."""
    return np.where(chance.random(size) < 0.98, chance.uniform(99.9, 100.1, size), 10 ** chance.uniform(-4, 8, size))


LATENCIES: dict[str, Callable[[np.random.Generator, int], Values]] = {
    "log-normal": log_normal,
    "Pareto": pareto,
    "two modes": two_modes,
}


def edit_sizes(public_data: Path) -> Values:
    """The bytes added or removed by each of a day's 39,244 Wikipedia edits, from Apache Druid's quickstart sample."""
    with gzip.open(public_data / "wikipedia-edits.jsonl.gz") as lines:
        return np.array([json.loads(line)["delta"] for line in lines], float)


def exact_quantiles(ordered: Values, qs: Sequence[float]) -> Values:
    return ordered[[max(0, math.ceil(Fraction(str(q)) * len(ordered)) - 1) for q in qs]]


def rank_errors(ordered: Values, qs: Sequence[float], estimates: Values) -> Values:
    """How far each q is from the ranks that its estimate spans."""
    below = np.searchsorted(ordered, estimates, "left") / len(ordered)
    through = np.searchsorted(ordered, estimates, "right") / len(ordered)
    errors: Values = np.maximum(0, np.maximum(below - qs, qs - through))
    return errors
