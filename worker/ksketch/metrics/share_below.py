"""The share of a quantile sketch's values that lie below a number, with bounds."""

from collections.abc import Callable
from typing import Any

_PROBES = 16
_RANKS_IF_WEIGHTED = 2**24


def share_below(sketch: Any, value: float, weighted: bool) -> tuple[float | None, float | None, float | None]:
    """The estimate and its bounds.

    A value surely lies below if its upper bound does, and may if its lower bound does. So these bounds hold whenever
    those of the sketch's quantiles do, whatever its method.
    """
    if not sketch.count:
        return None, None, None
    if not sketch.min() < value <= sketch.max():
        share = float(value > sketch.max())
        return share, share, share
    ranks = _RANKS_IF_WEIGHTED if weighted else sketch.count

    def count_below(side: int) -> int:
        def are_below(places: range) -> list[bool]:
            answers = sketch.quantiles_with_bounds([(place + 0.5) / ranks for place in places])
            return [answer[side] < value for answer in answers]

        return _first_false(are_below, ranks)

    # A weighted share need not be a whole number of these ranks.
    lower, upper = max(0, count_below(2) - weighted) / ranks, min(ranks, count_below(1) + weighted) / ranks
    return min(max(sketch.rank(value, inclusive=False), lower), upper), lower, upper


def _first_false(test: Callable[[range], list[bool]], end: int) -> int:
    """A search that tries several places at once, since a sketch answers many for the cost of one."""
    start = 0
    while start < end:
        places = range(start, end, max(1, (end - start) // _PROBES))
        for place, holds in zip(places, test(places), strict=True):
            if not holds:
                end = place
                break
            start = place + 1
    return start
