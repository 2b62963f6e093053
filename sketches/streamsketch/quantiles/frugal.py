# cython: boundscheck=False, wraparound=False, cdivision=True
"""Quantiles in one number each."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.float import DBL_MAX
from cython.cimports.libc.math import fabs, isfinite
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.native import Doubles, random_unit, require, zeroed

from streamsketch.core import envelope
from streamsketch.errors import IncompatibleSketchError

if TYPE_CHECKING:
    from streamsketch.core.sketch import NumberSketch, Sketch
else:
    from cython.cimports.streamsketch.core.sketch import NumberSketch, Sketch


@cython.cclass
class Frugal(NumberSketch):
    """Frugal(quantiles=[0.5], step=1.0, *, adaptive=False, blend=False, seed=None)\n--\n
    An estimate of quantile q steps up with chance q when a value is above it, and down with chance 1 - q when below.

    It tracks the given `quantiles`, by steps of `step`. With `adaptive`, the stride grows while the steps go one way,
    so that a distant quantile is reached sooner. `seed` makes its coins repeatable. It takes no weights.

    It has no bound, and converges only on a stream whose distribution does not change. Do not alert on it: in trials
    it was 43% low on a drifting p99, and 82% low on the p99.9 of an incident. Paired has bounds.

    No sound merge exists, and `merge` refuses. With `blend` it takes the mean of the estimates, weighted by count.

    Ma, Muthukrishnan and Sandler, "Frugal Streaming for Estimating Quantiles", 2013.

    >>> median = Frugal()
    >>> median.update_many([value % 101 for value in range(0, 370_000, 37)])
    >>> abs(median.quantile(0.5) - 50) < 5
    True
    """

    takes_weights = False

    tracked = cython.declare(tuple, visibility="readonly")
    step = cython.declare(cython.double, visibility="readonly")
    adaptive = cython.declare(cython.bint, visibility="readonly")
    blend = cython.declare(cython.bint, visibility="readonly")
    size: cython.Py_ssize_t
    has_estimates: cython.bint
    shares: Doubles
    estimates: Doubles
    strides: Doubles  # signed by the direction of the last step

    def __init__(
        self,
        quantiles: Iterable[float] = (0.5,),
        step: float = 1.0,
        *,
        adaptive: bool = False,
        blend: bool = False,
        seed: int | None = None,
    ) -> None:
        self.start(seed)
        self._configure(tuple(map(float, quantiles)), step, adaptive, blend)

    def __dealloc__(self) -> None:
        PyMem_Free(self.shares)

    def _configure(self, quantiles: tuple[float, ...], step: float, adaptive: bool, blend: bool) -> None:
        require(self.shares == cython.NULL, "a sketch cannot be initialised again")
        require(step > 0 and isfinite(step), "step must be finite and above 0")
        require(len(quantiles) > 0, "at least one quantile is needed")
        self.shares = cython.cast(Doubles, zeroed(24 * len(quantiles)))
        self.tracked, self.size, self.step, self.adaptive, self.blend = quantiles, len(quantiles), step, adaptive, blend
        self.estimates, self.strides = self.shares + self.size, self.shares + 2 * self.size
        for index, share in enumerate(quantiles):
            require(0 < share < 1, "a frugal quantile must be above 0 and below 1")
            self.shares[index] = share

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: Frugal = cython.cast(Frugal, self.allocate())
        sketch._configure(self.tracked, self.step, self.adaptive, self.blend)
        return sketch

    def successor(self) -> "Frugal":
        """A sketch that has counted nothing, and goes on from these estimates."""
        sketch: Frugal = cython.cast(Frugal, self.spawn())
        memcpy(sketch.estimates, self.estimates, 16 * self.size)
        sketch.has_estimates = self.has_estimates
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 24 * self.size

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, value: cython.double) -> cython.int:
        index: cython.Py_ssize_t
        for index in range(self.size):
            if not self.has_estimates:
                self.estimates[index] = value
            gap: cython.double = value - self.estimates[index]
            chance: cython.double = self.shares[index] if gap > 0 else 1 - self.shares[index]
            if gap == 0 or (chance != 0.5 and random_unit(cython.address(self.random)) > chance):
                continue
            stride: cython.double = self.step
            if self.adaptive:
                last: cython.double = fabs(self.strides[index])
                onward: cython.bint = (gap > 0) == (self.strides[index] > 0)
                stride = min(last + stride if onward else max(stride, last / 2), fabs(gap), DBL_MAX)
            self.strides[index] = stride if gap > 0 else -stride
            self.estimates[index] = min(max(self.estimates[index] + self.strides[index], -DBL_MAX), DBL_MAX)
        self.has_estimates = True
        self.count += 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: Frugal = cython.cast(Frugal, sketch)
        if not self.blend:
            raise IncompatibleSketchError("frugal estimates have no sound merge: pass blend=True to average them")
        if other.tracked != self.tracked:
            raise IncompatibleSketchError(f"cannot merge: the quantiles are {self.tracked} and {other.tracked}")
        index: cython.Py_ssize_t
        for index in range(self.size if other.count else 0):
            share: cython.double = cython.cast(cython.double, other.count) / (self.count + other.count)
            mean: cython.double = (1 - share) * self.estimates[index] + share * other.estimates[index]
            self.estimates[index], self.has_estimates = min(max(mean, -DBL_MAX), DBL_MAX), True
        return 0

    def quantile(self, q: float) -> float | None:
        """The estimate of `q`, which must be one of the tracked quantiles. It has no bound."""
        if q not in self.tracked:
            raise ValueError(f"this sketch tracks only the quantiles {self.tracked}")
        return self.estimates[self.tracked.index(q)] if self.count else None

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        fields.array(self.size)
        index: cython.Py_ssize_t
        for index in range(self.size):
            fields.number(self.shares[index])
        fields.number(self.step)
        fields.flag(self.adaptive)
        fields.flag(self.blend)
        state_size: cython.Py_ssize_t = 2 * self.size if self.has_estimates else 0
        fields.array(state_size)
        for index in range(state_size):
            fields.number(self.estimates[index])
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        quantiles = [fields.number() for _ in range(fields.array())]
        step: cython.double = fields.number()
        adaptive: cython.bint = fields.flag()
        blend: cython.bint = fields.flag()
        if self.shares == cython.NULL:
            self._configure(tuple(quantiles), step, adaptive, blend)
        state_size: cython.Py_ssize_t = fields.array()
        self.has_estimates = state_size > 0
        is_empty: cython.bint = state_size == 0 and self.count == 0
        require(state_size == 2 * self.size or is_empty, "the estimates do not match the quantiles")
        index: cython.Py_ssize_t
        for index in range(state_size):
            self.estimates[index] = fields.number()
            require(isfinite(self.estimates[index]), "an estimate is not finite")
        return 0


envelope.register(Frugal)
