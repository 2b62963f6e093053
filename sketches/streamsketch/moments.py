# cython: boundscheck=False, wraparound=False, cdivision=True
"""Count, sum, mean, variance, minimum and maximum."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.libc.math import fabs, isfinite, ldexp, sqrt
from cython.cimports.streamsketch.core.native import require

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
    """Exact to rounding, however large the values are beside their spread.

    The sum is compensated (Neumaier). The variance follows Welford, and Chan for merges, around the first value.
    A result too large for a double is an infinity.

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
    squares: cython.double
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
        if self.count == 0:
            self.least = self.most = self.origin = value
        self.least = min(self.least, value)
        self.most = max(self.most, value)
        if self.shrunk or fabs(value) > _HUGE:
            self.shrink()
            value *= _SHRINK
        self.count += 1
        self.add_to_total(value)
        offset: cython.double = value - self.origin
        deviation: cython.double = offset - self.mean_offset
        self.mean_offset += deviation / cython.cast(cython.longlong, self.count)
        self.squares += deviation * (offset - self.mean_offset)
        return 0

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
        share: cython.double = cython.cast(cython.double, other.count) / (self.count + other.count)
        gap: cython.double = (other.origin * scale - self.origin) + (other.mean_offset * scale - self.mean_offset)
        self.mean_offset += gap * share
        self.squares += other.squares * scale * scale + gap * gap * share * self.count
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def unshrunk(self, value: cython.double) -> cython.double:
        return value / _SHRINK if self.shrunk else value

    def sum(self) -> float:
        return float(self.unshrunk(self.total + self.total_remainder))

    def mean(self) -> float | None:
        if self.count == 0:
            return None
        mean: cython.double = self.unshrunk((self.total + self.total_remainder) / self.count)
        return float(min(max(mean, self.least), self.most))

    def variance(self) -> float | None:
        """The sample variance, with n - 1. None for fewer than two values."""
        return self.unshrunk(self.unshrunk(self.squares / (self.count - 1))) if self.count > 1 else None

    def stddev(self) -> float | None:
        return self.unshrunk(sqrt(self.squares / (self.count - 1))) if self.count > 1 else None

    def min(self) -> float | None:
        return self.least if self.count else None

    def max(self) -> float | None:
        return self.most if self.count else None

    def _fields(self) -> tuple[Any, ...]:
        return (
            self.shrunk,
            self.total,
            self.total_remainder,
            self.origin,
            self.mean_offset,
            self.squares,
            self.least,
            self.most,
        )

    def _restore(self, shrunk: bool, *numbers: float) -> None:
        for number in numbers:
            require(isfinite(number) and (self.count > 0 or number == 0), "a moment is impossible")
        self.shrunk = shrunk
        self.total, self.total_remainder, self.origin, self.mean_offset = numbers[:4]
        self.squares, self.least, self.most = numbers[4:]
        reach: cython.double = 4 * _HUGE * self.count
        require(max(fabs(self.total), fabs(self.total_remainder)) <= reach, "the sum is impossible")
        require(max(fabs(self.origin), fabs(self.mean_offset)) <= 4 * _HUGE, "the mean is impossible")
        require(self.squares <= 4 * _HUGE * reach, "the variance is impossible")
        require(self.squares >= 0 and self.least <= self.most, "the moments contradict each other")


envelope.register(Moments)
