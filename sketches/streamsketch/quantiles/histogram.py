# cython: boundscheck=False, wraparound=False, cdivision=True
"""A sparse histogram that picks its own scale.

A value's distance from zero is the bits of its magnitude, read as an integer. At first each double has its own bucket.
Each joining drops one bit, so a bucket is then a double with a shorter mantissa, and holds the values that round
away from zero to it. No logarithm is needed, and a bucket's ends are exact.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.float import DBL_MAX
from cython.cimports.libc.math import ceil, fabs, floor, ldexp
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.coding import (
    coded_room,
    most_coded,
    put_rising,
    put_values,
    put_weights,
    take_rising,
    take_values,
    take_weights,
)
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.keys import sort_keys, workspace
from cython.cimports.streamsketch.core.native import (
    Bytes,
    Doubles,
    Keys,
    Reader,
    ReaderRef,
    bit,
    count_below,
    from_key,
    load_double,
    put_varint,
    require,
    resized,
    take_bytes,
    take_varint,
    to_key,
)
from cython.cimports.streamsketch.quantiles.base import ROUNDED_WEIGHTS, new_distribution, widen_range
from cython.cimports.streamsketch.quantiles.buckets import coarser, distance_from_zero, is_negative, key_at

from streamsketch.core import envelope, parameters

if TYPE_CHECKING:
    from cython.cimports.streamsketch.quantiles.histogram import Span

    from streamsketch.core.sketch import Sketch
    from streamsketch.quantiles.base import Distribution
    from streamsketch.quantiles.buckets import BucketSketch

SMALLEST_SIZE = 64
_MANTISSA_BITS = cython.declare(cython.int, 52)
_MOST_SHIFT = cython.declare(cython.int, 59)  # at which all doubles fit in 33 buckets
_MOST_PENDING = cython.declare(cython.Py_ssize_t, 256)


@cython.cclass
class Histogram(BucketSketch):
    """Histogram(size=1024)\n--\n
    Quantiles whose bounds always hold, and are as narrow at p99.99 as at the median.

    It is exact up to `size` distinct values. Then it keeps at most `size` buckets, as narrow as the range of the values
    allows: `relative_error()` says how narrow. Any order of updates and merges gives the same bytes, as long as
    the weights add up without rounding. A merge of two sizes has the smaller. It is weak only where most values lie in
    one bucket, which Paired mends.

    Epicoco and others, "UDDSketch: Accurate Tracking of Quantiles in Data Streams", 2020.

    >>> sketch = Histogram()
    >>> sketch.update_many(range(1, 100_001))
    >>> sketch.quantiles_with_bounds([0.999])
    [(99901.0, 99329.0, 100000.0)]
    """

    if TYPE_CHECKING:  # histogram.pxd says what these are.
        pending: Keys
        pending_used: int
        pending_room: int
        fractional: bool

    def __init__(self, size: int = 1024) -> None:
        self.start(None)
        self.size = parameters.checked_size(size, "size", SMALLEST_SIZE)

    def __dealloc__(self) -> None:
        PyMem_Free(self.pending)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: Histogram = cython.cast(Histogram, self.allocate())
        sketch.size = self.size
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 16 * self.room + 8 * self.pending_room

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, value: cython.double) -> cython.int:
        if self.pending_used == self.pending_room:
            room: cython.Py_ssize_t = min(_MOST_PENDING, 2 * self.pending_room + 4)
            self.pending, self.pending_room = cython.cast(Keys, resized(self.pending, 8 * room)), room
        self.pending[self.pending_used] = to_key(value)
        self.pending_used += 1
        widen_range(self, value, value)
        self.count += 1
        # Exactness ends in the update that brings one value too many, never in a later query.
        if self.pending_used == _MOST_PENDING or (self.shift == 0 and self.used + self.pending_used > self.size):
            self.settle()
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_weighted_number(self, value: cython.double, weight: cython.double) -> cython.int:
        if weight == 1:
            return Histogram.add_number(self, value)
        self.settle()
        self.add_to_bucket(to_key(value), self.accept_weight(weight))
        self.fractional |= floor(value) != value
        widen_range(self, value, value)
        self.count += 1
        return self.fit()

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def settle(self) -> cython.int:
        """Moves the pending values to the buckets. In a batch, the processor runs several searches at once."""
        if self.pending_used == 0:
            return 0
        pending: Keys = self.pending
        self.fractional = self.fractional or _any_fractional(pending, self.pending_used)
        position: cython.Py_ssize_t
        for position in range(self.pending_used):
            pending[position] = coarser(pending[position], self.shift)
        unplaced: cython.Py_ssize_t = self.count_without_search() if self.shift and self.used else self.pending_used
        missed: cython.Py_ssize_t = 0
        for position in range(unplaced):
            key: uint64_t = pending[position]
            at: cython.Py_ssize_t = count_below(self.keys, self.used, key)
            if at < self.used and self.keys[at] == key:
                self.weights[at] += 1
            else:
                pending[missed] = key
                missed += 1
        self.pending_used = 0
        sort_keys(pending, missed)
        tallies: Doubles = cython.cast(Doubles, workspace(missed))
        distinct: cython.Py_ssize_t = 0
        for position in range(missed):
            if distinct and pending[distinct - 1] == pending[position]:
                tallies[distinct - 1] += 1
            else:
                pending[distinct], tallies[distinct] = pending[position], 1
                distinct += 1
        self.add_missing(pending, tallies, distinct)
        return self.fit()

    @cython.cfunc
    @cython.exceptval(check=False)
    def count_without_search(self) -> cython.Py_ssize_t:
        """Where most values lie, no bucket is missing, so a key's place follows from its distance to the middle one.

        Counts the pending keys that are found so. Moves the others to the front, and returns their number.
        """
        keys: Keys = self.keys
        pending: Keys = self.pending
        used: uint64_t = self.used
        first: uint64_t = keys[used // 2] - used // 2
        left: cython.Py_ssize_t = 0
        position: cython.Py_ssize_t
        for position in range(self.pending_used):
            key: uint64_t = pending[position]
            at: uint64_t = min(key - first, used - 1)
            found: cython.int = keys[at] == key
            self.weights[at] += found
            pending[left] = key
            left += 1 - found
        return left

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: Histogram = cython.cast(Histogram, sketch)
        self.settle()
        other.settle()
        self.add_buckets(other)
        self.fractional |= other.fractional
        return self.fit()

    @cython.cfunc
    def distribution(self) -> Distribution:
        """Of the buckets' keys."""
        self.settle()
        distribution: Distribution = new_distribution(self.used)
        at: cython.Py_ssize_t
        for at in range(self.used):
            distribution.append(self.keys[at], self.weights[at])
        return distribution.accumulated()

    @cython.cfunc
    @cython.exceptval(check=False)
    def span_of(self, key: uint64_t) -> Span:
        """The least and the greatest value that can be in a bucket."""
        distance: uint64_t = distance_from_zero(key)
        if distance == 0:
            return Span(0.0, 0.0)
        nearest: cython.double = from_key(key_at(((distance - 1) << self.shift) + 1, False))
        furthest: cython.double = from_key(
            key_at(min(distance << self.shift, distance_from_zero(to_key(DBL_MAX))), False)
        )
        if not self.fractional:
            nearest, furthest = ceil(nearest), floor(furthest)
        if is_negative(key):
            nearest, furthest = -furthest, -nearest
        low: cython.double = max(nearest, self.least)
        return Span(low, max(low, min(furthest, self.most)))

    @cython.cfunc
    @cython.exceptval(check=False)
    def value_at(self, distribution: Distribution, q: cython.double) -> cython.double:
        """Takes the values in a bucket to be evenly spread."""
        if q <= 0 or q >= 1:
            return self.least if q <= 0 else self.most
        at: cython.Py_ssize_t = distribution.position_at(q)
        span: Span = self.span_of(distribution.keys[at])
        if span.low == span.high:
            return span.low
        place: cython.double = q * distribution.total * (1 - 4e-16) - distribution.weights[at - 1]
        places: cython.double = self.weights[at]
        if not self.weighting:
            # n values cut a bucket into n + 1 parts, but the minimum and the maximum are known to be at its ends.
            first: cython.int = at == 0
            last: cython.int = at == distribution.size - 1
            place, places = ceil(place) - first, places + 1 - first - last
        share: cython.double = min(max(place / places, 0.0), 1.0) if places else 0.0
        if self.fractional:
            return min(span.low + share * (span.high - span.low), span.high)
        return min(span.low + floor(share * (span.high - span.low + 1)), span.high)

    @cython.cfunc
    @cython.exceptval(check=False)
    def bounds_at(self, distribution: Distribution, q: cython.double) -> Span:
        if q <= 0 or q >= 1:
            return Span(self.least, self.least) if q <= 0 else Span(self.most, self.most)
        first: cython.Py_ssize_t = distribution.position_at(q - self.rounding_slack(q))
        last: cython.Py_ssize_t = distribution.position_at(q + self.rounding_slack(q))
        return Span(self.span_of(distribution.keys[first]).low, self.span_of(distribution.keys[last]).high)

    @cython.cfunc
    def bounded(self, distribution: Distribution, q: cython.double) -> tuple[Any, ...]:
        bounds: Span = self.bounds_at(distribution, q)
        return self.value_at(distribution, q), bounds.low, bounds.high

    @cython.cfunc
    @cython.exceptval(check=False)
    def weight_below(self, distribution: Distribution, value: cython.double, inclusive: cython.bint) -> cython.double:
        if not self.least <= value <= self.most:
            return 0.0 if value < self.least else distribution.total
        key: uint64_t = coarser(to_key(value), self.shift)
        at: cython.Py_ssize_t = count_below(distribution.keys, distribution.size, key)
        below: cython.double = distribution.weights[at - 1]
        if at == distribution.size or distribution.keys[at] != key:
            return below
        span: Span = self.span_of(key)
        share: cython.double
        if span.low == span.high:
            share = value > span.low or (inclusive and value == span.low)
        elif self.fractional:
            share = (value - span.low) / (span.high - span.low)
        else:
            highest_counted: cython.double = floor(value) if inclusive else ceil(value) - 1
            share = (highest_counted - span.low + 1) / (span.high - span.low + 1)
        return distribution.weights[at] if share >= 1 else below + max(share, 0.0) * self.weights[at]

    def relative_error(self) -> float:
        """Every quantile is within this share of its true value, always. It is 0 while the sketch is exact."""
        self.settle()
        worst: cython.double = 0
        at: cython.Py_ssize_t
        for at in range(self.used if self.shift else 0):
            span: Span = self.span_of(self.keys[at])
            if span.low != span.high:
                worst = max(worst, (span.high - span.low) / min(fabs(span.low), fabs(span.high)))
        return float(worst)

    @cython.cfunc
    @cython.exceptval(check=False)
    def index_of(self, distance: uint64_t) -> uint64_t:
        """Numbers the buckets for storing. Those that no whole number falls in are skipped, if all values are whole."""
        if self.fractional or self.shift > _MANTISSA_BITS:
            return distance
        limit: cython.double = ldexp(1.0, _MANTISSA_BITS - self.shift)  # up to here, each has a bucket to itself
        at_limit: uint64_t = distance_from_zero(to_key(limit)) >> self.shift
        if distance > at_limit:
            return distance - at_limit + cython.cast(uint64_t, limit)
        return cython.cast(uint64_t, from_key(key_at(distance << self.shift, False)))

    @cython.cfunc
    @cython.exceptval(check=False)
    def distance_of(self, index: uint64_t) -> uint64_t:
        """The inverse of `index_of`."""
        if self.fractional or self.shift > _MANTISSA_BITS:
            return index
        limit: uint64_t = bit(_MANTISSA_BITS - self.shift)
        return (distance_from_zero(to_key(min(index, limit))) >> self.shift) + index - min(index, limit)

    @cython.cfunc
    @cython.exceptval(check=True)
    def put_buckets(self, out: Bytes) -> Bytes:
        out[0] = self.fractional
        extremes = cython.declare(cython.double[2], [self.least + 0.0, self.most + 0.0])  # turns -0.0 into 0.0
        memcpy(out + 1, extremes, 16)
        indexes: Keys = workspace(self.used)
        at: cython.Py_ssize_t
        for at in range(self.used):
            index: uint64_t = self.index_of(distance_from_zero(self.keys[at]))
            indexes[at] = -index if is_negative(self.keys[at]) else index
        # The first follows from the minimum, so they are written relative to it.
        for at in range(self.used - 1, -1, -1):
            indexes[at] -= indexes[0]
        return put_rising(out + 17, indexes, self.used, True)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def take_buckets(self, reader: ReaderRef, used: cython.Py_ssize_t) -> cython.int:
        self.fractional = take_bytes(reader, 1)[0] != 0
        least: cython.double = load_double(take_bytes(reader, 8))
        self.restore_range(least, load_double(take_bytes(reader, 8)))
        whole_range: cython.bint = floor(self.least) == self.least and floor(self.most) == self.most
        require(self.fractional or whole_range, "the range is not of whole numbers")
        first: uint64_t = coarser(to_key(self.least), self.shift)
        last: uint64_t = coarser(to_key(self.most), self.shift)
        origin: int64_t = self.index_of(distance_from_zero(first))
        origin = -origin if is_negative(first) else origin
        take_rising(reader, self.keys, used, True)
        at: cython.Py_ssize_t
        for at in range(used):
            index: uint64_t = self.keys[at] + origin
            negative: cython.bint = index >> 63
            self.keys[at] = key_at(self.distance_of(-index if negative else index), negative)
            require(at == 0 or self.keys[at - 1] < self.keys[at], "the buckets are out of order")
        return require(used and self.keys[0] == first and self.keys[used - 1] == last, "the buckets miss the range")

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def duplicate(self, sketch: Sketch) -> cython.int:
        twin: Histogram = cython.cast(Histogram, sketch)
        self.settle()
        twin.set_room(self.used)
        twin.add_missing(self.keys, self.weights, self.used)
        twin.least, twin.most = self.least + 0.0, self.most + 0.0  # as stored, where no zero is negative
        twin.shift, twin.weighting, twin.fractional = self.shift, self.weighting, self.fractional
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        self.settle()
        fields.integer(self.size)
        fields.integer(self.weighting)
        out: Bytes = put_varint(put_varint(fields.begin_binary(2 * coded_room(self.used) + 32), self.shift), self.used)
        out = self.put_buckets(out) if self.shift else put_values(out, self.keys, self.used, True)
        fields.end_binary(put_weights(out, self.weights, self.used))
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        self.size = fields.size(SMALLEST_SIZE)
        weighting: cython.int = fields.integer(ROUNDED_WEIGHTS)
        reader: Reader = fields.binary()
        shift: uint64_t = take_varint(cython.address(reader))
        used: uint64_t = take_varint(cython.address(reader))
        require(shift <= cython.cast(uint64_t, _MOST_SHIFT), "the scale is impossible")
        require(
            used <= min(cython.cast(uint64_t, self.size), most_coded(reader.end - reader.at), self.count),
            "there are too many buckets",
        )
        self.shift = shift
        self.set_room(used)
        if shift:
            self.take_buckets(cython.address(reader), used)
        elif used:
            take_values(cython.address(reader), self.keys, used, True)
            self.restore_range(from_key(self.keys[0]), from_key(self.keys[used - 1]))
            self.fractional = _any_fractional(self.keys, used)
        self.used = used
        self.restore_weighting(weighting, take_weights(cython.address(reader), self.weights, used))
        require(reader.at == reader.end, "there are bytes left over")
        at: cython.Py_ssize_t
        for at in range(0 if self.weighting else self.used):
            require(cython.cast(int64_t, self.weights[at]) == self.weights[at], "a count is not whole")
        return 0


@cython.cfunc
@cython.exceptval(check=False)
def _any_fractional(keys: Keys, size: cython.Py_ssize_t) -> cython.bint:
    at: cython.Py_ssize_t
    for at in range(size):  # noqa: SIM110 (a generator is slow)
        if floor(from_key(keys[at])) != from_key(keys[at]):
            return True
    return False


envelope.register(Histogram)
