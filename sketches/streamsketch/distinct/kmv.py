# cython: boundscheck=False, wraparound=False, cdivision=True
"""Distinct counts from the k smallest hashes (Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan, 2002).

An item's hash is the first half of MurmurHash3 x64 128 with the seed (see `hash_item`).

Stored fields, version 1: count, size, seed, delta, hashes: their number as a varint, then `keys.put_ascending`.
"""

from typing import TYPE_CHECKING

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, ldexp, sqrt
from cython.cimports.libc.stdint import UINT32_MAX, uint32_t, uint64_t
from cython.cimports.libc.string import memmove
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.item import ItemRef, hash_item
from cython.cimports.streamsketch.core.keys import put_ascending, take_ascending
from cython.cimports.streamsketch.core.native import (
    MAX_VARINT,
    Bytes,
    Keys,
    Reader,
    count_below,
    put_varint,
    require,
    resized,
    take_varint,
)

from streamsketch.core import envelope, parameters
from streamsketch.errors import IncompatibleSketchError

if TYPE_CHECKING:
    from streamsketch.core.sketch import ItemSketch, Sketch
else:
    from cython.cimports.streamsketch.core.sketch import ItemSketch, Sketch

_SMALLEST_SIZE = 16


@cython.cclass
class KMV(ItemSketch):
    """KMV(epsilon=0.05, delta=0.01, *, size=None, seed=None)\n--\n
    Exact below `size` items, then with a standard error of 1 / sqrt(size). It also estimates intersections.

    `seed` picks the hash, and sketches merge only if theirs is the same. A merge of two sizes has the smaller.
    Unless `size` is given, it is set so that the estimate is within a relative `epsilon` with chance 1 - `delta`.

    Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan, "Counting distinct elements in a data stream", 2002, with the
    estimators of Beyer and others, "On synopses for distinct-value estimation under multiset operations", 2007.

    >>> monday, tuesday = KMV(), KMV()
    >>> monday.update_many(range(0, 300))
    >>> tuesday.update_many(range(200, 500))
    >>> monday.estimate(), monday.intersection(tuesday)
    (300.0, 100.0)
    """

    merges_in_any_order = True

    size = cython.declare(cython.Py_ssize_t, visibility="readonly")
    seed = cython.declare(uint32_t, visibility="readonly")
    delta = cython.declare(cython.double, visibility="readonly")
    hashes: Keys  # ascending
    used: cython.Py_ssize_t
    room: cython.Py_ssize_t

    def __init__(
        self, epsilon: float = 0.05, delta: float = 0.01, *, size: int | None = None, seed: int | None = None
    ) -> None:
        self.start(None)
        self.delta, self.seed = parameters.checked_delta(delta), parameters.hash_seed(seed)
        if size is None:
            # The estimate is more often too high than too low, hence the 1 + epsilon.
            ratio = parameters.normal_deviations(delta) * (1 + epsilon) / parameters.checked_epsilon(epsilon)
            size = max(_SMALLEST_SIZE, parameters.size_for(ceil(ratio * ratio), epsilon))
        self.size = parameters.checked_size(size, least=_SMALLEST_SIZE)

    def __dealloc__(self) -> None:
        PyMem_Free(self.hashes)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: KMV = cython.cast(KMV, self.allocate())
        sketch.size, sketch.seed, sketch.delta = self.size, self.seed, self.delta
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 8 * self.room

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_item(self, item: ItemRef, weight: cython.double) -> cython.int:
        halves = cython.declare(uint64_t[2])
        hash_item(item, self.seed, halves)
        self.count += 1
        if self.used == self.size and halves[0] >= self.hashes[self.used - 1]:
            return 0
        at: cython.Py_ssize_t = count_below(self.hashes, self.used, halves[0])
        if at < self.used and self.hashes[at] == halves[0]:
            return 0
        if self.used == self.room < self.size:
            room: cython.Py_ssize_t = min(self.size, 2 * self.used + 4)
            self.hashes, self.room = cython.cast(Keys, resized(self.hashes, 8 * room)), room
        self.used = min(self.used + 1, self.size)
        memmove(self.hashes + at + 1, self.hashes + at, 8 * (self.used - 1 - at))
        self.hashes[at] = halves[0]
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: KMV = cython.cast(KMV, sketch)
        self._require_same_seed(other)
        self.size = min(self.size, other.size)
        room: cython.Py_ssize_t = min(self.size, self.used + other.used)
        merged: Keys = cython.cast(Keys, resized(cython.NULL, 8 * room))
        ours: cython.Py_ssize_t = 0
        theirs: cython.Py_ssize_t = 0
        used: cython.Py_ssize_t = 0
        while used < room and (ours < self.used or theirs < other.used):
            take_ours: cython.bint = theirs == other.used or (
                ours < self.used and self.hashes[ours] < other.hashes[theirs]
            )
            merged[used] = self.hashes[ours] if take_ours else other.hashes[theirs]
            ours += ours < self.used and self.hashes[ours] == merged[used]
            theirs += not take_ours
            used += 1
        PyMem_Free(self.hashes)
        self.hashes, self.used, self.room = merged, used, room
        return 0

    def _require_same_seed(self, other: "KMV") -> None:
        if other.seed != self.seed:
            raise IncompatibleSketchError(f"cannot combine: the seed is {self.seed} here and {other.seed} there")

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def covered(self) -> cython.double:
        """The share of all hashes within which every item is held."""
        return ldexp(self.hashes[self.used - 1] + 1.0, -64) if self.used == self.size else 1.0

    def estimate(self) -> float:
        """The number of distinct items. `estimate_with_bounds` says how far off it may be."""
        return float((self.used - (self.used == self.size)) / self.covered())

    def estimate_with_bounds(self) -> tuple[float, float, float]:
        """(estimate, lower, upper): the true number lies within, with chance 1 - delta."""
        estimate = self.estimate()
        if self.used < self.size:
            return estimate, estimate, estimate
        # The count times the k-th smallest hash has a gamma distribution.
        # Its quantiles are from Wilson and Hilferty, "The distribution of chi-square", 1931.
        centre: cython.double = 1 - 1 / (9.0 * self.size)
        spread: cython.double = parameters.normal_deviations(self.delta) / sqrt(9.0 * self.size)
        scale: cython.double = self.size / self.covered()
        lower: cython.double = max(self.size, scale * (centre - spread) * (centre - spread) * (centre - spread))
        upper: cython.double = scale * (centre + spread) * (centre + spread) * (centre + spread)
        return estimate, min(lower, estimate), max(upper, estimate)

    def intersection(self, other: "KMV") -> float:
        """How many items this and `other` both have. With m hashes in common, the standard error is 1 / sqrt(m)."""
        if other is None:
            raise TypeError("an intersection needs another KMV")
        self._require_same_seed(other)
        covered: cython.double = min(self.covered(), other.covered())
        shared: cython.Py_ssize_t = 0
        at: cython.Py_ssize_t
        for at in range(self.used - (self.used == self.size)):
            there: cython.Py_ssize_t = count_below(other.hashes, other.used, self.hashes[at])
            shared += there < other.used - (other.used == other.size) and other.hashes[there] == self.hashes[at]
        return float(shared / covered)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        fields.integer(self.size)
        fields.integer(self.seed)
        fields.number(self.delta)
        out: Bytes = fields.begin_binary(MAX_VARINT * (self.used + 1))
        fields.end_binary(put_ascending(put_varint(out, self.used), self.hashes, self.used))
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        self.size = fields.size(_SMALLEST_SIZE)
        self.seed = fields.integer(UINT32_MAX)
        self.delta = fields.delta()
        reader: Reader = fields.binary()
        used: uint64_t = take_varint(cython.address(reader))
        most: uint64_t = min(self.size, reader.end - reader.at)
        require(used <= min(most, self.count), "the number of hashes is impossible")
        self.hashes, self.room = cython.cast(Keys, resized(self.hashes, 8 * used)), used
        take_ascending(cython.address(reader), self.hashes, used)
        self.used = used
        at: cython.Py_ssize_t
        for at in range(1, self.used):
            require(self.hashes[at - 1] < self.hashes[at], "a hash appears twice")
        return require(reader.at == reader.end, "there are bytes left over")


envelope.register(KMV)
