# cython: boundscheck=False, wraparound=False, cdivision=True
"""Weights in a sorted array of buckets, which are joined in twos when there are too many.

A bucket has a sign and a distance from zero, and its key sorts as its values do. Joining halves each distance,
rounding up, so zero keeps a bucket to itself. The buckets are joined as few times as will do. That depends only on
which values came, so any order of updates and merges ends in the same buckets.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memmove
from cython.cimports.streamsketch.core.keys import workspace
from cython.cimports.streamsketch.core.native import Doubles, Keys, count_below, resized
from cython.cimports.streamsketch.quantiles.base import widen_range

if TYPE_CHECKING:
    from cython.cimports.streamsketch.quantiles.buckets import coarser

    from streamsketch.quantiles.base import QuantileSketch


@cython.cclass
class BucketSketch(QuantileSketch):
    """What Histogram and DDSketch share. They differ in which bucket a value belongs to."""

    if TYPE_CHECKING:  # buckets.pxd says what these are.
        size: int
        keys: Keys
        weights: Doubles
        used: int
        room: int
        shift: int

    def __dealloc__(self) -> None:
        PyMem_Free(self.keys)
        PyMem_Free(self.weights)

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 16 * self.room

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def set_room(self, room: cython.Py_ssize_t) -> cython.int:
        self.keys = cython.cast(Keys, resized(self.keys, 8 * room))
        self.weights = cython.cast(Doubles, resized(self.weights, 8 * room))
        self.room = room
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_to_bucket(self, key: uint64_t, weight: cython.double) -> cython.int:
        """The key is of the finest scale. The caller then calls `fit`."""
        key = coarser(key, self.shift)
        at: cython.Py_ssize_t = count_below(self.keys, self.used, key)
        if at == self.used or self.keys[at] != key:
            if self.used == self.room:
                self.set_room(min(self.used + self.used // 2 + 4, max(self.used, self.size) + 1))
            memmove(self.keys + at + 1, self.keys + at, 8 * (self.used - at))
            memmove(self.weights + at + 1, self.weights + at, 8 * (self.used - at))
            self.keys[at], self.weights[at] = key, 0
            self.used += 1
        self.weights[at] += weight
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_missing(self, keys: Keys, weights: Doubles, size: cython.Py_ssize_t) -> cython.int:
        """Adds buckets that are not here yet: distinct, sorted, and of this scale."""
        if self.used + size > self.room:
            self.set_room(self.used + size + min(self.used, self.size) // 16)
        held: cython.Py_ssize_t = self.used
        self.used += size
        while size:
            if held and self.keys[held - 1] > keys[size - 1]:
                held -= 1
                self.keys[held + size], self.weights[held + size] = self.keys[held], self.weights[held]
            else:
                size -= 1
                self.keys[held + size], self.weights[held + size] = keys[size], weights[size]
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_buckets(self, other: BucketSketch) -> cython.int:
        """All of a merge but the count. The caller then calls `fit`."""
        self.size = min(self.size, other.size)
        if other.count == 0:
            return 0
        if other.shift > self.shift:
            self.coarsen(other.shift - self.shift)
        missing_keys: Keys = workspace(2 * other.used)
        missing_weights: Doubles = cython.cast(Doubles, missing_keys + other.used)
        missing: cython.Py_ssize_t = 0
        # For a few buckets a search is quicker, and for many a walk through both arrays.
        searching: cython.bint = 4 * other.used < self.used
        at: cython.Py_ssize_t = 0
        position: cython.Py_ssize_t
        for position in range(other.used):
            key: uint64_t = coarser(other.keys[position], self.shift - other.shift)
            if searching:
                at = count_below(self.keys, self.used, key)
            while at < self.used and self.keys[at] < key:
                at += 1
            if at < self.used and self.keys[at] == key:
                self.weights[at] += other.weights[position]
            elif missing and missing_keys[missing - 1] == key:
                missing_weights[missing - 1] += other.weights[position]
            else:
                missing_keys[missing], missing_weights[missing] = key, other.weights[position]
                missing += 1
        self.weighting = max(self.weighting, other.weighting)
        widen_range(self, other.least, other.most)
        return self.add_missing(missing_keys, missing_weights, missing)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def fit(self) -> cython.int:
        """Joins the buckets as few times as leaves at most `size`."""
        if self.used <= self.size:
            return 0
        too_few: cython.int = 0
        enough: cython.int = 63 - self.shift
        while enough - too_few > 1:
            # Once the scale has been found, one more joining nearly always does.
            tried: cython.int = 1 if self.shift and not too_few else (too_few + enough) // 2
            if self.used_if_coarsened(tried) <= self.size:
                enough = tried
            else:
                too_few = tried
        self.coarsen(enough)
        return self.set_room(self.size) if self.room > self.size + self.size // 8 else 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def used_if_coarsened(self, by: cython.int) -> cython.Py_ssize_t:
        used: cython.Py_ssize_t = 1
        at: cython.Py_ssize_t
        for at in range(1, self.used):
            used += coarser(self.keys[at], by) != coarser(self.keys[at - 1], by)
        return used

    @cython.cfunc
    @cython.exceptval(check=False)
    def coarsen(self, by: cython.int) -> cython.void:
        used: cython.Py_ssize_t = 0
        at: cython.Py_ssize_t
        for at in range(self.used):
            key: uint64_t = coarser(self.keys[at], by)
            if used and self.keys[used - 1] == key:
                self.weights[used - 1] += self.weights[at]
            else:
                self.keys[used], self.weights[used] = key, self.weights[at]
                used += 1
        self.used = used
        self.shift += by
