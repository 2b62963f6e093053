"""Tests of a rise. Each gives a score in standard deviations, which is 0 if there is no rise beyond the margin."""

import math
from statistics import NormalDist


def score_needed(risk: float, tests: int) -> float:
    """Of so many tests where nothing changed, one reaches this with a chance of at most `risk` (Bonferroni)."""
    return -NormalDist().inv_cdf(risk / max(tests, 1))


def share_rise(low: float, low_size: float, high: float, high_size: float, margin: float) -> float:
    """Whether the odds of the share `high` are over `margin` times those of `low`: a likelihood-ratio test."""
    if high <= low or min(low_size, high_size) <= 0:
        return 0.0
    # The margin goes on the side where it makes the counts less certain, so a share near 1 is like one near 0.
    if low + high <= 1:
        high = high / (high + margin * (1 - high))
    else:
        low = margin * low / (margin * low + 1 - low)
    # Half an event each way, since counts are whole.
    low, high = low + 0.5 / low_size, high - 0.5 / high_size
    if high <= low:
        return 0.0
    pooled = (low * low_size + high * high_size) / (low_size + high_size)
    return math.sqrt(2 * (low_size * _divergence(low, pooled) + high_size * _divergence(high, pooled)))


def count_rise(low: float, high: float, ratio: float) -> float:
    """Whether the count `high` is over `ratio` times `low`, if both count events that come independently."""
    total, expected = low + high, ratio / (1 + ratio)
    if total <= 0 or (seen := (high - 0.5) / total) <= expected:
        return 0.0
    return math.sqrt(2 * total * _divergence(seen, expected))


def chance_of_at_least(hits: int, draws: int, share: float) -> float:
    """Chernoff's bound on the binomial tail, which is exact when every draw is a hit."""
    if hits <= share * draws:
        return 1.0
    return math.exp(-draws * _divergence(hits / draws, share))


def _divergence(seen: float, expected: float) -> float:
    """Kullback and Leibler's, between two coins."""
    expected = min(max(expected, 1e-300), 1 - 1e-16)
    pairs = ((seen, expected), (1 - seen, 1 - expected))
    return max(0.0, sum(one * math.log(one / other) for one, other in pairs if one > 0))
