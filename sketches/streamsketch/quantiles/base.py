# cython: boundscheck=False, wraparound=False, cdivision=True
"""The queries that every mergeable quantile sketch answers, from its values and their weights."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import INFINITY, fabs, floor, isfinite, isnan
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.native import (
    Doubles,
    Keys,
    bit,
    count_below,
    from_key,
    possible_weight,
    require,
    resized,
    to_key,
    usable_weight,
)

if TYPE_CHECKING:
    from cython.cimports.streamsketch.quantiles.base import ROUNDED_WEIGHTS, UNWEIGHTED, WHOLE_WEIGHTS

    from streamsketch.core.sketch import NumberSketch

# A fractional weight is rounded to 24 bits. Sums of such weights are exact, so the order of merges does not show,
# and they are stored in few bytes. Each moves by a share of at most 2**-24, so a rank q moves by at most
# 2**-23 * min(q, 1 - q). The bounds allow twice that.
_DROPPED_WEIGHT_BITS = cython.declare(cython.int, 53 - 24)
_RANK_ROUNDING = cython.declare(cython.double, 2.0**-22)


@cython.final
@cython.cclass
class Distribution:
    """Sorted keys with weights, built for one query. Once `accumulated`, the weights are running totals."""

    if TYPE_CHECKING:
        keys: Keys
        weights: Doubles
        size: int
        total: float
        second: Distribution  # for a sketch that has two views of its values

    def __dealloc__(self) -> None:
        PyMem_Free(self.keys)

    @cython.cfunc
    @cython.exceptval(check=False)
    def add_run(self, keys: Keys, size: cython.Py_ssize_t, weight: cython.double) -> cython.void:
        """Merges in sorted keys that all have one weight."""
        held_keys: Keys = self.keys
        weights: Doubles = self.weights
        held: cython.Py_ssize_t = self.size
        choices = cython.declare(cython.double[2])  # indexing takes the place of a branch
        choices[0] = weight
        self.size += size
        while size:
            ours: uint64_t = held_keys[held - 1] if held else 0
            step: cython.Py_ssize_t = keys[size - 1] < ours
            choices[1] = weights[held - 1]
            held_keys[held + size - 1] = max(ours, keys[size - 1])
            weights[held + size - 1] = choices[step]
            held -= step
            size -= 1 - step

    @cython.cfunc
    @cython.exceptval(check=False)
    def append(self, key: uint64_t, weight: cython.double) -> cython.void:
        self.keys[self.size] = key
        self.weights[self.size] = weight
        self.size += 1

    @cython.cfunc
    def accumulated(self) -> Distribution:
        total: cython.double = 0
        position: cython.Py_ssize_t
        for position in range(self.size):
            total += self.weights[position]
            self.weights[position] = total
        self.total = total
        return self

    @cython.cfunc
    @cython.exceptval(check=False)
    def position_at(self, q: cython.double) -> cython.Py_ssize_t:
        """Of the first key at which the running total reaches a share q of the whole."""
        # 0.07 * 100 is a little over 7 in doubles, and must still mean the 7th value.
        wanted: cython.double = q * self.total * (1 - 4e-16)
        low: cython.Py_ssize_t = 0
        high: cython.Py_ssize_t = self.size - 1
        while low < high:
            middle: cython.Py_ssize_t = (low + high) >> 1
            if self.weights[middle] < wanted:
                low = middle + 1
            else:
                high = middle
        return low


@cython.cfunc
def new_distribution(room: cython.Py_ssize_t) -> Distribution:
    distribution: Distribution = Distribution.__new__(Distribution)
    distribution.keys = cython.cast(Keys, resized(cython.NULL, 16 * room + 8))
    below_the_first: Doubles = cython.cast(Doubles, distribution.keys + room)
    below_the_first[0] = 0
    distribution.weights = below_the_first + 1
    return distribution


@cython.cclass
class QuantileSketch(NumberSketch):
    """The q-quantile is the smallest value with at least a share q of the total weight at or below it.

    An empty sketch answers None. The minimum and the maximum, which are quantiles 0 and 1, are exact.
    """

    if TYPE_CHECKING:
        epsilon: float
        least: float
        most: float
        weighting: int

    @cython.cfunc
    def distribution(self) -> Distribution:
        raise NotImplementedError

    @cython.cfunc
    @cython.exceptval(check=False)
    def rank_slack(self) -> cython.double:
        return 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def rounding_slack(self, q: cython.double) -> cython.double:
        """How far the rounding of weights can have moved the rank q."""
        return _RANK_ROUNDING * min(q, 1 - q) if self.weighting == ROUNDED_WEIGHTS else 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def accept_weight(self, weight: cython.double) -> cython.double:
        """Notes that the sketch is weighted, and returns the weight to count."""
        usable: cython.double = usable_weight(weight)
        if floor(usable) == weight:
            self.weighting = max(self.weighting, WHOLE_WEIGHTS)
            return weight
        self.weighting = ROUNDED_WEIGHTS
        return from_key((to_key(usable) + bit(_DROPPED_WEIGHT_BITS - 1)) & ~(bit(_DROPPED_WEIGHT_BITS) - 1))

    @cython.cfunc
    @cython.exceptval(check=False)
    def value_at(self, distribution: Distribution, q: cython.double) -> cython.double:
        if q <= 0 or q >= 1:
            return self.least if q <= 0 else self.most
        return from_key(distribution.keys[distribution.position_at(q)])

    @cython.cfunc
    @cython.exceptval(check=False)
    def weight_below(self, distribution: Distribution, value: cython.double, inclusive: cython.bint) -> cython.double:
        return distribution.weights[count_below(distribution.keys, distribution.size, to_key(value) + inclusive) - 1]

    @cython.cfunc
    def bounded(self, distribution: Distribution, q: cython.double) -> tuple[Any, ...]:
        slack: cython.double = self.rank_slack() + self.rounding_slack(q) if 0 < q < 1 else 0.0
        return (
            self.value_at(distribution, q),
            self.value_at(distribution, q - slack),
            self.value_at(distribution, q + slack),
        )

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def restore_range(self, least: cython.double, most: cython.double) -> cython.int:
        self.least, self.most = least, most
        return require(isfinite(least) and isfinite(most) and least <= most, "the range is impossible")

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def restore_weighting(self, weighting: cython.int, total: cython.double) -> cython.int:
        """Checks the `total` of the stored weights against the count."""
        require(UNWEIGHTED <= weighting <= ROUNDED_WEIGHTS, "the weights are of no known kind")
        self.weighting = weighting
        if weighting:
            return require(self.count > 0 and possible_weight(total, self.count), "the total weight is impossible")
        # Doubles count exactly only up to 2**53.
        return require(fabs(total - self.count) <= 1e-13 * self.count, "the weights do not add up to the count")

    @property
    def total_weight(self) -> float:
        """The sum of the weights, to seven digits where they are fractional. Without weights it is the count."""
        return float(self.distribution().total if self.weighting else self.count)

    def min(self) -> float | None:
        """The least value, exactly."""
        return self.least if self.count else None

    def max(self) -> float | None:
        """The greatest value, exactly."""
        return self.most if self.count else None

    def quantile(self, q: float) -> float | None:
        """The estimate of quantile `q`, which is from 0 to 1. Its error is the one that the class states."""
        return self.quantiles((q,))[0]

    def quantiles(self, qs: Iterable[float]) -> list[float | None]:
        """The `quantile` of each of `qs`, for little more than the cost of one."""
        return [answer[0] for answer in self.quantiles_with_bounds(qs)]

    def quantiles_with_bounds(self, qs: Iterable[float]) -> list[tuple[Any, ...]]:
        """(value, lower, upper) for each of `qs`: the true quantile lies within, at the sketch's confidence."""
        distribution: Distribution = self.distribution()
        answers = []
        q: cython.double
        for q in qs:
            require(0 <= q <= 1, "a quantile must be from 0 to 1")
            answers.append(self.bounded(distribution, q) if distribution.size else (None, None, None))
        return answers

    def rank(self, value: float, *, inclusive: bool = True) -> float | None:
        """The share of values at or below `value`; strictly below it if not `inclusive`.

        It is within `rank_error()`, where the class has that. Otherwise only the values in one bucket are in doubt.
        """
        require(not isnan(value), "NaN has no rank")
        distribution: Distribution = self.distribution()
        return self.weight_below(distribution, value, inclusive) / distribution.total if self.count else None

    def share_between(self, low: float, high: float) -> float | None:
        """The share of values from `low` to `high`, both included. Its error is that of two ranks."""
        require(low <= high, "low must not be above high")
        distribution: Distribution = self.distribution()
        up_to_high: cython.double = self.weight_below(distribution, high, True)
        return (up_to_high - self.weight_below(distribution, low, False)) / distribution.total if self.count else None

    def histogram(self, edges: Iterable[float]) -> list[float]:
        """The weight of the values up to the first of `edges`, above each edge up to the next, and above the last.

        Each has the error of two ranks.
        """
        distribution: Distribution = self.distribution()
        scale: cython.double = 1.0 if self.weighting else self.count / max(distribution.total, 1.0)
        counts = []
        counted: cython.double = 0
        previous: cython.double = -INFINITY
        edge: cython.double
        for edge in edges:
            require(edge >= previous, "edges must be numbers in ascending order")
            below: cython.double = self.weight_below(distribution, edge, True)
            counts.append((below - counted) * scale)
            counted, previous = below, edge
        counts.append((distribution.total - counted) * scale)
        return counts
