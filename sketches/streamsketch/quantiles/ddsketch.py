# cython: boundscheck=False, wraparound=False, cdivision=True
"""Quantiles from counts in logarithmic buckets (Masson, Rim and Lee, 2019)."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, exp, fabs, log, log1p
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memmove
from cython.cimports.streamsketch.core.keys import put_ascending, take_ascending
from cython.cimports.streamsketch.core.native import (
    MAX_VARINT,
    Bytes,
    Keys,
    Reader,
    blob_start,
    blob_until,
    count_below,
    new_blob,
    put_varint,
    reader_of,
    require,
    resized,
    take_varint,
)
from cython.cimports.streamsketch.quantiles.base import new_distribution, widen_range

from streamsketch.core import envelope, parameters
from streamsketch.errors import IncompatibleSketchError

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch
    from streamsketch.quantiles.base import Distribution, QuantileSketch
else:
    from cython.cimports.streamsketch.core.sketch import Sketch
    from cython.cimports.streamsketch.quantiles.base import Distribution, QuantileSketch

# A bucket's key is _ZERO for 0, and _ZERO plus or minus (_ONE + its exponent) for other values. Keys sort as values do.
_ONE = cython.declare(int64_t, 1 << 30)
_ZERO = cython.declare(int64_t, 1 << 31)


@cython.cclass
class DDSketch(QuantileSketch):
    """Every quantile is within a relative `epsilon` of the true value, always. The one to choose for p99.9.

    Only buckets in use take memory: about 1.15 / epsilon for each factor of ten that the values span.

    >>> sketch = DDSketch(epsilon=0.01)
    >>> sketch.update_many(range(1, 100_001))
    >>> abs(sketch.quantile(0.999) / 99_900 - 1) <= 0.01
    True
    """

    log_width: cython.double
    keys: Keys
    counts: Keys
    used: cython.Py_ssize_t
    room: cython.Py_ssize_t

    def __init__(self, epsilon: float = 0.01) -> None:
        self.start(None)
        self._configure(epsilon)

    def __dealloc__(self) -> None:
        PyMem_Free(self.keys)
        PyMem_Free(self.counts)

    def _configure(self, epsilon: float) -> None:
        self.epsilon = parameters.checked_epsilon(epsilon)
        # A hair narrower than epsilon allows, which absorbs the rounding of log and exp.
        self.log_width = (log1p(epsilon) - log1p(-epsilon)) * (1 - 1e-6)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: DDSketch = cython.cast(DDSketch, self.allocate())
        sketch.epsilon, sketch.log_width = self.epsilon, self.log_width
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 16 * self.room

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def set_room(self, room: cython.Py_ssize_t) -> cython.int:
        self.keys = cython.cast(Keys, resized(self.keys, 8 * room))
        self.counts = cython.cast(Keys, resized(self.counts, 8 * room))
        self.room = room
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_to_bucket(self, key: uint64_t, count: uint64_t) -> cython.int:
        at: cython.Py_ssize_t = count_below(self.keys, self.used, key)
        if at == self.used or self.keys[at] != key:
            if self.used == self.room:
                self.set_room(self.used + self.used // 2 + 4)
            memmove(self.keys + at + 1, self.keys + at, 8 * (self.used - at))
            memmove(self.counts + at + 1, self.counts + at, 8 * (self.used - at))
            self.keys[at], self.counts[at] = key, 0
            self.used += 1
        self.counts[at] += count
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, value: cython.double) -> cython.int:
        reach: int64_t = _ONE + cython.cast(int64_t, ceil(log(fabs(value)) / self.log_width)) if value else 0
        self.add_to_bucket(_ZERO + reach if value > 0 else _ZERO - reach, 1)
        widen_range(self, value, value)
        self.count += 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: DDSketch = cython.cast(DDSketch, sketch)
        if other.epsilon != self.epsilon:
            raise IncompatibleSketchError(f"cannot merge: epsilon is {self.epsilon} here and {other.epsilon} there")
        at: cython.Py_ssize_t
        for at in range(other.used):
            self.add_to_bucket(other.keys[at], other.counts[at])
        if other.count:
            widen_range(self, other.least, other.most)
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def within_range(self, value: cython.double) -> cython.double:
        return min(max(value, self.least), self.most)

    @cython.cfunc
    def distribution(self) -> Distribution:
        distribution: Distribution = new_distribution(self.used)
        # From a bucket's top to the point that is equally far, relatively, from both its ends.
        to_middle: cython.double = log(2 / (1 + exp(self.log_width)))
        at: cython.Py_ssize_t
        for at in range(self.used):
            reach: int64_t = cython.cast(int64_t, self.keys[at]) - _ZERO
            size: cython.double = exp((max(reach, -reach) - _ONE) * self.log_width + to_middle) if reach else 0.0
            distribution.append(self.within_range(size if reach > 0 else -size), self.counts[at])
        return distribution.accumulated()

    @cython.cfunc
    def bounded(self, distribution: Distribution, q: cython.double) -> tuple[Any, ...]:
        value: cython.double = self.value_at(distribution, q)
        slack: cython.double = self.epsilon if 0 < q < 1 else 0.0
        nearer: cython.double = self.within_range(value / (1 + slack))
        further: cython.double = self.within_range(value / (1 - slack))
        return value, min(nearer, further), max(nearer, further)

    def _fields(self) -> tuple[Any, ...]:
        blob: bytes = new_blob(MAX_VARINT * (2 * self.used + 1))
        out: Bytes = put_ascending(put_varint(blob_start(blob), self.used), self.keys, self.used)
        at: cython.Py_ssize_t
        for at in range(self.used):
            out = put_varint(out, self.counts[at])
        return self.epsilon, self.least, self.most, blob_until(blob, out)

    def _restore(self, epsilon: float, least: float, most: float, blob: bytes) -> None:
        self._configure(epsilon)
        self.restore_range(least, most)
        reader: Reader = reader_of(blob)
        used: uint64_t = take_varint(cython.address(reader))
        require(used <= cython.cast(uint64_t, len(blob)), "the buckets are cut short")
        self.set_room(used)
        take_ascending(cython.address(reader), self.keys, used)
        uncounted: uint64_t = self.count
        at: uint64_t
        for at in range(used):
            self.counts[at] = take_varint(cython.address(reader))
            require(0 < self.counts[at] <= uncounted and self.keys[at] >> 32 == 0, "a bucket is impossible")
            require(at == 0 or self.keys[at - 1] < self.keys[at], "a bucket appears twice")
            uncounted -= self.counts[at]
        self.used = used
        require(uncounted == 0 and reader.at == reader.end, "the buckets do not add up to the count")


envelope.register(DDSketch)
