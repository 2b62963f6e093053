# cython: boundscheck=False, wraparound=False, cdivision=True
"""Quantiles from counts in logarithmic buckets."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.libc.math import ceil, exp, fabs, ldexp, log, log1p, tanh
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.streamsketch.core.coding import (
    coded_room,
    most_coded,
    put_rising,
    put_weights,
    take_rising,
    take_weights,
)
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.keys import put_ascending, take_ascending, workspace
from cython.cimports.streamsketch.core.native import (
    Bytes,
    Keys,
    Reader,
    put_varint,
    require,
    take_varint,
    to_key,
)
from cython.cimports.streamsketch.quantiles.base import ROUNDED_WEIGHTS, new_distribution, widen_range
from cython.cimports.streamsketch.quantiles.buckets import distance_from_zero, is_negative, key_at

from streamsketch.core import envelope, parameters
from streamsketch.errors import IncompatibleSketchError

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch
    from streamsketch.quantiles.base import Distribution
    from streamsketch.quantiles.buckets import BucketSketch
else:
    from cython.cimports.streamsketch.core.sketch import Sketch
    from cython.cimports.streamsketch.quantiles.base import Distribution
    from cython.cimports.streamsketch.quantiles.buckets import BucketSketch

# A bucket's distance from zero is _ONE plus its exponent. It is stored as _STORED_ZERO plus or minus that.
_ONE = cython.declare(int64_t, 1 << 30)
_STORED_ZERO = cython.declare(int64_t, 1 << 31)
_SMALLEST_SIZE = cython.declare(cython.Py_ssize_t, 256)
_MOST_SHIFT = cython.declare(cython.int, 30)
# A factor of ten takes ln(10) / (2 * epsilon) buckets, so this many over epsilon cover 35 such factors.
_USUAL_SIZE_TIMES_EPSILON = cython.declare(cython.double, 40.96)


@cython.cclass
class DDSketch(BucketSketch):
    """DDSketch(epsilon=0.01, *, size=None)\n--\n
    Every quantile is within a relative `epsilon` of the true value, always, while there are at most `size` buckets.

    Only buckets in use take memory: about 1.15 / epsilon for each factor of ten that the values fill. The usual `size`
    is enough for 35 such factors. Past it, buckets are joined in twos, and `relative_error()` gives the wider bound.

    Masson, Rim and Lee, "DDSketch: A Fast and Fully-Mergeable Quantile Sketch with Relative-Error Guarantees", 2019.
    Epicoco and others, "UDDSketch: Accurate Tracking of Quantiles in Data Streams", 2020.

    >>> sketch = DDSketch(epsilon=0.01)
    >>> sketch.update_many(range(1, 100_001))
    >>> abs(sketch.quantile(0.999) / 99_900 - 1) <= 0.01
    True
    """

    log_width: cython.double  # of a bucket, before any joining

    def __init__(self, epsilon: float = 0.01, *, size: int | None = None) -> None:
        self.start(None)
        self._configure(epsilon, size)

    def _configure(self, epsilon: float, size: int | None) -> None:
        self.epsilon = parameters.checked_epsilon(epsilon)
        self.size = self.usual_size() if size is None else parameters.checked_size(size, "size", _SMALLEST_SIZE)
        # A hair narrower than epsilon allows, which absorbs the rounding of log and exp.
        self.log_width = (log1p(epsilon) - log1p(-epsilon)) * (1 - 1e-6)

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def usual_size(self) -> cython.Py_ssize_t:
        return max(_SMALLEST_SIZE, cython.cast(cython.Py_ssize_t, _USUAL_SIZE_TIMES_EPSILON / self.epsilon))

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: DDSketch = cython.cast(DDSketch, self.allocate())
        sketch.epsilon, sketch.size, sketch.log_width = self.epsilon, self.size, self.log_width
        return sketch

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, value: cython.double) -> cython.int:
        return DDSketch.add_weighted_number(self, value, 1.0)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_weighted_number(self, value: cython.double, weight: cython.double) -> cython.int:
        distance: int64_t = _ONE + cython.cast(int64_t, ceil(log(fabs(value)) / self.log_width)) if value else 0
        self.add_to_bucket(key_at(distance, value < 0), 1.0 if weight == 1 else self.accept_weight(weight))
        widen_range(self, value, value)
        self.count += 1
        return self.fit()

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: DDSketch = cython.cast(DDSketch, sketch)
        if other.epsilon != self.epsilon:
            raise IncompatibleSketchError(f"cannot merge: epsilon is {self.epsilon} here and {other.epsilon} there")
        self.add_buckets(other)
        return self.fit()

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def within_range(self, value: cython.double) -> cython.double:
        return min(max(value, self.least), self.most)

    @cython.cfunc
    def distribution(self) -> Distribution:
        distribution: Distribution = new_distribution(self.used)
        log_width: cython.double = ldexp(self.log_width, self.shift)
        # From a bucket's top to the point that is equally far, relatively, from both its ends.
        to_middle: cython.double = log(2 / (1 + exp(log_width)))
        at: cython.Py_ssize_t
        for at in range(self.used):
            distance: int64_t = distance_from_zero(self.keys[at])
            middle: cython.double = exp((distance - (_ONE >> self.shift)) * log_width + to_middle) if distance else 0.0
            middle = -middle if is_negative(self.keys[at]) else middle
            distribution.append(to_key(self.within_range(middle)), self.weights[at])
        return distribution.accumulated()

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def value_slack(self) -> cython.double:
        return tanh(ldexp(self.log_width / (1 - 1e-6), self.shift - 1)) if self.shift else self.epsilon

    def relative_error(self) -> float:
        """Every quantile is within this share of its true value, always. It is epsilon until buckets are joined."""
        return float(self.value_slack())

    @cython.cfunc
    def bounded(self, distribution: Distribution, q: cython.double) -> tuple[Any, ...]:
        slack: cython.double = self.value_slack() if 0 < q < 1 else 0.0
        low: cython.double = self.value_at(distribution, q - self.rounding_slack(q))
        high: cython.double = self.value_at(distribution, q + self.rounding_slack(q))
        return (
            self.value_at(distribution, q),
            self.within_range(low / (1 - slack if low < 0 else 1 + slack)),
            self.within_range(high / (1 - slack if high > 0 else 1 + slack)),
        )

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_buckets(self, fields: FieldWriter, coded: cython.bint) -> cython.int:
        stored: Keys = workspace(self.used)
        at: cython.Py_ssize_t
        for at in range(self.used):
            distance: int64_t = distance_from_zero(self.keys[at])
            stored[at] = _STORED_ZERO - distance if is_negative(self.keys[at]) else _STORED_ZERO + distance
        out: Bytes = put_varint(fields.begin_binary(2 * coded_room(self.used)), self.used)
        if coded:
            out = put_weights(put_rising(out, stored, self.used, True), self.weights, self.used)
        else:
            out = put_ascending(out, stored, self.used)
            for at in range(self.used):
                out = put_varint(out, cython.cast(uint64_t, self.weights[at]))
        return fields.end_binary(out)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        coded: cython.bint = fields.compact or self.weighting != 0 or self.shift != 0 or self.size != self.usual_size()
        fields.number(self.epsilon)
        fields.number(self.least)
        fields.number(self.most)
        self.write_buckets(fields, coded)
        if not coded:
            return 1
        fields.integer(self.size)
        fields.integer(self.shift)
        fields.integer(self.weighting)
        return 2

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        """Version 1 had no size. One with too many buckets opens whole, and they are joined when it next changes."""
        epsilon: cython.double = fields.epsilon()
        least: cython.double = fields.number()
        self.restore_range(least, fields.number())
        reader: Reader = fields.binary()
        weighting: cython.int = 0
        if fields.version == 1:
            self._configure(epsilon, None)
        else:
            self._configure(epsilon, fields.word())
            self.shift = fields.integer(_MOST_SHIFT)
            weighting = fields.integer(ROUNDED_WEIGHTS)
        used: uint64_t = take_varint(cython.address(reader))
        require(used <= most_coded(reader.end - reader.at), "the buckets are cut short")
        self.set_room(used)
        total: cython.double = 0
        at: uint64_t
        if fields.version == 1:
            take_ascending(cython.address(reader), self.keys, used)
            for at in range(used):
                self.weights[at] = take_varint(cython.address(reader))
                total += self.weights[at]
        else:
            take_rising(cython.address(reader), self.keys, used, True)
            total = take_weights(cython.address(reader), self.weights, used)
        for at in range(used):
            require(self.weights[at] > 0 and self.keys[at] >> 32 == 0, "a bucket is impossible")
            signed_distance: int64_t = cython.cast(int64_t, self.keys[at]) - _STORED_ZERO
            self.keys[at] = key_at(max(signed_distance, -signed_distance), signed_distance < 0)
            require(at == 0 or self.keys[at - 1] < self.keys[at], "a bucket appears twice")
        self.used = used
        self.restore_weighting(weighting, total)
        return require(reader.at == reader.end, "there are bytes left over")


envelope.register(DDSketch)
