# cython: boundscheck=False, wraparound=False, cdivision=True
"""Levels of compactors, which KLL, EvenOdd and Paired are built on.

A value on level h stands for 2**h values. Compacting a level sends the even or the odd of its sorted positions up,
which moves any one rank by 0 or by 2**h, in a direction that a coin picks. The level's next compaction takes the
opposite side (Ivkin, Liberty, Lang, Karnin and Braverman, 2019), so the two together still move it by at most 2**h.

The sketch adds 4**h to `variance` for each coin, and merges add theirs. By Hoeffding's inequality a rank is then off
by more than sqrt(2 * variance * ln(2 / delta)) with chance at most delta, whatever the input and the merge tree.
Where one more coin would take that past epsilon * count, the sketch grows in place of compacting.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, log, sqrt
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy, memmove
from cython.cimports.streamsketch.core.keys import merge_into, sort_keys, workspace
from cython.cimports.streamsketch.core.native import Doubles, Keys, bit, from_key, random_bits, resized, to_key
from cython.cimports.streamsketch.quantiles.base import new_distribution, widen_range
from cython.cimports.streamsketch.quantiles.weighted import Policy, WeightedValues

if TYPE_CHECKING:
    from cython.cimports.streamsketch.quantiles.compactors import Levels

    from streamsketch.core.sketch import Sketch
    from streamsketch.quantiles.base import Distribution, QuantileSketch

_MIN_CAPACITY = cython.declare(cython.Py_ssize_t, 8)


@cython.no_gc
@cython.cclass
class Compactors(QuantileSketch):
    """One array holds all levels, the top one first. Level h is keys[levels[h + 1].end : levels[h].end].

    Levels share their room: nothing is compacted until all are full together. All but level 0 are sorted.
    """

    if TYPE_CHECKING:  # compactors.pxd says what these are.
        delta: float
        keys: Keys
        room: int
        levels: Levels
        height: int
        width: int
        limit: int
        variance: float
        budget: float
        unpaired: int
        coins: int
        weighted: WeightedValues

    def __dealloc__(self) -> None:
        PyMem_Free(self.keys)
        PyMem_Free(self.levels)

    @cython.cfunc
    @cython.exceptval(check=False)
    def taper(self) -> cython.double:
        """A level's capacity as a share of the next one's."""
        return 2.0 / 3.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def width_for_new_level(self) -> cython.Py_ssize_t:
        return self.width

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
        if self.weighted is not None:
            return cython.sizeof(self.weighted.entries[0]) * self.weighted.room
        return 8 * self.room + cython.sizeof(self.levels[0]) * (self.height + 1)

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

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def set_room(self, room: cython.Py_ssize_t) -> cython.int:
        self.keys = cython.cast(Keys, resized(self.keys, 8 * room))
        self.room = room
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, value: cython.double) -> cython.int:
        if self.weighted is not None:
            return self.add_weighted_number(value, 1.0)
        key: uint64_t = to_key(value)
        widen_range(self, value, value)
        return self.append(cython.address(key), 1)

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def append(self, keys: Keys, size: cython.Py_ssize_t) -> cython.int:
        """Adds values of weight 1 to the levels, in order. The caller first widens the range."""
        at: cython.Py_ssize_t
        for at in range(size):
            if self.levels[0].end >= self.limit:
                self.compact_to(self.count, 1)
            end: cython.Py_ssize_t = self.levels[0].end
            if end == self.room:
                self.set_room(min(self.limit, 2 * end + 4))
            self.keys[end] = keys[at]
            self.levels[0].end = end + 1
            self.count += 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_weighted_number(self, value: cython.double, weight: cython.double) -> cython.int:
        if weight == 1 and self.weighted is None:
            return self.add_number(value)
        self.start_weighing()
        self.weighted.add(to_key(value), self.accept_weight(weight))
        widen_range(self, value, value)
        self.count += 1
        return self.finish_adding(self.count)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def start_weighing(self) -> cython.int:
        """Moves the values from the levels to where each has its own weight, unless they are there already."""
        if self.weighted is None:
            weighted: WeightedValues = WeightedValues.__new__(WeightedValues)
            self.copy_values_to(weighted)
            self.weighted, self.height = weighted, 0
            self.set_height(1)
            self.set_room(0)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def copy_values_to(self, target: WeightedValues) -> cython.int:
        h: cython.int
        at: cython.Py_ssize_t
        for h in range(self.height):
            for at in range(self.levels[h + 1].end, self.levels[h].end):
                target.add(self.keys[at], bit(h))
        if self.weighted is not None:
            for at in range(self.weighted.used):
                target.add(self.weighted.entries[at].key, self.weighted.entries[at].weight)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_tallies(
        self, keys: Keys, weights: Doubles, size: cython.Py_ssize_t, count: uint64_t, weighting: cython.int
    ) -> cython.int:
        """Adds `count` values, given as sorted keys and the weight of each. Uses the workspace."""
        if size == 0:
            return 0
        at: cython.Py_ssize_t
        h: cython.int
        if weighting or self.weighted is not None:
            self.start_weighing()
            self.weighting = max(self.weighting, weighting)
            for at in range(size):
                self.weighted.add(keys[at], weights[at])
        else:
            # A key goes to level h for each bit h of its tally. The top level stays low enough to be well filled,
            # or the levels below it would get too little room. There, a key is repeated as often as it takes.
            top: cython.int = 0
            while count >> top > 2 * cython.cast(uint64_t, self.width):
                top += 1
            for h in range(top + 1):
                run: Keys = workspace(size + (count >> top))
                length: cython.Py_ssize_t = 0
                for at in range(size):
                    copies: uint64_t = cython.cast(uint64_t, weights[at]) >> h
                    copies = min(copies, (count >> top) + size - length) if h == top else copies & 1
                    while copies:
                        run[length] = keys[at]
                        length += 1
                        copies -= 1
                self.add_to_level(h, run, length)
        widen_range(self, from_key(keys[0]), from_key(keys[size - 1]))
        self.count += count
        return self.finish_adding(self.count)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_to_level(self, h: cython.int, keys: Keys, size: cython.Py_ssize_t) -> cython.int:
        """The keys are sorted."""
        if size == 0:
            return 0
        if h >= self.height:
            self.set_height(h + 1)
        if self.levels[0].end + size > self.room:
            self.set_room(self.levels[0].end + size)
        start: cython.Py_ssize_t = self.levels[h + 1].end
        end: cython.Py_ssize_t = self.levels[h].end
        if h:
            memmove(self.keys + end + size, self.keys + end, 8 * (self.levels[0].end - end))
            merge_into(self.keys + start, end - start, keys, size)
        else:
            memcpy(self.keys + end, keys, 8 * size)
        lower: cython.int
        for lower in range(h + 1):
            self.levels[lower].end += size
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def finish_adding(self, count: uint64_t) -> cython.int:
        """Compacts as needed, now that there are `count` values in all."""
        if self.weighted is not None:
            policy: Policy = Policy(self.width, self.taper(), self.budget)
            self.variance = self.weighted.compact(policy, self.variance, cython.address(self.random))
            return 0
        self.compact_to(count, 0)
        if self.room > self.limit + self.limit // 4:
            self.set_room(self.limit)
        return 0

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

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def compact(self, h: cython.int, side: cython.Py_ssize_t) -> cython.int:
        if h + 1 == self.height:
            self.width = self.width_for_new_level()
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
        if self.weighted is None and other.weighted is None:
            self.absorb_levels(other)
        else:
            self.start_weighing()
            other.copy_values_to(self.weighted)
            self.weighting = max(self.weighting, other.weighting)
        widen_range(self, other.least, other.most)
        self.variance += other.variance
        return self.finish_adding(self.count + other.count)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb_levels(self, other: Compactors) -> cython.int:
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
        inherited: uint64_t = other.unpaired & ~self.unpaired
        self.coins = (self.coins & ~inherited) | (other.coins & inherited)
        self.unpaired |= inherited
        return 0

    def _twin(self) -> Any:
        twin: Compactors = self.copy()
        self.prepare_to_merge_with_copy(twin)
        return twin

    @cython.cfunc
    @cython.exceptval(check=False)
    def prepare_to_merge_with_copy(self, twin: Compactors) -> cython.void:
        """Both sides have the same errors, so these double: the variance is four times one side's."""
        twin.variance *= 3
        twin.unpaired = self.unpaired = 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def sort_bottom(self) -> cython.int:
        return sort_keys(self.keys + self.levels[1].end, self.levels[0].end - self.levels[1].end)

    @cython.cfunc
    def distribution(self) -> Distribution:
        distribution: Distribution
        if self.weighted is not None:
            distribution = self.weighted.distribution()
            return distribution.accumulated()
        distribution = new_distribution(self.levels[0].end)
        self.sort_bottom()
        h: cython.int
        for h in range(self.height):
            start: cython.Py_ssize_t = self.levels[h + 1].end
            distribution.add_run(self.keys + start, self.levels[h].end - start, bit(h))
        return distribution.accumulated()

    @cython.cfunc
    @cython.exceptval(check=False)
    def rank_slack(self) -> cython.double:
        total: cython.double = self.count if self.weighted is None else self.weighted.total
        return min(1.0, self.epsilon * sqrt(self.variance / self.budget) / total) if self.count else 0.0

    def rank_error(self) -> float:
        """A rank is within this of the truth with chance 1 - delta: 0 while exact, and at most epsilon.

        Only merging in a coarser sketch, or this sketch itself, can take it above epsilon.
        """
        return float(max(self.rank_slack(), self.rounding_slack(0.5)))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def duplicate(self, sketch: Sketch) -> cython.int:
        if self.weighted is not None:
            return Sketch.duplicate(self, sketch)
        twin: Compactors = cython.cast(Compactors, sketch)
        twin.least, twin.most, twin.width, twin.variance = self.least, self.most, self.width, self.variance
        twin.set_height(self.height)
        return twin.absorb_levels(self)
