# cython: boundscheck=False, wraparound=False, cdivision=True
"""A sample with replacement, uniform or weighted.

Stored fields, version 1: count, size, total weight, and the items as `sampler.py` packs them: `size`, or none if empty.
"""

import heapq
from typing import TYPE_CHECKING

import cython
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.native import random_unit, require, saturating_sum

from streamsketch.core import envelope, parameters

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch
    from streamsketch.sampling.sampler import Sampler
else:
    from cython.cimports.streamsketch.core.sketch import Sketch
    from cython.cimports.streamsketch.sampling.sampler import Sampler


@cython.cclass
class WithReplacement(Sampler):
    """WithReplacement(size=10, *, seed=None)\n--\n
    `size` independent slots, each holding an item with a chance in proportion to its weight.

    A slot filled at total weight W is still unchanged at total W' with chance W / W'. So the total at which each
    slot next changes is drawn ahead, and most items cost one comparison.

    `seed` makes it repeatable. Give sketches that will be merged different seeds.
    Each slot is a sample of one by Chao, "A general purpose unequal probability sampling plan", 1982.

    >>> sample = WithReplacement(3, seed=1)
    >>> sample.update("only", weight=2.5)
    >>> sample.items()
    ['only', 'only', 'only']
    """

    total_weight = cython.declare(cython.double, visibility="readonly")
    changes: list[tuple[float, int]]  # a heap of (total weight, slot); empty until it is drawn
    next_change: cython.double

    def __init__(self, size: int = 10, *, seed: int | None = None) -> None:
        self.start_sample(size, seed)

    def update(self, item: object, weight: float = 1.0) -> None:
        """Adds `item`, whose `weight` is finite and above 0."""
        self.add_weighted(item, parameters.checked_weight(weight))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def offer(self, weight: cython.double, identity: uint64_t) -> cython.int:
        if self.count and not self.changes:
            self.changes = []
            for slot in range(self.size):
                self.schedule(slot)
        self.count += 1
        self.total_weight = saturating_sum(self.total_weight, weight)
        return self.total_weight > self.next_change

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def schedule(self, slot: cython.Py_ssize_t) -> cython.int:
        heapq.heappush(self.changes, (self.total_weight / random_unit(cython.address(self.random)), slot))
        self.next_change = self.changes[0][0]
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def keep(self, item: object) -> cython.int:
        if not self.kept:
            return self.replace_all([item] * self.size)
        while self.total_weight > self.next_change:
            slot = heapq.heappop(self.changes)[1]
            self.put(slot, item)
            self.schedule(slot)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: WithReplacement = cython.cast(WithReplacement, sketch)
        self.require_same_size(other)
        self.total_weight, self.changes = saturating_sum(self.total_weight, other.total_weight), []
        slot: cython.Py_ssize_t
        for slot in range(len(other.kept)):
            if not self.count or random_unit(cython.address(self.random)) <= other.total_weight / self.total_weight:
                self.put(slot, other.kept[slot])
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        fields.integer(self.size)
        fields.number(self.total_weight)
        self.write_items(fields, self.kept)
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        self.size = fields.size(1)
        total: cython.double = fields.number()
        self.total_weight = total
        self.read_items(fields)
        require(len(self.kept) == (self.size if self.count else 0), "the sample does not match the count")
        return require(isfinite(total) and (total > 0 if self.count else total == 0), "a bad total")


envelope.register(WithReplacement)
