"""Exact quantiles of a stream that can be read twice, in O(n**0.75) memory (after Floyd and Rivest, 1975).

Pass one draws about sqrt(n) * ln(n) items, and takes from them a band that almost surely holds each quantile.
Pass two counts what lies outside the bands or on their ends, and keeps what lies inside.
"""

import math
import random
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from streamsketch.core import parameters
from streamsketch.results import Selection
from streamsketch.sampling.reservoir import Reservoir

_SMALLEST_SAMPLE = 1024
_MOST_ATTEMPTS = 20
_MISSED = object()


@dataclass(slots=True)
class _Band:
    low: Any
    high: Any
    below: int = 0  # and above the band before
    at_low: int = 0
    inside: list[Any] = field(default_factory=list)
    at_high: int = 0


def exact_quantiles(
    source: Callable[[], Iterable[Any]] | Iterable[Any],
    qs: Iterable[float],
    *,
    at_most: int | None = None,
    seed: int | None = None,
) -> Selection:
    """For each q in `qs`, the smallest value with at least q * n values at or below it. None if there are no values.

    `source` is a collection, or a function that starts a new reading of the same values, in any order. They need only
    be comparable by `<`. `at_most` is an upper bound on their number, needed if `source` has no length: a wrong one
    costs memory, never the answer. A small source is read once. Rarely a band misses, and both passes are repeated.
    `seed` makes the number of passes repeatable.

    >>> exact_quantiles(lambda: range(1, 100_001), [0.5, 0.999], at_most=250_000).values
    [50000, 99900]
    """
    shares = list(qs)
    if not all(0 <= q <= 1 for q in shares):
        raise ValueError("a quantile must be from 0 to 1")
    if isinstance(source, Iterator):
        raise TypeError("an iterator can be read only once: pass a function that makes a new one")
    if at_most is None:
        if not isinstance(source, Sized):
            raise TypeError("the source has no length: give at_most, an upper bound on the number of values")
        at_most = len(source)
    read = source if callable(source) else source.__iter__
    size = min(max(_SMALLEST_SAMPLE, round(math.sqrt(at_most) * math.log(at_most + 1))), parameters.MAX_SIZE)
    dice = random.Random(seed)
    values: list[Any] = [_MISSED] * len(shares)
    most_kept = 0
    for attempt in range(_MOST_ATTEMPTS):
        reservoir = Reservoir(size, seed=dice.getrandbits(64))
        reservoir.update_many(iter(read()))
        sample, count = reservoir.items(), reservoir.count
        for value in sample:
            _refuse_nan(value)
        ranks = [max(0, math.ceil(Fraction(str(q)) * count) - 1) for q in shares]
        if count <= size or not shares:
            values = [_select(sample, rank, dice) if count else None for rank in ranks]
            return Selection(values, count, 2 * attempt + 1, len(sample))
        wanted = sorted({rank for rank, value in zip(ranks, values, strict=True) if value is _MISSED})
        found, kept = _second_pass(read(), count, sample, wanted, dice)
        values = [found.get(rank, value) for rank, value in zip(ranks, values, strict=True)]
        most_kept = max(most_kept, kept, size)
        if not any(value is _MISSED for value in values):
            return Selection(values, count, 2 * attempt + 2, most_kept)
    raise ValueError("the source gave other values each time it was read, or they have no consistent order")


def _spans(ranks: list[int], count: int, size: int) -> list[tuple[int, int]]:
    """The positions in the sorted sample that bracket the ranks, joined where they overlap. They may pass its ends."""
    deviations = math.sqrt(math.log(count))
    spans: list[tuple[int, int]] = []
    for rank in ranks:
        share = (rank + 0.5) / count
        # Bernstein's second term matters near the ends, where the binomial is skewed.
        reach = deviations * math.sqrt(size * share * (1 - share)) + deviations**2 / 3 + 1
        first, last = math.floor(share * size - reach), math.ceil(share * size + reach)
        while spans and first <= spans[-1][1]:
            earlier = spans.pop()
            first, last = min(first, earlier[0]), max(last, earlier[1])
        spans.append((first, last))
    return spans


def _second_pass(
    values: Iterable[Any], count: int, sample: list[Any], ranks: list[int], dice: random.Random
) -> tuple[dict[int, Any], int]:
    """The values of those ranks that the bands caught, and how many values were kept."""
    size = len(sample)
    spans = _spans(ranks, count, size)
    bands = [_Band(*(_select(sample, min(max(end, 0), size - 1), dice) for end in span)) for span in spans]
    highs = [band.high for band in bands]
    # A band that passes an end of the sample also keeps the few values beyond that end.
    keep_least, keep_most = spans[0][0] < 0, spans[-1][1] >= size
    least, most, above = [], [], 0
    # Asking first the question that settles most values makes n * (1 + min(q, 1 - q)) comparisons for one quantile.
    first, low_first = bands[0], 2 * spans[0][0] > size
    for value in values:
        if low_first and value < first.low:
            first.below += 1
        elif (position := bisect_left(highs, value)) == len(highs):
            above += 1
            if keep_most:
                most.append(value)
        elif value < (band := bands[position]).low:
            band.below += 1
            if keep_least and not position:
                least.append(value)
        elif not band.low < value:
            _refuse_nan(value)
            band.at_low += 1
        elif value < band.high:
            band.inside.append(value)
        else:
            band.at_high += 1

    # Each stretch of the sorted stream: its length, and its values, of which one stands for all that are equal.
    stretches: list[tuple[int, list[Any]]] = []
    for band in bands:
        stretches += [(band.below, least if band is first else []), (band.at_low, [band.low])]
        stretches += [(len(band.inside), band.inside), (band.at_high, [band.high])]
    stretches.append((above, most))
    found, start = {}, 0
    for length, held in stretches:
        for rank in ranks:
            if held and start <= rank < start + length:
                found[rank] = _select(held, min(rank - start, len(held) - 1), dice)
        start += length
    if start != count:
        raise ValueError(f"the source changed between passes: it gave {count} values, then {start}")
    return found, len(least) + len(most) + sum(len(band.inside) for band in bands)


def _select(values: list[Any], rank: int, dice: random.Random) -> Any:
    """sorted(values)[rank] in about two comparisons a value: each pivot is aimed just past the rank."""
    while len(values) > 64:
        few = sorted(dice.sample(values, math.isqrt(len(values))))
        share = rank / len(values)
        margin = math.sqrt(len(few) * share * (1 - share)) + 1
        pivot = few[int(share * len(few) + (margin if share < 0.5 else -margin))]
        lower: list[Any] = []
        rest: list[Any] = []
        for value in values:
            (lower if value < pivot else rest).append(value)
        if rank < len(lower):
            values = lower
            continue
        higher = rest if lower else [value for value in rest if pivot < value]
        rank -= len(values) - len(higher)
        if rank < 0:
            return pivot
        values = higher
    return sorted(values)[rank]


def _refuse_nan(value: Any) -> None:
    if isinstance(value, float) and math.isnan(value):
        raise ValueError("NaN has no rank: leave it out of the source")
