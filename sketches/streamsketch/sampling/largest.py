# cython: boundscheck=False, wraparound=False, cdivision=True
"""The items with the largest values, exactly.

Stored fields, version 1: count, size, the values in descending order as an array of floats, an array of the integers
that order equal values (the smallest first), and the items, as `sampler.py` packs them. There are min(size, count) of
each. An item's integer is SplitMix64's finaliser of its identity.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.item import murmur3
from cython.cimports.streamsketch.core.native import blob_start, require, scramble
from cython.cimports.streamsketch.sampling.ranked import offered_wins, place_of

from streamsketch.core import envelope, packing, parameters

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch
    from streamsketch.sampling.ranked import Ranked
else:
    from cython.cimports.streamsketch.core.sketch import Sketch
    from cython.cimports.streamsketch.sampling.ranked import Ranked


@cython.cclass
class Largest(Ranked):
    """Largest(size=10)\n--\n
    The `size` items with the largest values, largest first. It is exact, and most items cost one comparison.

    Equal values are ordered by a hash, so the answer is the same however the stream is ordered, split and merged.
    This is selection by a heap: Knuth, "The Art of Computer Programming", volume 3, section 5.2.3.

    >>> slowest = Largest(2)
    >>> for page, ms in [("/home", 12), ("/search", 950), ("/cart", 80)]:
    ...     slowest.update(page, ms)
    >>> slowest.items(), slowest.values()
    (['/search', '/cart'], [950.0, 80.0])
    """

    def __init__(self, size: int = 10) -> None:
        self.start_sample(size, None)

    def update(self, item: Any, value: float | None = None, *, identity: int | None = None) -> None:
        """Adds `item` with a finite `value`. Without one, the item is a number and its own value.

        Among equal values, an integer `identity` decides. Without one the item does, so it must be plain data.
        """
        number: cython.double = item if value is None else value
        require(isfinite(number), "a value cannot be NaN or an infinity")
        bits: uint64_t = 0
        if identity is not None:
            bits = parameters.seed_bits(identity)
        elif self.used < self.size or -number <= self.places[0].priority:
            bits = _hash_of(item)
        if self.offer(number, bits):
            self.keep(item)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_object(self, value: Any) -> cython.int:
        self.update(value)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def offer(self, weight: cython.double, identity: uint64_t) -> cython.int:
        """Here the weight is the value, which may be any finite number."""
        self.count += 1
        self.offered.priority, self.offered.tie = 0.0 - weight, scramble(identity)
        return offered_wins(self)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        self.require_same_size(cython.cast(Largest, sketch))
        return self.take_winners(cython.cast(Largest, sketch), float("inf"))

    def values(self) -> list[float]:
        """The value of each of `items()`, largest first."""
        self.put_in_order()
        return [0.0 - place_of(self, rank).priority for rank in range(self.used)]

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        items = self.held_items()
        fields.integer(self.size)
        fields.array(self.used)
        rank: cython.Py_ssize_t
        for rank in range(self.used):
            fields.number(0.0 - place_of(self, rank).priority)
        fields.array(self.used)
        for rank in range(self.used):
            fields.integer(place_of(self, rank).tie)
        self.write_items(fields, items)
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        self.size = fields.size(1)
        self.lay_out(fields.array())
        rank: cython.Py_ssize_t
        for rank in range(self.used):
            value: cython.double = fields.number()
            require(isfinite(value), "a value is not finite")
            place_of(self, rank).priority = 0.0 - value
        require(fields.array() == self.used, "the values do not match the numbers that order them")
        for rank in range(self.used):
            place_of(self, rank).tie = fields.word()
        self.read_items(fields)
        require(len(self.kept) == self.used == self.whole_size(), "the sample does not match the count")
        return self.require_order()


@cython.cfunc
@cython.exceptval(check=True)
def _hash_of(item: object) -> uint64_t:
    packed: bytes = packing.pack_exact(item)
    halves = cython.declare(uint64_t[2])
    murmur3(blob_start(packed), len(packed), parameters.DATASKETCHES_SEED, halves)
    return halves[0]


envelope.register(Largest)
