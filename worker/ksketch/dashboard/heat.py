"""A distribution over time: how many of each point's values lie in each of the same bins."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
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
    return {"logarithmic": logarithmic, "edges": edges, "counts": [_counts(each, edges) for each in sketches]}


def _counts(sketch: Any, edges: list[float]) -> list[float]:
    """Whole events, unless they are weighted. The running sum is rounded, so that a lone outlier is never lost."""
    counts: list[float] = sketch.histogram(edges[1:-1]) if sketch.count else []
    if not math.isclose(sum(counts), sketch.count):
        return [float(f"{count:.3g}") for count in counts]
    return [after - before for before, after in pairwise(map(round, accumulate(counts, initial=0.0)))]
