"""How far event time has got, judged from recent timestamps so that strays do not move it."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low

RECENT = 7
"""How many of a partition's last timestamps are remembered from one commit to the next."""

FEWEST = 3
"""With fewer timestamps a stray cannot be outvoted."""

AHEAD = 60_000
"""A timestamp that is further ahead of the wall clock than this says nothing about event time."""

_STRAY_GAPS = 12


def newest_trusted(timestamps: Sequence[int], slack: int = 1000) -> int:
    """Walks up from the median, and stops at the first gap that is out of line with the others.

    On an orderly stream this is the newest timestamp. A jump is followed once most timestamps have made it.
    """
    ordered = sorted(timestamps)
    gaps = [later - earlier for earlier, later in pairwise(ordered)]
    widest = slack + (_STRAY_GAPS * median_low(gaps) if len(ordered) >= FEWEST else 0)
    position = len(gaps) // 2
    while position < len(gaps) and gaps[position] <= widest:
        position += 1
    return ordered[position]
