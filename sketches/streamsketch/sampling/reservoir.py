# cython: boundscheck=False, wraparound=False, cdivision=True
"""A uniform sample without replacement.

Stored fields, version 1: count, size, and min(size, count) items, as `sampler.py` packs them.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.native import random_below, require
from cython.cimports.streamsketch.sampling.skips import next_chosen, share_of_merged_sample

from streamsketch.core import envelope

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch
    from streamsketch.sampling.sampler import Sampler
else:
    from cython.cimports.streamsketch.core.sketch import Sketch
    from cython.cimports.streamsketch.sampling.sampler import Sampler


@cython.cclass
class Reservoir(Sampler):
    """Reservoir(size=10, *, seed=None)\n--\n
    Every subset of `size` items is equally likely to be the sample, also after merges of unequal streams.

    `seed` makes it repeatable. Give sketches that will be merged different seeds.
    Vitter, "Random sampling with a reservoir", 1985.

    >>> sample = Reservoir(3, seed=1)
    >>> sample.update_many(range(1000))
    >>> len(sample.items()), sample.count
    (3, 1000)
    """

    chosen: uint64_t  # the position in the stream of the next item to keep; 0 until it is drawn

    def __init__(self, size: int = 10, *, seed: int | None = None) -> None:
        self.start_sample(size, seed)

    def update(self, item: object) -> None:
        """Adds `item`, which may be any object."""
        self.add_object(item)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def offer(self, weight: cython.double, identity: uint64_t) -> cython.int:
        if self.chosen <= self.count:
            self.chosen = next_chosen(cython.address(self.random), self.count, self.size)
        self.count += 1
        return self.count == self.chosen

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def keep(self, item: object) -> cython.int:
        if len(self.kept) < self.size:
            return self.put(self.size, item)
        return self.put(random_below(cython.address(self.random), self.size), item)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: Reservoir = cython.cast(Reservoir, sketch)
        self.require_same_size(other)
        size: cython.Py_ssize_t = min(self.size, len(self.kept) + len(other.kept))
        ours: cython.Py_ssize_t = share_of_merged_sample(cython.address(self.random), size, self.count, other.count)
        self.chosen = 0
        return self.replace_all(self.subsample(self.kept, ours) + self.subsample(other.kept, size - ours))

    @cython.final
    @cython.cfunc
    def subsample(self, items: list[Any], size: cython.Py_ssize_t) -> list[Any]:
        items = items[:]
        while len(items) > size:
            items[random_below(cython.address(self.random), len(items))] = items[len(items) - 1]
            items.pop()
        return items

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        fields.integer(self.size)
        self.write_items(fields, self.kept)
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        self.size = fields.size(1)
        self.read_items(fields)
        return require(len(self.kept) == self.whole_size(), "the sample does not match the count")


envelope.register(Reservoir)
