# cython: boundscheck=False, wraparound=False
"""One metric's values, on their way to the sketches of their cells.

With many cells, a sketch is seldom in the processor's cache. Updated a record at a time, each would be waited for in
turn. In a short loop over many values, the processor loads several at once. Each sketch still gets its values in order.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.streamsketch.core.item import ItemRef
from cython.cimports.streamsketch.core.short_bytes import move_bytes
from cython.cimports.streamsketch.core.sketch import Sketch
from cython.cimports.streamsketch.core.updates import Update
from cython.cimports.streamsketch.distinct.hll import add_to_distinct_counts, coupon_of, hash_seed_of
from cython.cimports.streamsketch.frequency.misra_gries import add_to_frequencies

from streamsketch import HyperLogLog, MisraGries

if TYPE_CHECKING:  # The compiler has these from waiting.pxd.
    from cython.cimports.ksketch.stages.sketch.waiting import MOST_WAITING, ROOM_FOR_ITEMS, Number


@cython.final
@cython.cclass
class Waiting:
    """It holds no reference to the sketches. Flush it before they are read or let go."""

    if TYPE_CHECKING:
        numbers: cython.pointer[Number]
        items: cython.pointer[Update]
        item_bytes: cython.p_uchar
        number_count: int
        item_count: int
        bytes_used: int

    def __init__(self, template: Any) -> None:
        """All the sketches are of the template's class, and hash as it does."""
        self.counts_frequencies = type(template) is MisraGries
        self.counts_distinct = type(template) is HyperLogLog
        self.hash_seed = hash_seed_of(template) if self.counts_distinct else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, sketch: cython.p_void, value: cython.double, weight: cython.double) -> cython.int:
        self.numbers[self.number_count] = Number(sketch, value, weight)
        self.number_count += 1
        return self.flush() if self.number_count == MOST_WAITING else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_item(self, sketch: cython.p_void, item: ItemRef, weight: cython.double) -> cython.int:
        if self.counts_distinct:
            self.items[self.item_count].sketch = sketch
            self.items[self.item_count].hashed = coupon_of(item, self.hash_seed)
            self.item_count += 1
            return self.flush() if self.item_count == MOST_WAITING else 0
        if self.item_count == MOST_WAITING or item.size > ROOM_FOR_ITEMS - self.bytes_used:
            self.flush()
            if item.size > ROOM_FOR_ITEMS:
                return cython.cast(Sketch, sketch).add_item(item, weight)
        copy: cython.p_uchar = self.item_bytes + self.bytes_used
        move_bytes(copy, item.data, item.size)
        update: cython.pointer[Update] = self.items + self.item_count
        update.sketch, update.weight = sketch, weight
        update.item.data, update.item.size, update.item.kind = copy, item.size, item.kind
        self.bytes_used += item.size
        self.item_count += 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def flush(self) -> cython.int:
        number_count: cython.Py_ssize_t = self.number_count
        item_count: cython.Py_ssize_t = self.item_count
        self.number_count = self.item_count = self.bytes_used = 0
        index: cython.Py_ssize_t
        for index in range(number_count):
            number: cython.pointer[Number] = self.numbers + index
            if number.weight == 1:
                cython.cast(Sketch, number.sketch).add_number(number.value)
            else:
                cython.cast(Sketch, number.sketch).add_weighted_number(number.value, number.weight)
        if self.counts_frequencies:
            return add_to_frequencies(self.items, item_count)
        if self.counts_distinct:
            return add_to_distinct_counts(self.items, item_count)
        for index in range(item_count):
            update: cython.pointer[Update] = self.items + index
            cython.cast(Sketch, update.sketch).add_item(cython.address(update.item), update.weight)
        return 0
