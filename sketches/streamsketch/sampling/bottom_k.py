# cython: boundscheck=False, wraparound=False, cdivision=True
"""A sample without replacement, uniform or weighted, by smallest priority (Efraimidis and Spirakis, 2006)."""

import heapq
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.libc.math import log
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.native import require, scramble, to_unit

from streamsketch.core import envelope, parameters

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch
    from streamsketch.sampling.sampler import Sampler
else:
    from cython.cimports.streamsketch.core.sketch import Sketch
    from cython.cimports.streamsketch.sampling.sampler import Sampler


@cython.cclass
class BottomK(Sampler):
    """Keeps the `size` items of smallest -ln(u) / weight, with u uniform. Most items cost one comparison.

    With an `identity`, such as a record's offset, u follows from it and the seed. The sample is then the same in
    every run, however the stream is split and merged.

    >>> sample = BottomK(1, seed=1)
    >>> sample.update("light", weight=1e-9)
    >>> sample.update("heavy", weight=1e9)
    >>> sample.items()
    ['heavy']
    """

    salt: uint64_t
    largest: list[tuple[float, int]]  # a heap of (-priority, slot)
    threshold: cython.double
    offered: cython.double

    def __cinit__(self) -> None:
        self.largest = []

    def __init__(self, size: int = 10, *, seed: int | None = None) -> None:
        self.start_sample(size, seed)
        self.salt = 0 if seed is None else parameters.seed_bits(seed)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: BottomK = cython.cast(BottomK, self.allocate())
        sketch.size, sketch.salt = self.size, self.salt
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 112 + self.kept_bytes + 88 * len(self.largest)

    def update(self, item: object, weight: float = 1.0, *, identity: int | None = None) -> None:
        """`identity` must differ from that of every other item in all sketches that will be merged."""
        parameters.checked_weight(weight)
        if identity is None:
            self.add_weighted(item, weight)
        elif self.offer(weight, parameters.seed_bits(identity)):
            self.keep(item)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def offer(self, weight: cython.double, identity: uint64_t) -> cython.int:
        self.count += 1
        self.offered = -log(to_unit(scramble(scramble(identity) + scramble(~self.salt)))) / weight
        return len(self.largest) < self.size or self.offered < self.threshold

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def keep(self, item: object) -> cython.int:
        slot = len(self.largest) if len(self.largest) < self.size else heapq.heappop(self.largest)[1]
        heapq.heappush(self.largest, (-self.offered, slot))
        self.threshold = -self.largest[0][0]
        return self.put(slot, item)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: BottomK = cython.cast(BottomK, sketch)
        self.require_same_size(other)
        for negated, slot in other.largest:
            self.offered = -negated
            if len(self.largest) < self.size or self.offered < self.threshold:
                self.keep(other.kept[slot])
        return 0

    def items(self) -> list[Any]:
        """The sample, smallest priority first. Any beginning of it is a sample too."""
        return [self.kept[slot] for _, slot in sorted(self.largest, reverse=True)]

    def _fields(self) -> tuple[Any, ...]:
        return self.size, self.salt, sorted([-negated for negated, _ in self.largest]), self.pack_items(self.items())

    def _restore(self, size: int, salt: int, priorities: list[float], blob: bytes) -> None:
        self.size, self.salt = parameters.checked_size(size), salt
        items = self.unpack_items(blob)
        require(len(items) == len(priorities) == min(size, self.count), "the sample does not match the count")
        for priority, item in zip(priorities, items, strict=True):
            require(priority >= 0, "a priority is impossible")
            self.offered = priority
            self.keep(item)


envelope.register(BottomK)
