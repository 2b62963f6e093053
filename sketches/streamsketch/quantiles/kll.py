# cython: boundscheck=False, wraparound=False, cdivision=True
"""Quantiles by levels of compactors: KLL, and the classic summary with levels of equal size.

A value on level h stands for 2**h values. Compacting a level sends the even or the odd of its sorted positions up,
which moves any one rank by 0 or by 2**h, in a direction that a coin picks. The level's next compaction takes the
opposite side (Ivkin, Liberty, Lang, Karnin and Braverman, 2019), so the two together still move it by at most 2**h.

The sketch adds 4**h to `variance` for each coin, and merges add theirs. By Hoeffding's inequality a rank is then off
by more than sqrt(2 * variance * ln(2 / delta)) with chance at most delta, whatever the input and the merge tree.
Where one more coin would take that past epsilon * count, the sketch grows in place of compacting.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, isfinite, log, sqrt
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy, memmove
from cython.cimports.streamsketch.core.keys import merge_into, put_numbers, sort_keys, take_numbers, workspace
from cython.cimports.streamsketch.core.native import (
    MAX_VARINT,
    Bytes,
    Keys,
    Reader,
    bit,
    blob_start,
    blob_until,
    from_key,
    new_blob,
    put_varint,
    random_bits,
    reader_of,
    require,
    resized,
    take_varint,
    to_key,
)
from cython.cimports.streamsketch.quantiles.base import new_distribution, widen_range

from streamsketch.core import envelope, parameters
from streamsketch.interchange import kll as images

if TYPE_CHECKING:
    from cython.cimports.streamsketch.quantiles.kll import Levels

    from streamsketch.core.sketch import Sketch
    from streamsketch.quantiles.base import Distribution, QuantileSketch

_MIN_CAPACITY = cython.declare(cython.Py_ssize_t, 8)
_MAX_WIDTH = cython.declare(cython.Py_ssize_t, 1 << 32)


@cython.cclass
class Compactors(QuantileSketch):
    """One array holds all levels, the top one first. Level h is keys[levels[h + 1].end : levels[h].end].

    Levels share their room: nothing is compacted until all are full together. All but level 0 are sorted.
    """

    delta = cython.declare(cython.double, visibility="readonly")
    keys: Keys
    room: cython.Py_ssize_t
    levels: Levels
    height: cython.int
    width: cython.Py_ssize_t  # the top level's capacity
    limit: cython.Py_ssize_t  # all levels' capacity
    variance: cython.double
    budget: cython.double  # the variance allowed, over count squared
    unpaired: uint64_t  # bit h: level h has tossed a coin and not yet taken the opposite side
    coins: uint64_t  # bit h: the side it took

    def __init__(self, epsilon: float = 0.01, delta: float = 0.01, *, seed: int | None = None) -> None:
        self.start(seed)
        self.configure(parameters.checked_epsilon(epsilon), parameters.checked_delta(delta))

    def __dealloc__(self) -> None:
        PyMem_Free(self.keys)
        PyMem_Free(self.levels)

    @cython.cfunc
    @cython.exceptval(check=False)
    def taper(self) -> cython.double:
        """A level's capacity as a share of the next one's."""
        return 2.0 / 3.0

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def configure(self, epsilon: cython.double, delta: cython.double) -> cython.int:
        self.epsilon, self.delta = epsilon, delta
        self.budget = epsilon * epsilon / (2 * log(2 / delta))
        # Found by trial: at this width, streams and merges seldom need the sketch to grow.
        self.width = cython.cast(cython.Py_ssize_t, ceil(0.6 / self.taper() / sqrt(self.budget)))
        return self.set_height(1)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: Compactors = cython.cast(Compactors, self.allocate())
        sketch.configure(self.epsilon, self.delta)
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 8 * self.room + cython.sizeof(self.levels[0]) * (self.height + 1)

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def set_height(self, height: cython.int) -> cython.int:
        """Adds empty levels on top, and shares out the capacities."""
        self.levels = cython.cast(Levels, resized(self.levels, cython.sizeof(self.levels[0]) * (height + 1)))
        h: cython.int
        for h in range(self.height, height + 1):
            self.levels[h].end = 0
        self.height = height
        self.limit = 0
        capacity: cython.double = self.width
        for h in range(height - 1, -1, -1):
            self.levels[h].capacity = max(_MIN_CAPACITY, cython.cast(cython.Py_ssize_t, capacity))
            self.limit += self.levels[h].capacity
            capacity *= self.taper()
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def set_room(self, room: cython.Py_ssize_t) -> cython.int:
        self.keys = cython.cast(Keys, resized(self.keys, 8 * room))
        self.room = room
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, value: cython.double) -> cython.int:
        if self.levels[0].end >= self.limit:
            self.compact_to(self.count, 1)
        size: cython.Py_ssize_t = self.levels[0].end
        if size == self.room:
            self.set_room(min(self.limit, 2 * size + 4))
        self.keys[size] = to_key(value)
        self.levels[0].end = size + 1
        widen_range(self, value, value)
        self.count += 1
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def compact_to(self, count: cython.double, spare: cython.Py_ssize_t) -> cython.int:
        """Compacts until there is room for `spare` more values."""
        while self.levels[0].end + spare > self.limit:
            h: cython.int = 0
            while self.levels[h].end - self.levels[h + 1].end < self.levels[h].capacity:
                h += 1
            if not self.unpaired & bit(h):
                cost: cython.double = cython.cast(cython.double, bit(h)) * bit(h)
                allowed: cython.double = self.budget * count * count
                # Variance already over the budget came from a coarser sketch, and growing cannot undo it.
                if self.variance <= allowed < self.variance + cost:
                    self.width += 1 + self.width // 16
                    self.set_height(self.height)
                    continue
                self.variance += cost
                self.coins ^= random_bits(cython.address(self.random)) & bit(h)
            self.unpaired ^= bit(h)
            self.coins ^= bit(h)
            self.compact(h, (self.coins >> h) & 1)
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def compact(self, h: cython.int, side: cython.Py_ssize_t) -> cython.int:
        if h + 1 == self.height:
            self.set_height(h + 2)
        levels: Levels = self.levels
        start: cython.Py_ssize_t = levels[h + 1].end
        run: Keys = self.keys + start
        if h == 0:
            sort_keys(run, levels[0].end - start)
        pairs: cython.Py_ssize_t = (levels[h].end - start) >> 1
        promoted: Keys = workspace(pairs)
        position: cython.Py_ssize_t
        for position in range(pairs):
            promoted[position] = run[2 * position + side]
        merge_into(self.keys + levels[h + 2].end, start - levels[h + 2].end, promoted, pairs)
        # An odd one out, the largest, stays on its level.
        memmove(run + pairs, run + 2 * pairs, 8 * (levels[0].end - start - 2 * pairs))
        levels[h + 1].end += pairs
        for position in range(h + 1):
            levels[position].end -= pairs
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: Compactors = cython.cast(Compactors, sketch)
        if other.count == 0:
            return 0
        if other.height > self.height:
            self.set_height(other.height)
        if self.levels[0].end + other.levels[0].end > self.room:
            self.set_room(self.levels[0].end + other.levels[0].end)
        h: cython.int
        for h in range(other.height):
            size: cython.Py_ssize_t = self.levels[h].end - self.levels[h + 1].end
            above: cython.Py_ssize_t = other.levels[h + 1].end
            more: cython.Py_ssize_t = other.levels[h].end - above
            run: Keys = self.keys + self.levels[h + 1].end + above
            if above:
                memmove(run, run - above, 8 * size)
            if h:
                merge_into(run, size, other.keys + above, more)
            else:
                memcpy(run + size, other.keys + above, 8 * more)
            self.levels[h].end += other.levels[h].end
        widen_range(self, other.least, other.most)
        self.variance += other.variance
        inherited: uint64_t = other.unpaired & ~self.unpaired
        self.coins = (self.coins & ~inherited) | (other.coins & inherited)
        self.unpaired |= inherited
        self.compact_to(self.count + other.count, 0)
        if self.room > self.limit + self.limit // 4:
            self.set_room(self.limit)
        return 0

    def _twin(self) -> Any:
        # Both sides have the same errors, so these double: the variance is four times one side's.
        twin: Compactors = self.copy()
        twin.variance *= 3
        twin.unpaired = self.unpaired = 0
        return twin

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def sort_bottom(self) -> cython.int:
        return sort_keys(self.keys + self.levels[1].end, self.levels[0].end - self.levels[1].end)

    @cython.cfunc
    def distribution(self) -> Distribution:
        distribution: Distribution = new_distribution(self.levels[0].end)
        self.sort_bottom()
        h: cython.int
        for h in range(self.height):
            start: cython.Py_ssize_t = self.levels[h + 1].end
            distribution.add_run(self.keys + start, self.levels[h].end - start, bit(h))
        return distribution.accumulated()

    @cython.cfunc
    @cython.exceptval(check=False)
    def rank_slack(self) -> cython.double:
        return min(1.0, self.epsilon * sqrt(self.variance / self.budget) / self.count) if self.count else 0.0

    def rank_error(self) -> float:
        """A rank is within this of the truth with chance 1 - delta: 0 while exact, and at most epsilon.

        Only merging in a coarser sketch, or this sketch itself, can take it above epsilon.
        """
        return float(self.rank_slack())

    def _values_by_level(self) -> list[list[float]]:
        self.sort_bottom()
        return [
            [from_key(self.keys[i]) for i in range(self.levels[h + 1].end, self.levels[h].end)]
            for h in range(self.height)
        ]

    def _take_levels(self, levels: list[list[float]], least: float, most: float) -> None:
        """Fills an empty sketch with another library's levels, whose error is taken to be epsilon."""
        self.set_height(len(levels))
        self.set_room(sum(map(len, levels)))
        at: cython.Py_ssize_t = 0
        for h in reversed(range(len(levels))):
            for value in sorted(levels[h]):
                self.keys[at] = to_key(value)
                at += 1
            self.levels[h].end = at
            self.count += len(levels[h]) << h
        self.restore_range(least, most)
        self.variance = self.budget * self.count * self.count if len(levels) > 1 else 0.0

    def _fields(self) -> tuple[Any, ...]:
        blob: bytes = new_blob(MAX_VARINT * (self.levels[0].end + 2 * self.height + 1))
        self.sort_bottom()
        out: Bytes = put_varint(blob_start(blob), self.height)
        h: cython.int
        for h in range(self.height - 1, -1, -1):
            size: cython.Py_ssize_t = self.levels[h].end - self.levels[h + 1].end
            out = put_numbers(put_varint(out, size), self.keys + self.levels[h + 1].end, size)
        coins = (self.unpaired, self.coins & self.unpaired)
        extremes = (self.least, self.most)
        return (self.epsilon, self.delta, self.width, self.variance, *coins, *extremes, blob_until(blob, out))

    def _restore(
        self,
        epsilon: float,
        delta: float,
        width: int,
        variance: float,
        unpaired: int,
        coins: int,
        least: float,
        most: float,
        blob: bytes,
    ) -> None:
        self.configure(parameters.checked_epsilon(epsilon), parameters.checked_delta(delta))
        self.width, self.variance, self.unpaired, self.coins = width, variance, unpaired, coins
        require(0 < self.width <= _MAX_WIDTH and isfinite(variance) and variance >= 0, "a size is impossible")
        self.restore_range(least, most)
        reader: Reader = reader_of(blob)
        height: uint64_t = take_varint(cython.address(reader))
        require(1 <= height <= 62, "the number of levels is impossible")
        self.set_height(height)
        weight_left: uint64_t = self.count
        h: cython.int
        for h in range(self.height - 1, -1, -1):
            size: uint64_t = take_varint(cython.address(reader))
            require(size <= cython.cast(uint64_t, reader.end - reader.at), "a level is cut short")
            require(size <= weight_left >> h, "the weights exceed the count")
            weight_left -= size << h
            start: cython.Py_ssize_t = self.levels[h + 1].end
            self.levels[h].end = start + size
            if size:
                self.set_room(start + size)
                take_numbers(cython.address(reader), self.keys + start, size)
                within: cython.bint = least <= from_key(self.keys[start]) and from_key(self.keys[self.room - 1]) <= most
                require(within, "a value is outside the range")
        require(weight_left == 0 and reader.at == reader.end, "the levels do not add up to the count")


@cython.cclass
class KLL(Compactors):
    """Quantiles with a rank error of at most `epsilon`, with chance 1 - `delta`, after any merges.

    Lower levels are smaller, so memory hardly grows with the stream (Karnin, Lang and Liberty, 2016).

    >>> sketch = KLL(epsilon=0.01, seed=1)
    >>> sketch.update_many(range(1, 100_001))
    >>> abs(sketch.quantile(0.5) - 50_000) <= 1_000 and sketch.rank_error() <= 0.01
    True
    """

    def to_datasketches(self, *, floats: bool = False) -> bytes:
        """An Apache DataSketches KLL image of doubles. BigQuery reads only `floats`, which rounds the values."""
        error = max(self.epsilon, self.rank_error())
        return images.write(images.Contents(self._values_by_level(), self.least, self.most, error), floats)

    @staticmethod
    def from_datasketches(data: bytes, *, floats: bool | None = None) -> "KLL":
        """The header does not say whether an image has floats. Without `floats`, its length decides."""
        contents = images.read(data, floats)
        sketch = KLL(contents.rank_error)
        sketch._take_levels(contents.levels, contents.least, contents.most)
        return sketch


@cython.cclass
class EvenOdd(Compactors):
    """KLL's guarantee from levels of equal size: the classic mergeable summary (Agarwal and others, 2012).

    Its memory grows with the logarithm of the stream's length.

    >>> sketch = EvenOdd(epsilon=0.01, seed=1)
    >>> sketch.update_many(range(1, 100_001))
    >>> abs(sketch.quantile(0.5) - 50_000) <= 1_000
    True
    """

    @cython.cfunc
    @cython.exceptval(check=False)
    def taper(self) -> cython.double:
        return 1.0


envelope.register(KLL)
envelope.register(EvenOdd)
