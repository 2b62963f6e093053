# cython: boundscheck=False, wraparound=False, cdivision=True
"""The queries that every mergeable quantile sketch answers, from its values and their weights."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import INFINITY, ceil, isfinite, isnan
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.native import Keys, count_below, from_key, require, resized, to_key

if TYPE_CHECKING:
    from streamsketch.core.sketch import NumberSketch


@cython.final
@cython.cclass
class Distribution:
    """Sorted values with weights, built for one query. Once `accumulated`, the weights are running totals."""

    if TYPE_CHECKING:
        keys: Keys
        weights: Keys
        size: int
        total: int

    def __dealloc__(self) -> None:
        PyMem_Free(self.keys)

    @cython.cfunc
    @cython.exceptval(check=False)
    def add_run(self, keys: Keys, size: cython.Py_ssize_t, weight: uint64_t) -> cython.void:
        """Merges in sorted keys that all have one weight."""
        held_keys: Keys = self.keys
        weights: Keys = self.weights
        held: cython.Py_ssize_t = self.size
        self.size += size
        while size:
            ours: uint64_t = held_keys[held - 1] if held else 0
            step: cython.Py_ssize_t = keys[size - 1] < ours
            held_keys[held + size - 1] = max(ours, keys[size - 1])
            weights[held + size - 1] = weight + step * (weights[held - 1] - weight)
            held -= step
            size -= 1 - step

    @cython.cfunc
    @cython.exceptval(check=False)
    def append(self, value: cython.double, weight: uint64_t) -> cython.void:
        self.keys[self.size] = to_key(value)
        self.weights[self.size] = weight
        self.size += 1

    @cython.cfunc
    def accumulated(self) -> Distribution:
        total: uint64_t = 0
        position: cython.Py_ssize_t
        for position in range(self.size):
            total += self.weights[position]
            self.weights[position] = total
        self.total = total
        return self

    @cython.cfunc
    @cython.exceptval(0, check=True)
    def weight_below(self, value: cython.double, inclusive: cython.bint) -> uint64_t:
        require(not isnan(value), "NaN has no rank")
        return self.weights[count_below(self.keys, self.size, to_key(value) + inclusive) - 1]

    @cython.cfunc
    @cython.exceptval(check=False)
    def value_at(self, q: cython.double) -> cython.double:
        # 0.07 * 100 is a little over 7 in doubles, and must still mean the 7th value.
        wanted: cython.double = q * self.total * (1 - 4e-16)
        position: cython.Py_ssize_t = count_below(self.weights, self.size - 1, cython.cast(uint64_t, ceil(wanted)))
        return from_key(self.keys[position])


@cython.cfunc
def new_distribution(room: cython.Py_ssize_t) -> Distribution:
    distribution: Distribution = Distribution.__new__(Distribution)
    distribution.keys = cython.cast(Keys, resized(cython.NULL, 16 * room + 8))
    distribution.weights = distribution.keys + room + 1
    distribution.weights[-1] = 0  # the weight below the first value
    return distribution


@cython.cclass
class QuantileSketch(NumberSketch):
    """The q-quantile is the smallest value with at least q * n values at or below it.

    An empty sketch answers None. The minimum and the maximum, which are quantiles 0 and 1, are exact.
    """

    if TYPE_CHECKING:
        epsilon: float
        least: float
        most: float

    @cython.cfunc
    def distribution(self) -> Distribution:
        raise NotImplementedError

    @cython.cfunc
    @cython.exceptval(check=False)
    def rank_slack(self) -> cython.double:
        return 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def value_at(self, distribution: Distribution, q: cython.double) -> cython.double:
        if q <= 0 or q >= 1:
            return self.least if q <= 0 else self.most
        return distribution.value_at(q)

    @cython.cfunc
    def bounded(self, distribution: Distribution, q: cython.double) -> tuple[Any, ...]:
        slack: cython.double = self.rank_slack() if 0 < q < 1 else 0.0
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

    def min(self) -> float | None:
        return self.least if self.count else None

    def max(self) -> float | None:
        return self.most if self.count else None

    def quantile(self, q: float) -> float | None:
        return self.quantiles((q,))[0]

    def quantiles(self, qs: Iterable[float]) -> list[float | None]:
        """Several quantiles for little more than the cost of one."""
        return [answer[0] for answer in self.quantiles_with_bounds(qs)]

    def quantiles_with_bounds(self, qs: Iterable[float]) -> list[tuple[Any, ...]]:
        """(value, lower, upper) for each q: the true quantile lies within, at the sketch's confidence."""
        distribution: Distribution = self.distribution()
        answers = []
        q: cython.double
        for q in qs:
            require(0 <= q <= 1, "a quantile must be from 0 to 1")
            answers.append(self.bounded(distribution, q) if distribution.size else (None, None, None))
        return answers

    def rank(self, value: float, *, inclusive: bool = True) -> float | None:
        """The share of values at or below `value`; strictly below it if not `inclusive`."""
        distribution: Distribution = self.distribution()
        below: cython.double = distribution.weight_below(value, inclusive)
        return below / distribution.total if self.count else None

    def share_between(self, low: float, high: float) -> float | None:
        """The share of values from `low` to `high`, both included. Its error is that of two ranks."""
        require(low <= high, "low must not be above high")
        distribution: Distribution = self.distribution()
        within: cython.double = distribution.weight_below(high, True) - distribution.weight_below(low, False)
        return within / distribution.total if self.count else None

    def histogram(self, edges: Iterable[float]) -> list[float]:
        """How many values fall up to the first edge, above each edge up to the next, and above the last."""
        distribution: Distribution = self.distribution()
        scale: cython.double = cython.cast(cython.double, self.count) / max(distribution.total, 1)
        counts = []
        counted: uint64_t = 0
        previous: cython.double = -INFINITY
        edge: cython.double
        for edge in edges:
            require(edge >= previous, "edges must be numbers in ascending order")
            below: uint64_t = distribution.weight_below(edge, True)
            counts.append((below - counted) * scale)
            counted, previous = below, edge
        counts.append((distribution.total - counted) * scale)
        return counts
