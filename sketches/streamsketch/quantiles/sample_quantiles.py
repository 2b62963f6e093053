# cython: boundscheck=False, wraparound=False, cdivision=True
"""Quantiles of a uniform sample."""

from typing import TYPE_CHECKING

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, log, sqrt
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.keys import put_numbers, sort_keys, take_numbers
from cython.cimports.streamsketch.core.native import (
    MAX_VARINT,
    Keys,
    Reader,
    from_key,
    random_below,
    require,
    resized,
    to_key,
)
from cython.cimports.streamsketch.quantiles.base import new_distribution, widen_range
from cython.cimports.streamsketch.sampling.skips import next_chosen, share_of_merged_sample

from streamsketch.core import envelope, parameters
from streamsketch.errors import IncompatibleSketchError

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch
    from streamsketch.quantiles.base import Distribution, QuantileSketch
else:
    from cython.cimports.streamsketch.core.sketch import Sketch
    from cython.cimports.streamsketch.quantiles.base import Distribution, QuantileSketch


@cython.cclass
class SampleQuantiles(QuantileSketch):
    """SampleQuantiles(epsilon=0.05, delta=0.01, *, seed=None)\n--\n
    Keeps 12 / epsilon**2 * ln(2 / delta) values, so its median is within epsilon * n / 2 places of the true one.

    That holds with chance 1 - `delta`, for any `epsilon`. `seed` makes the sample repeatable. It takes no weights.
    `rank_error` is the tighter bound of Dvoretzky, Kiefer and Wolfowitz, which holds for all ranks at once.

    Massart, "The Tight Constant in the Dvoretzky-Kiefer-Wolfowitz Inequality", 1990.

    >>> sketch = SampleQuantiles(epsilon=0.1, seed=1)
    >>> sketch.update_many(range(100_000))
    >>> sketch.size, abs(sketch.quantile(0.5) - 50_000) < 5_000
    (6358, True)
    """

    takes_weights = False

    delta = cython.declare(cython.double, visibility="readonly")
    size = cython.declare(cython.Py_ssize_t, visibility="readonly")
    keys: Keys
    used: cython.Py_ssize_t
    room: cython.Py_ssize_t
    chosen: uint64_t

    def __init__(self, epsilon: float = 0.05, delta: float = 0.01, *, seed: int | None = None) -> None:
        self.start(seed)
        self._configure(epsilon, delta)

    def __dealloc__(self) -> None:
        PyMem_Free(self.keys)

    def _configure(self, epsilon: float, delta: float) -> None:
        self.epsilon, self.delta = parameters.checked_epsilon(epsilon), parameters.checked_delta(delta)
        self.size = parameters.size_for(ceil(12 / (epsilon * epsilon) * log(2 / delta)), epsilon)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: SampleQuantiles = cython.cast(SampleQuantiles, self.allocate())
        sketch.epsilon, sketch.delta, sketch.size = self.epsilon, self.delta, self.size
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 8 * self.room

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def set_room(self, room: cython.Py_ssize_t) -> cython.int:
        self.keys, self.room = cython.cast(Keys, resized(self.keys, 8 * room)), room
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, value: cython.double) -> cython.int:
        if self.used < self.size:
            if self.used == self.room:
                self.set_room(min(self.size, 2 * self.used + 4))
            self.keys[self.used] = to_key(value)
            self.used += 1
        else:
            if self.chosen <= self.count:
                self.chosen = next_chosen(cython.address(self.random), self.count, self.size)
            if self.chosen == self.count + 1:
                self.keys[random_below(cython.address(self.random), self.size)] = to_key(value)
        widen_range(self, value, value)
        self.count += 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: SampleQuantiles = cython.cast(SampleQuantiles, sketch)
        if other.size != self.size:
            raise IncompatibleSketchError(f"cannot merge: the size is {self.size} here and {other.size} there")
        if other.count == 0:
            return 0
        size: cython.Py_ssize_t = min(self.size, self.used + other.used)
        ours: cython.Py_ssize_t = share_of_merged_sample(cython.address(self.random), size, self.count, other.count)
        self.set_room(max(self.used, ours + other.used))
        self.thin_out(self.keys, self.used, ours)
        memcpy(self.keys + ours, other.keys, 8 * other.used)
        self.thin_out(self.keys + ours, other.used, size - ours)
        self.set_room(size)
        self.used, self.chosen = size, 0
        widen_range(self, other.least, other.most)
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def thin_out(self, keys: Keys, size: cython.Py_ssize_t, wanted: cython.Py_ssize_t) -> cython.void:
        while size > wanted:
            keys[random_below(cython.address(self.random), size)] = keys[size - 1]
            size -= 1

    @cython.cfunc
    def distribution(self) -> Distribution:
        """It sorts a copy, so that a query does not change which values later coins pick."""
        distribution: Distribution = new_distribution(self.used)
        at: cython.Py_ssize_t
        for at in range(self.used):
            distribution.append(self.keys[at], 1)
        sort_keys(distribution.keys, self.used)
        return distribution.accumulated()

    @cython.cfunc
    @cython.exceptval(check=False)
    def rank_slack(self) -> cython.double:
        return sqrt(log(2 / self.delta) / (2 * self.size)) if self.count > cython.cast(uint64_t, self.size) else 0.0

    def rank_error(self) -> float:
        """Every rank is within this of the truth with chance 1 - delta. It is 0 while all values are kept."""
        return float(self.rank_slack())

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        fields.number(self.epsilon)
        fields.number(self.delta)
        fields.number(self.least)
        fields.number(self.most)
        ordered: Distribution = self.distribution()
        fields.end_binary(put_numbers(fields.begin_binary(MAX_VARINT * self.used + 1), ordered.keys, self.used))
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        epsilon: cython.double = fields.epsilon()
        self._configure(epsilon, fields.delta())
        least: cython.double = fields.number()
        most: cython.double = fields.number()
        self.restore_range(least, most)
        reader: Reader = fields.binary()
        used: cython.Py_ssize_t = min(self.count, cython.cast(uint64_t, self.size))
        require(used <= reader.end - reader.at, "the sample is cut short")
        self.set_room(used)
        take_numbers(cython.address(reader), self.keys, used)
        self.used = used
        require(reader.at == reader.end, "there are bytes left over")
        within: cython.bint = used == 0 or (least <= from_key(self.keys[0]) and from_key(self.keys[used - 1]) <= most)
        return require(within, "a value is outside the range")


envelope.register(SampleQuantiles)
