# cython: boundscheck=False, wraparound=False, cdivision=True
"""Distinct counts from the longest run of trailing zero bits (Alon, Matias and Szegedy, 1996).

The first half of an item's MurmurHash3 x64 128 (see `hash_item`) seeds SplitMix64, which gives each copy its hash.

Stored fields, version 1: count, delta, seed, and a byte for each copy: its most trailing zeros, up to 63.
"""

from typing import TYPE_CHECKING

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.stdint import UINT32_MAX, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.item import ItemRef, hash_item
from cython.cimports.streamsketch.core.native import (
    Bytes,
    Reader,
    bit,
    random_bits,
    require,
    trailing_zeros,
    zeroed,
)

from streamsketch.core import envelope, parameters
from streamsketch.errors import IncompatibleSketchError

if TYPE_CHECKING:
    from streamsketch.core.sketch import ItemSketch, Sketch
else:
    from cython.cimports.streamsketch.core.sketch import ItemSketch, Sketch


@cython.cclass
class TrailingZeros(ItemSketch):
    """TrailingZeros(delta=0.01, *, seed=None)\n--\n
    Within a factor of 3 with chance 1 - `delta`, in one byte for each of `copies` hashes.

    With z the most trailing zeros in any item's hash, a copy estimates 2**(z + 0.5). The answer is their median.
    `seed` picks the hashes, and sketches merge only if theirs is the same.

    Alon, Matias and Szegedy, "The space complexity of approximating the frequency moments", 1996.

    >>> users = TrailingZeros()
    >>> users.update_many(range(10_000))
    >>> users.copies, 3_333 < users.estimate() < 30_000
    (85, True)
    """

    merges_in_any_order = True

    copies = cython.declare(cython.Py_ssize_t, visibility="readonly")
    seed = cython.declare(uint32_t, visibility="readonly")
    delta = cython.declare(cython.double, visibility="readonly")
    zeros: Bytes

    def __init__(self, delta: float = 0.01, *, seed: int | None = None) -> None:
        self.start(None)
        self._configure(delta, parameters.hash_seed(seed), parameters.copies_for_median(delta))

    def __dealloc__(self) -> None:
        PyMem_Free(self.zeros)

    def _configure(self, delta: float, seed: int, copies: int) -> None:
        zeros: Bytes = cython.cast(Bytes, zeroed(copies))
        PyMem_Free(self.zeros)
        self.zeros, self.delta, self.seed, self.copies = zeros, delta, seed, copies

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: TrailingZeros = cython.cast(TrailingZeros, self.allocate())
        sketch._configure(self.delta, self.seed, self.copies)
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return self.copies

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_item(self, item: ItemRef, weight: cython.double) -> cython.int:
        halves = cython.declare(uint64_t[2])
        hash_item(item, self.seed, halves)
        copy: cython.Py_ssize_t
        for copy in range(self.copies):
            # The item's hash seeds a generator, whose outputs serve as the independent hashes.
            self.zeros[copy] = max(self.zeros[copy], trailing_zeros(random_bits(halves) | bit(63)))
        self.count += 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: TrailingZeros = cython.cast(TrailingZeros, sketch)
        if other.seed != self.seed:
            raise IncompatibleSketchError(f"cannot merge: the seed is {self.seed} here and {other.seed} there")
        if other.copies != self.copies:
            raise IncompatibleSketchError(f"cannot merge: there are {self.copies} copies here and {other.copies} there")
        copy: cython.Py_ssize_t
        for copy in range(self.copies):
            self.zeros[copy] = max(self.zeros[copy], other.zeros[copy])
        return 0

    def estimate(self) -> float:
        """The number of distinct items, within a factor of 3 with chance 1 - delta."""
        zeros: bytes = self.zeros[: self.copies]
        return float(2 ** (sorted(zeros)[self.copies // 2] + 0.5)) if self.count else 0.0

    def estimate_with_bounds(self) -> tuple[float, float, float]:
        """(estimate, lower, upper): the true number lies within, with chance 1 - delta."""
        estimate = self.estimate()
        return estimate, estimate / 3, estimate * 3

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        fields.number(self.delta)
        fields.integer(self.seed)
        fields.binary(self.zeros, self.copies)
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        delta: cython.double = fields.delta()
        seed: uint32_t = fields.integer(UINT32_MAX)
        reader: Reader = fields.binary()
        zeros: bytes = reader.at[: reader.end - reader.at]
        require(len(zeros) == parameters.copies_for_median(delta) and max(zeros) <= 63, "the copies are impossible")
        self._configure(delta, seed, len(zeros))
        memcpy(self.zeros, reader.at, len(zeros))
        return 0


envelope.register(TrailingZeros)
