# cython: boundscheck=False, wraparound=False, cdivision=True
"""A sample without replacement, uniform or weighted, by smallest priority.

Efraimidis and Spirakis, "Weighted random sampling with a reservoir", 2006.

A sketch that began as a `successor` is thinned: it holds only the items whose priority is at most its ceiling.

Stored fields, version 1: count, size, seed, the priorities in ascending order as an array of floats, and the items in
that order, as `sampler.py` packs them. There are min(size, count) of each.

Version 2: count, size, seed, whether it is thinned, priorities, items. The priorities are binary: the 64 bits of each
double as an integer, written by `coding.put_rising` with repeats allowed. There is one for each item, and in a thinned
sketch one more, which is the ceiling. A thinned sketch has fewer than min(size, count) items.
"""

from typing import TYPE_CHECKING

import cython
from cython.cimports.libc.math import INFINITY, fabs, log
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.coding import coded_room, put_rising, take_rising
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.keys import workspace
from cython.cimports.streamsketch.core.native import (
    Keys,
    Reader,
    load64,
    load_double,
    require,
    scramble,
    to_unit,
)
from cython.cimports.streamsketch.sampling.ranked import ELSEWHERE, offered_wins, place_of

from streamsketch.core import envelope, parameters

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch
    from streamsketch.sampling.ranked import Ranked
else:
    from cython.cimports.streamsketch.core.sketch import Sketch
    from cython.cimports.streamsketch.sampling.ranked import Ranked


@cython.cclass
class BottomK(Ranked):
    """BottomK(size=10, *, seed=None)\n--\n
    Keeps the `size` items of smallest -ln(u) / weight, with u uniform. Most items cost one comparison.

    So items are drawn one after another, each with a chance in proportion to its weight. With an `identity`, such as
    a record's offset, u follows from it and `seed`. The sample is then the same in every run, however the stream is
    split and merged. Efraimidis and Spirakis, "Weighted random sampling with a reservoir", 2006.

    >>> sample = BottomK(1, seed=1)
    >>> sample.update("light", weight=1e-9)
    >>> sample.update("heavy", weight=1e9)
    >>> sample.items()
    ['heavy']
    """

    salt: uint64_t
    ceiling: cython.double  # items above it may have been left out, so none is taken
    bar: cython.double  # no item above it can win: the last place's priority when that was last looked at

    def __cinit__(self) -> None:
        self.ceiling = self.bar = INFINITY

    def __init__(self, size: int = 10, *, seed: int | None = None) -> None:
        self.start_sample(size, seed)
        self.salt = 0 if seed is None else parameters.seed_bits(seed)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: BottomK = cython.cast(BottomK, self.allocate())
        sketch.size, sketch.salt = self.size, self.salt
        return sketch

    def update(self, item: object, weight: float = 1.0, *, identity: int | None = None) -> None:
        """Adds `item`, whose `weight` is finite and above 0.

        `identity` must differ from that of every other item in all sketches that will be merged.
        """
        parameters.checked_weight(weight)
        if identity is None:
            self.add_weighted(item, weight)
        elif self.offer(weight, parameters.seed_bits(identity)):
            self.keep(item)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def offer(self, weight: cython.double, identity: uint64_t) -> cython.int:
        self.count += 1
        draw: cython.double = to_unit(scramble(scramble(identity) + scramble(~self.salt)))
        # -ln(u) is at least 1 - u, which turns most items away with no logarithm.
        if (1 - draw) / weight > self.bar:
            return 0
        if self.used >= self.size:
            self.bar = self.places[0].priority
        self.offered.priority = -log(draw) / weight
        return offered_wins(self) and self.offered.priority <= self.ceiling

    def successor(self) -> "BottomK":
        """An empty sketch for the rest of the stream, which holds no item that has already lost to this one's.

        Merging this sketch and its successors, in any order, gives the sample of the whole stream. A successor on its
        own holds a sample of its part that is just as fair, but may be shorter than `size`.
        """
        later: BottomK = cython.cast(BottomK, self.spawn())
        later.reserve(self.used)
        at: cython.Py_ssize_t
        for at in range(self.used):
            later.places[at] = self.places[at]
            later.places[at].slot = ELSEWHERE
        later.used, later.in_order, later.ceiling = self.used, self.in_order, self.ceiling
        return later

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def is_thinned(self) -> cython.bint:
        held: cython.Py_ssize_t = len(self.kept)
        return held < self.size and cython.cast(uint64_t, held) < self.count

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def complete_up_to(self) -> cython.double:
        """Up to this priority, the sketch lacks no item that belongs in its sample."""
        if not self.is_thinned():
            return INFINITY
        return min(self.ceiling, self.places[0].priority) if self.used == self.size else self.ceiling

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: BottomK = cython.cast(BottomK, sketch)
        self.require_same_size(other)
        self.bar = INFINITY
        self.ceiling = min(self.complete_up_to(), other.complete_up_to())
        # What lies above a ceiling may have lost to an item that was left out.
        if self.used > len(self.kept) or (self.used and self.places[0].priority > self.ceiling):
            self.take_held(self, self.ceiling)
        return self.take_winners(other, self.ceiling)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def duplicate(self, sketch: Sketch) -> cython.int:
        for item in self.kept:
            if type(item) is not bytes:  # It might be changed, so it cannot be shared.
                return Sketch.duplicate(self, sketch)
        twin: BottomK = cython.cast(BottomK, sketch)
        twin.ceiling = self.complete_up_to()
        return twin.take_held(self, INFINITY)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        items = self.held_items()
        coded: cython.bint = fields.compact or self.is_thinned()
        fields.integer(self.size)
        fields.integer(self.salt)
        if coded:
            fields.flag(self.is_thinned())
            self.write_coded_priorities(fields)
        else:
            fields.array(len(items))
            rank: cython.Py_ssize_t
            for rank in range(self.used):
                if place_of(self, rank).slot != ELSEWHERE:
                    fields.number(place_of(self, rank).priority)
        self.write_items(fields, items)
        return 2 if coded else 1

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_coded_priorities(self, fields: FieldWriter) -> cython.int:
        bits: Keys = workspace(self.used + 1)
        size: cython.Py_ssize_t = 0
        rank: cython.Py_ssize_t
        for rank in range(self.used):
            if place_of(self, rank).slot != ELSEWHERE:
                bits[size] = _bits_of(place_of(self, rank).priority)
                size += 1
        if self.is_thinned():
            bits[size] = _bits_of(self.complete_up_to())
            size += 1
        return fields.end_binary(put_rising(fields.begin_binary(coded_room(size)), bits, size, False))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        self.size = fields.size(1)
        self.salt = fields.word()
        thinned: cython.bint = False
        rank: cython.Py_ssize_t
        if fields.version == 1:
            self.lay_out(fields.array())
            for rank in range(self.used):
                place_of(self, rank).priority = _checked_priority(fields.number())
            self.read_items(fields)
            require(len(self.kept) == self.used, "the priorities do not match the sample")
        else:
            thinned = fields.flag()
            priorities: Reader = fields.binary()
            self.read_items(fields)
            self.take_coded_priorities(priorities, thinned)
        whole: cython.Py_ssize_t = self.whole_size()
        require(self.used < whole if thinned else self.used == whole, "the sample does not match the count")
        return self.require_order()

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def take_coded_priorities(self, reader: Reader, thinned: cython.bint) -> cython.int:
        """The items must be in place."""
        self.lay_out(len(self.kept))
        bits: Keys = workspace(self.used + thinned)
        take_rising(cython.address(reader), bits, self.used + thinned, False)
        rank: cython.Py_ssize_t
        for rank in range(self.used):
            place_of(self, rank).priority = _checked_priority(load_double(bits + rank))
        if thinned:
            self.ceiling = _checked_priority(load_double(bits + self.used))
        return require(reader.at == reader.end, "there are bytes left over")


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _bits_of(priority: cython.double) -> uint64_t:
    priority = fabs(priority)  # -ln(1) is -0.0
    return load64(cython.address(priority))


@cython.cfunc
@cython.inline
@cython.exceptval(-1, check=False)
def _checked_priority(priority: cython.double) -> cython.double:
    require(priority >= 0, "a priority is impossible")
    return priority


envelope.register(BottomK)
