# cython: boundscheck=False, wraparound=False, cdivision=True
"""Count, sum, mean, variance, minimum and maximum."""

from typing import TYPE_CHECKING

import cython
from cython.cimports.libc.math import fabs, isfinite, ldexp, sqrt
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.native import possible_weight, require, usable_weight

from streamsketch.core import envelope

if TYPE_CHECKING:
    from streamsketch.core.sketch import NumberSketch, Sketch
else:
    from cython.cimports.streamsketch.core.sketch import NumberSketch, Sketch

# Squares of values above _HUGE could overflow. From the first such value on, the state is kept times _SHRINK.
_HUGE = cython.declare(cython.double, ldexp(1.0, 470))
_SHRINK = cython.declare(cython.double, ldexp(1.0, -560))


@cython.cclass
class Moments(NumberSketch):
    """Moments()\n--\n
    Exact to rounding, however large the values are beside their spread.

    The sum is compensated (Neumaier). The variance follows Welford, and Chan for merges, around the first value.
    A result too large for a double is an infinity. A value of weight w counts as w values.

    Welford, "Note on a Method for Calculating Corrected Sums of Squares and Products", 1962.
    Chan, Golub and LeVeque, "Updating Formulae and a Pairwise Algorithm for Computing Sample Variances", 1979.

    >>> moments = Moments()
    >>> moments.update_many([1e9 + 1, 1e9 + 2, 1e9 + 3])
    >>> moments.mean(), moments.stddev()
    (1000000002.0, 1.0)
    """

    shrunk: cython.bint
    total: cython.double
    total_remainder: cython.double
    origin: cython.double
    mean_offset: cython.double
    squares: cython.double  # the sum of the squared deviations; once weighted their mean, which cannot overflow
    weight: cython.double  # the total, once a weight has come; until then 0
    least: cython.double
    most: cython.double

    def __init__(self) -> None:
        self.start(None)

    @cython.cfunc
    def blank(self) -> Sketch:
        return self.allocate()

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, value: cython.double) -> cython.int:
        if self.weight:
            return self.add_weighted_number(value, 1.0)
        value = self.admit(value)
        self.count += 1
        self.add_to_total(value)
        offset: cython.double = value - self.origin
        deviation: cython.double = offset - self.mean_offset
        self.mean_offset += deviation / cython.cast(cython.longlong, self.count)
        self.squares += deviation * (offset - self.mean_offset)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_weighted_number(self, value: cython.double, weight: cython.double) -> cython.int:
        if weight == 1 and not self.weight:
            return self.add_number(value)
        weight = usable_weight(weight)
        value = self.admit(value)
        self.add_to_total(value * weight)
        self.add_weighted_part(weight, value - self.origin - self.mean_offset, 0.0)
        self.count += 1
        return 0

    @cython.final
    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def admit(self, value: cython.double) -> cython.double:
        """Widens the range, and returns the value on the scale that the state is kept in."""
        if self.count == 0:
            self.least = self.most = self.origin = value
        self.least = min(self.least, value)
        self.most = max(self.most, value)
        if self.shrunk or fabs(value) > _HUGE:
            self.shrink()
            return value * _SHRINK
        return value

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def add_weighted_part(self, weight: cython.double, gap: cython.double, mean_square: cython.double) -> cython.void:
        """Adds values whose mean is `gap` above ours, and whose mean squared deviation is `mean_square`."""
        total: cython.double = self.weight_so_far() + weight
        ours: cython.double = self.weight_so_far() / total
        theirs: cython.double = weight / total
        self.squares = ours * self.mean_square() + theirs * mean_square + gap * gap * ours * theirs
        self.mean_offset += gap * theirs
        self.weight = total

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def weight_so_far(self) -> cython.double:
        return self.weight if self.weight else cython.cast(cython.double, self.count)

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def mean_square(self) -> cython.double:
        return self.squares if self.weight or not self.count else self.squares / self.count

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def sample_variance(self) -> cython.double:
        return self.squares * (self.weight / (self.weight - 1)) if self.weight else self.squares / (self.count - 1)

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def add_to_total(self, value: cython.double) -> cython.void:
        total: cython.double = self.total + value
        taken: cython.double = total - self.total
        self.total_remainder += (self.total - (total - taken)) + (value - taken)
        self.total = total

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def shrink(self) -> cython.void:
        if not self.shrunk:
            self.shrunk = True
            self.total *= _SHRINK
            self.total_remainder *= _SHRINK
            self.origin *= _SHRINK
            self.mean_offset *= _SHRINK
            self.squares = self.squares * _SHRINK * _SHRINK

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: Moments = cython.cast(Moments, sketch)
        if other.count == 0:
            return 0
        if other.shrunk:
            self.shrink()
        scale: cython.double = _SHRINK if self.shrunk and not other.shrunk else 1.0
        if self.count == 0:
            self.least, self.most, self.origin = other.least, other.most, other.origin * scale
        self.least = min(self.least, other.least)
        self.most = max(self.most, other.most)
        self.add_to_total(other.total * scale)
        self.total_remainder += other.total_remainder * scale
        gap: cython.double = (other.origin * scale - self.origin) + (other.mean_offset * scale - self.mean_offset)
        if self.weight or other.weight:
            self.add_weighted_part(other.weight_so_far(), gap, other.mean_square() * scale * scale)
            return 0
        share: cython.double = cython.cast(cython.double, other.count) / (self.count + other.count)
        self.mean_offset += gap * share
        self.squares += other.squares * scale * scale + gap * gap * share * self.count
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def unshrunk(self, value: cython.double) -> cython.double:
        return value / _SHRINK if self.shrunk else value

    @property
    def total_weight(self) -> float:
        """The sum of the weights. Without weights it is the count."""
        return float(self.weight_so_far())

    def sum(self) -> float:
        """The sum of the values, each times its weight."""
        return float(self.unshrunk(self.total + self.total_remainder))

    def mean(self) -> float | None:
        """The sum over the total weight. None if there are no values."""
        if self.count == 0:
            return None
        mean: cython.double = self.unshrunk((self.total + self.total_remainder) / self.weight_so_far())
        return float(min(max(mean, self.least), self.most))

    def variance(self) -> float | None:
        """The sample variance, with n - 1 for a total weight of n. None unless n is above 1."""
        return self.unshrunk(self.unshrunk(self.sample_variance())) if self.weight_so_far() > 1 else None

    def stddev(self) -> float | None:
        """The square root of the variance."""
        return self.unshrunk(sqrt(self.sample_variance())) if self.weight_so_far() > 1 else None

    def min(self) -> float | None:
        """The least value. None if there are no values."""
        return self.least if self.count else None

    def max(self) -> float | None:
        """The greatest value. None if there are no values."""
        return self.most if self.count else None

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        fields.flag(self.shrunk)
        _write_moment(fields, self.total)
        _write_moment(fields, self.total_remainder)
        _write_moment(fields, self.origin)
        _write_moment(fields, self.mean_offset)
        _write_moment(fields, self.squares)
        _write_moment(fields, self.least)
        _write_moment(fields, self.most)
        if not self.weight:
            return 1
        _write_moment(fields, self.weight)
        return 2

    @cython.final
    @cython.cfunc
    def read_moment(self, fields: FieldReader) -> cython.double:
        number: cython.double = fields.number()
        require(isfinite(number) and (self.count > 0 or number == 0), "a moment is impossible")
        return number

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        self.shrunk = fields.flag()
        self.total = self.read_moment(fields)
        self.total_remainder = self.read_moment(fields)
        self.origin = self.read_moment(fields)
        self.mean_offset = self.read_moment(fields)
        self.squares = self.read_moment(fields)
        self.least = self.read_moment(fields)
        self.most = self.read_moment(fields)
        if fields.version == 2:
            self.weight = self.read_moment(fields)
            require(possible_weight(self.weight, self.count), "the total weight is impossible")
        reach: cython.double = 4 * _HUGE * self.weight_so_far()
        require(max(fabs(self.total), fabs(self.total_remainder)) <= reach, "the sum is impossible")
        require(max(fabs(self.origin), fabs(self.mean_offset)) <= 4 * _HUGE, "the mean is impossible")
        require(self.mean_square() <= 16 * _HUGE * _HUGE, "the variance is impossible")
        return require(self.squares >= 0 and self.least <= self.most, "the moments contradict each other")


@cython.cfunc
@cython.exceptval(-1, check=False)
def _write_moment(fields: FieldWriter, number: cython.double) -> cython.int:
    return fields.short_number(number) if fields.compact else fields.number(number)


envelope.register(Moments)
