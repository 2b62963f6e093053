# cython: boundscheck=False, wraparound=False, cdivision=True
"""Compaction of values that each carry a weight (after Ivkin, Liberty, Lang, Karnin and Braverman, 2019).

Level h is the values that weigh from 2**h up to 2**(h + 1). Compacting it pairs neighbours. One of each pair is kept,
with a chance in proportion to its weight, and takes the weight of both. A rank is moved only by the one pair that
straddles it, by nothing on average, and within a range as wide as that pair is heavy. So Hoeffding's inequality holds
as it does without weights, with (heaviest pair / 2)**2 added to the variance.
"""

from typing import TYPE_CHECKING

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import log2, pow
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.stdlib import qsort
from cython.cimports.libc.string import memmove
from cython.cimports.streamsketch.core.coding import (
    coded_room,
    most_coded,
    put_values,
    put_weights,
    take_values,
    take_weights,
)
from cython.cimports.streamsketch.core.native import (
    Bytes,
    Keys,
    ReaderRef,
    blob_start,
    blob_until,
    load64,
    new_blob,
    put_varint,
    random_unit,
    require,
    resized,
    take_varint,
)
from cython.cimports.streamsketch.quantiles.base import Distribution, new_distribution

if TYPE_CHECKING:  # The compiler has these from weighted.pxd.
    from cython.cimports.streamsketch.quantiles.weighted import Entries, Entry, Policy


@cython.final
@cython.cclass
class WeightedValues:
    """The entries are in no order. A sweep sorts them, and compacts every level that is full."""

    if TYPE_CHECKING:
        entries: Entries
        used: int
        room: int
        used_after_sweep: int
        total: float

    def __dealloc__(self) -> None:
        PyMem_Free(self.entries)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add(self, key: uint64_t, weight: cython.double) -> cython.int:
        if self.used == self.room:
            room: cython.Py_ssize_t = self.used + self.used // 2 + 4
            self.entries = cython.cast(Entries, resized(self.entries, room * cython.sizeof(Entry)))
            self.room = room
        self.entries[self.used] = Entry(key, weight)
        self.used += 1
        self.total += weight
        return 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def compact(self, policy: Policy, variance: cython.double, random: Keys) -> cython.double:
        """Sweeps, if there are enough entries to pay for the sort. Returns the variance with what that added."""
        if self.used < max(3 * policy.width, 1.25 * self.used_after_sweep):
            return variance
        entries: Entries = self.entries
        qsort(entries, self.used, cython.sizeof(Entry), _lighter_first)
        allowed: cython.double = policy.budget * self.total * self.total
        kept: cython.Py_ssize_t = 0
        start: cython.Py_ssize_t = 0
        while start < self.used:
            end: cython.Py_ssize_t = start + 1
            while end < self.used and _level(entries + end) <= _level(entries + start):
                end += 1
            # The survivors move to the level's end, where they join the next one.
            survivors: cython.Py_ssize_t = 0
            if end - start >= _capacity(policy, self.total / entries[start].weight):
                qsort(entries + start, end - start, cython.sizeof(Entry), _smaller_first)
                cost: cython.double = _cost_of_pairing(entries + start, end - start)
                # Variance already over the budget came from a coarser sketch, and waiting cannot undo it.
                if variance + cost <= allowed or variance > allowed:
                    variance += cost
                    survivors = _pair_up(entries + start, end - start, random)
            staying: cython.Py_ssize_t = end - start - 2 * survivors
            memmove(entries + kept, entries + start, staying * cython.sizeof(Entry))
            kept += staying
            start = end - survivors
        self.used = self.used_after_sweep = kept
        return variance

    @cython.cfunc
    def distribution(self) -> Distribution:
        """With the weights not yet accumulated."""
        distribution: Distribution = new_distribution(self.used)
        qsort(self.entries, self.used, cython.sizeof(Entry), _smaller_first)
        at: cython.Py_ssize_t
        for at in range(self.used):
            distribution.append(self.entries[at].key, self.entries[at].weight)
        return distribution

    @cython.cfunc
    def to_blob(self) -> bytes:
        columns: Distribution = self.distribution()
        blob: bytes = new_blob(2 * coded_room(self.used))
        out: Bytes = put_values(put_varint(blob_start(blob), self.used), columns.keys, self.used, False)
        return bytes(blob_until(blob, put_weights(out, columns.weights, self.used)))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def take(self, reader: ReaderRef) -> cython.int:
        """Reads what `to_blob` wrote. The entries are then in the order of their keys."""
        size: uint64_t = take_varint(reader)
        require(0 < size <= most_coded(reader.end - reader.at), "the values are cut short")
        columns: Distribution = new_distribution(size)
        take_values(reader, columns.keys, size, False)
        take_weights(reader, columns.weights, size)
        at: uint64_t
        for at in range(size):
            self.add(columns.keys[at], columns.weights[at])
        return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _level(entry: Entries) -> uint64_t:
    """The exponent of its weight."""
    return load64(cython.address(entry.weight)) >> 52


@cython.cfunc
@cython.exceptval(check=False)
def _capacity(policy: Policy, values_in_total: cython.double) -> cython.double:
    """Of a level whose values are so light that it takes `values_in_total` of them to make up the total weight."""
    depth: cython.double = max(0.0, log2(values_in_total / policy.width))
    # Found by trial: at twice the width, a full level seldom has to wait for the budget.
    return max(2.0, 2 * policy.width * pow(policy.taper, depth))


@cython.cfunc
@cython.exceptval(check=False)
def _cost_of_pairing(entries: Entries, size: cython.Py_ssize_t) -> cython.double:
    heaviest: cython.double = 0
    at: cython.Py_ssize_t
    for at in range(size - 1, 0, -2):
        heaviest = max(heaviest, entries[at - 1].weight + entries[at].weight)
    return heaviest * heaviest / 4


@cython.cfunc
@cython.exceptval(check=False)
def _pair_up(entries: Entries, size: cython.Py_ssize_t, random: Keys) -> cython.Py_ssize_t:
    """Leaves the survivors at the end, and returns their number. An odd one out, the smallest, stays first."""
    pair: cython.Py_ssize_t
    for pair in range(size // 2):
        lower: Entry = entries[size - 2 - 2 * pair]
        upper: Entry = entries[size - 1 - 2 * pair]
        weight: cython.double = lower.weight + upper.weight
        key: uint64_t = lower.key if random_unit(random) * weight <= lower.weight else upper.key
        entries[size - 1 - pair] = Entry(key, weight)
    return size // 2


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _smaller_first(first: cython.p_const_void, second: cython.p_const_void) -> cython.int:
    a: Entries = cython.cast(Entries, first)
    b: Entries = cython.cast(Entries, second)
    if a.key != b.key:
        return -1 if a.key < b.key else 1
    return (a.weight > b.weight) - (a.weight < b.weight)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _lighter_first(first: cython.p_const_void, second: cython.p_const_void) -> cython.int:
    a: Entries = cython.cast(Entries, first)
    b: Entries = cython.cast(Entries, second)
    if a.weight != b.weight:
        return -1 if a.weight < b.weight else 1
    return _smaller_first(first, second)
