"""A distribution over time: how many of each point's values lie in each of the same bins."""

from collections.abc import Sequence
from typing import Any

from ksketch.dashboard.points import Json

_BINS = 32
_WIDE = 50
"""Values that span more than this factor get logarithmic bins."""
_LOW_QUANTILES = (0, 0.001, 0.01, 0.1, 0.5, 0.9)


def heat_map(total: Any, sketches: Sequence[Any]) -> Json:
    """The bins reach the largest value, since a few slow events are what one looks for. Zeros go in the lowest."""
    low, high = total.min(), total.max()
    positive = next((value for value in total.quantiles(_LOW_QUANTILES) if value > 0), high)
    shares = [index / _BINS for index in range(_BINS + 1)]
    if logarithmic := low >= 0 and high > _WIDE * positive:
        edges = sorted(positive ** (1 - share) * high**share for share in shares)
    else:
        edges = sorted(low * (1 - share) + high * share for share in shares)
    counts = [[_rounded(count) for count in each.histogram(edges[1:-1])] if each.count else [] for each in sketches]
    return {"logarithmic": logarithmic, "edges": edges, "counts": counts}


def _rounded(count: float) -> float:
    """Weights can be far below 1."""
    return round(count) if count >= 100 else float(f"{count:.3g}")
