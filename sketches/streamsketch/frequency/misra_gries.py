# cython: boundscheck=False, wraparound=False, cdivision=True
"""Heavy hitters by Misra and Gries' counters.

The classic counter of an item is weight + missed - floor, where `floor` is all that has been subtracted so far. Keeping
the terms apart costs little and gives each item a bound of its own: one that has never lost its counter is exact.
Up to 2k counters are in use. Then the (k + 1)-th largest is subtracted from all, so the time per item is constant.

Stored fields: count, size, total weight, floor, and the counters as `stored_counters.py` writes them.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, isfinite
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.string import memset
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.item import Item, ItemRef, item_from_object
from cython.cimports.streamsketch.core.keys import select_key, workspace
from cython.cimports.streamsketch.core.native import (
    Bytes,
    Keys,
    Reader,
    Words,
    from_key,
    reader_of,
    require,
    resized,
    saturating_sum,
    to_key,
)
from cython.cimports.streamsketch.core.short_bytes import equal_bytes, move_bytes, table_hash
from cython.cimports.streamsketch.core.updates import Updates, prefetch
from cython.cimports.streamsketch.frequency.listing import Listed, Listing, Row, new_listing
from cython.cimports.streamsketch.frequency.stored_counters import read_front_coded, take_counter, write_counters

from streamsketch.core import envelope, parameters
from streamsketch.interchange import frequent_items as images
from streamsketch.results import Contender, HeavyHitter

if TYPE_CHECKING:
    from cython.cimports.streamsketch.frequency.misra_gries import Counter, Counters

    from streamsketch.core.sketch import ItemSketch, Sketch
else:
    from cython.cimports.streamsketch.core.sketch import ItemSketch, Sketch


@cython.cclass
class MisraGries(ItemSketch):
    """MisraGries(epsilon=0.01, *, size=None)\n--\n
    The most frequent, or heaviest, items. These hold always, after any merges, with W the total weight:

    lower <= true <= upper, upper - lower <= epsilon * W, and every item above epsilon * W is held.

    `size` is 1 / `epsilon`, and can be given in its place. Merging in a smaller sketch that is no longer exact makes
    `size` that smaller one, since only its epsilon still holds.

    Misra and Gries, "Finding repeated elements", 1982. Merged as in Agarwal and others, "Mergeable summaries", 2012.

    >>> words = MisraGries(epsilon=0.01)
    >>> words.update_many("to be or not to be to".split())
    >>> words.top(1)
    [HeavyHitter(item='to', estimate=3.0, lower=3.0, upper=3.0)]
    """

    size = cython.declare(cython.Py_ssize_t, visibility="readonly")  # k
    total_weight = cython.declare(cython.double, visibility="readonly")
    floor: cython.double
    counters: Counters
    used: cython.Py_ssize_t
    room: cython.Py_ssize_t
    index: Words  # a hash table of positions in `counters`, plus one
    slots: cython.Py_ssize_t
    arena: Bytes
    arena_used: cython.Py_ssize_t
    arena_room: cython.Py_ssize_t

    def __init__(self, epsilon: float = 0.01, *, size: int | None = None) -> None:
        self.start(None)
        if size is None:
            size = int(ceil(1 / parameters.checked_epsilon(epsilon)))
        self.size = parameters.checked_size(size)

    def __dealloc__(self) -> None:
        PyMem_Free(self.counters)
        PyMem_Free(self.index)
        PyMem_Free(self.arena)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: MisraGries = cython.cast(MisraGries, self.allocate())
        sketch.size = self.size
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return self.room * cython.sizeof(self.counters[0]) + 4 * self.slots + self.arena_room

    def update(self, item: object, weight: float = 1.0) -> None:
        """Adds `item`. Its `weight` must be finite and above 0."""
        if not (weight > 0 and isfinite(weight)):
            parameters.checked_weight(weight)
        self.add_weighted(item, weight)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_item(self, item: ItemRef, weight: cython.double) -> cython.int:
        return self.add_tagged(item, _tag(item), weight)

    @cython.final
    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def first_slot(self, tag: uint32_t) -> Words:
        return self.index + ((tag >> 3) & (self.slots - 1))

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_tagged(self, item: ItemRef, tag: uint32_t, weight: cython.double) -> cython.int:
        position: cython.Py_ssize_t = self.position_for(item, tag)
        counter: Counters = self.counters + position
        counter.weight = saturating_sum(counter.weight, weight)
        self.total_weight = saturating_sum(self.total_weight, weight)
        self.count += 1
        if self.used >= 2 * self.size:
            self.purge()
        return 0

    @cython.final
    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def slot_for(self, item: ItemRef, tag: uint32_t) -> Words:
        """The slot that holds the item, or the free one where it belongs."""
        slot: cython.Py_ssize_t = (tag >> 3) & (self.slots - 1)
        while self.index[slot]:
            counter: Counters = self.counters + (self.index[slot] - 1)
            same: cython.bint = counter.tag == tag and counter.size == item.size
            if same and equal_bytes(self.arena + counter.start, item.data, item.size):
                break
            slot = (slot + 1) & (self.slots - 1)
        return self.index + slot

    @cython.final
    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def position_for(self, item: ItemRef, tag: uint32_t) -> cython.Py_ssize_t:
        """Of the item's counter, which is made if there is none. That may move `counters`."""
        if self.used == self.room:
            self.set_room(min(2 * self.used + 3, max(2 * self.size, self.used + 1 + self.used // 2)))
        slot: Words = self.slot_for(item, tag)
        if slot[0]:
            return slot[0] - 1
        if self.arena_used + item.size >= self.arena_room:
            require(item.size < 1 << 30, "an item of a gigabyte or more cannot be counted")
            self.set_arena_room(2 * self.arena_used + item.size + 24)
        counter: Counters = self.counters + self.used
        counter.weight, counter.missed = 0, self.floor
        counter.start, counter.size, counter.tag = self.arena_used, item.size, tag
        move_bytes(self.arena + self.arena_used, item.data, item.size)
        self.arena_used += item.size
        self.used += 1
        slot[0] = self.used
        return self.used - 1

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def set_arena_room(self, room: cython.Py_ssize_t) -> cython.int:
        self.arena = cython.cast(Bytes, resized(self.arena, room))
        self.arena_room = room
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def set_room(self, room: cython.Py_ssize_t) -> cython.int:
        slots: cython.Py_ssize_t = 8
        while slots < (4 * room if room > 16 else 2 * room):
            slots *= 2
        self.counters = cython.cast(Counters, resized(self.counters, room * cython.sizeof(self.counters[0])))
        self.index = cython.cast(Words, resized(self.index, 4 * slots))
        self.room, self.slots = room, slots
        self.reindex()
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def reindex(self) -> cython.void:
        memset(self.index, 0, 4 * self.slots)
        position: cython.Py_ssize_t
        for position in range(self.used):
            slot: cython.Py_ssize_t = (self.counters[position].tag >> 3) & (self.slots - 1)
            while self.index[slot]:
                slot = (slot + 1) & (self.slots - 1)
            self.index[slot] = position + 1

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def purge(self) -> cython.int:
        """Subtracts the (k + 1)-th largest counter from all, and drops those that reach zero, but never the last."""
        uppers: Keys = workspace(self.used)
        counters: Counters = self.counters
        position: cython.Py_ssize_t
        for position in range(self.used):
            uppers[position] = to_key(_upper(counters + position))
        self.floor = max(self.floor, from_key(select_key(uppers, self.used, self.used - self.size - 1)))
        spare: Counter = counters[0]
        kept: cython.Py_ssize_t = 0
        for position in range(self.used):
            counters[kept] = counters[position]
            kept += _upper(counters + position) > self.floor
        if not kept:
            # DataSketches takes a sketch with no counters for empty, and would lose its weight in a merge.
            counters[0], kept = spare, 1
        self.used, self.arena_used = kept, 0
        for position in range(kept):
            move_bytes(self.arena + self.arena_used, self.arena + counters[position].start, counters[position].size)
            counters[position].start = self.arena_used
            self.arena_used += counters[position].size
        self.reindex()
        return 0

    @cython.final
    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def item_of(self, counter: Counters) -> Item:
        return Item(self.arena + counter.start, counter.size, counter.tag & 7)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: MisraGries = cython.cast(MisraGries, sketch)
        # An item that the other side does not hold may have brought up to that side's floor.
        unmatched: Keys = workspace(self.used + other.used)
        if other.floor:
            memset(unmatched, 1, 8 * (self.used + other.used))
        position: cython.Py_ssize_t
        for position in range(other.used if self.used else 0):
            prefetch(self.first_slot(other.counters[position].tag))
        for position in range(other.used):
            theirs: Counters = other.counters + position
            item: Item = other.item_of(theirs)
            matched: cython.Py_ssize_t = self.position_for(cython.address(item), theirs.tag)
            ours: Counters = self.counters + matched
            ours.weight = saturating_sum(ours.weight, theirs.weight)
            ours.missed = saturating_sum(ours.missed, theirs.missed)
            unmatched[matched] = 0
        if other.floor:
            self.size = min(self.size, other.size)
            for position in range(self.used):
                ours = self.counters + position
                ours.missed = saturating_sum(ours.missed, other.floor if unmatched[position] else 0.0)
        self.floor = saturating_sum(self.floor, other.floor)
        self.total_weight = saturating_sum(self.total_weight, other.total_weight)
        if self.used >= 2 * self.size:
            self.purge()
        return 0

    def max_error(self) -> float:
        """No item's bounds are further apart than this, and no item above it is missing."""
        return float(self.floor)

    def estimate(self, item: object) -> float:
        """The weight that was counted for `item`. The true one is at most `max_error()` more, and never less."""
        return self.estimate_with_bounds(item)[0]

    def estimate_with_bounds(self, item: object) -> tuple[float, float, float]:
        """(estimate, lower, upper) for any `item`, held or not. The estimate is the weight actually counted."""
        wanted = cython.declare(Item)
        scratch = cython.declare(uint64_t)
        _owner = item_from_object(item, cython.address(wanted), cython.cast(Bytes, cython.address(scratch)))
        found: uint32_t = self.slot_for(cython.address(wanted), _tag(cython.address(wanted)))[0] if self.used else 0
        if not found:
            return 0.0, 0.0, self.floor
        counter: Counters = self.counters + (found - 1)
        return counter.weight, counter.weight, _upper(counter)

    def top(self, n: int | None = None) -> list[HeavyHitter]:
        """The `n` items with the most weight counted, or all that are held, heaviest first.

        Each estimate is its lower bound. Ties go by the items' bytes.
        """
        listing: Listing = self.listing()
        listing.keep_heaviest(n, False)
        hitters: list[HeavyHitter] = listing.as_heavy_hitters()
        return hitters

    def contenders(self, n: int | None = None) -> list[Contender]:
        """The `n` items that may weigh the most, or all that are held, by falling estimate.

        They are chosen by upper bound, so an item that rose late is not passed over, as it can be in `top`. Each
        estimate is the middle of its bounds. But an item whose lower bound is no more than `max_error()` cannot be told
        from those that are not held. It is marked as `noise`, and its estimate is its lower bound.
        """
        listing: Listing = self.listing()
        listing.keep_contenders(n, self.floor)
        found: list[Contender] = listing.as_contenders(self.floor)
        return found

    @cython.final
    @cython.cfunc
    def listing(self) -> Listing:
        listing: Listing = new_listing(self.used)
        position: cython.Py_ssize_t
        for position in range(self.used):
            counter: Counters = self.counters + position
            row: Row = listing.rows + position
            row.item, row.weight, row.missed = self.item_of(counter), counter.weight, counter.missed
        return listing

    def to_datasketches(self, *, text: bool = False) -> bytes:
        """An Apache DataSketches frequent-items image. Items must be all text or all integers, and weights whole.

        With `text`, integers are written as their digits, since BigQuery reads only text.
        """
        held = self.top()
        counters = [(hitter.item, hitter.upper - self.floor) for hitter in held if hitter.upper > self.floor]
        if held and not counters:
            counters = [(held[0].item, min(held[0].lower, 1))]
        return images.write(images.Contents(self.size, counters, self.total_weight, self.floor), text)

    @staticmethod
    def from_datasketches(data: bytes, *, items: Any = None, text: bool = False) -> "MisraGries":
        """The sketch in the frequent-items image `data`.

        The header does not say whether `items` are `str` or `int`. Without it, their bytes decide. `text` says that
        integers were written as their digits.
        """
        contents = images.read(data, items, text)
        sketch: MisraGries = MisraGries(size=contents.size)
        sketch.floor = contents.offset
        for item, weight in contents.counters:
            sketch.add_weighted(item, weight)
        sketch.count, sketch.total_weight = int(contents.total_weight), contents.total_weight
        return sketch

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def duplicate(self, sketch: Sketch) -> cython.int:
        twin: MisraGries = cython.cast(MisraGries, sketch)
        if self.used:
            twin.set_room(self.room)
            twin.set_arena_room(self.arena_used + 1)
        return twin.absorb(self)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        fields.integer(self.size)
        fields.number(self.total_weight)
        fields.number(self.floor)
        return write_counters(fields, self.listing())

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        self.size = fields.size(1)
        self.total_weight = fields.number()
        self.floor = fields.number()
        finite: cython.bint = isfinite(self.total_weight) and isfinite(self.floor)
        require(finite and min(self.total_weight, self.floor) >= 0, "a total is impossible")
        if fields.version == 1:
            return self.take_counters(fields.binary())
        expanded: bytes = read_front_coded(fields)
        return self.take_counters(reader_of(expanded))

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def take_counters(self, reader: Reader) -> cython.int:
        length: cython.Py_ssize_t = reader.end - reader.at
        if length:
            self.set_room(min(2 * self.size, length // 8 + 1))
            self.set_arena_room(length)
        stored = cython.declare(Listed)
        while reader.at < reader.end:
            take_counter(cython.address(reader), cython.address(stored))
            require(stored.weight > 0 and stored.missed <= self.floor, "a counter is impossible")
            item: ItemRef = cython.address(stored.item)
            position: cython.Py_ssize_t = self.position_for(item, _tag(item))
            counter: Counters = self.counters + position
            require(counter.weight == 0, "an item appears twice")
            counter.weight, counter.missed = stored.weight, stored.missed
        return require(self.used < 2 * self.size, "there are too many counters")


@cython.cfunc
def listing_of(sketch: object) -> Listing:
    return cython.cast(MisraGries, sketch, typecheck=True).listing()


@cython.cfunc
@cython.exceptval(-1, check=False)
def add_to_frequencies(updates: Updates, count: cython.Py_ssize_t) -> cython.int:
    """As `add_item` for each in turn, but quicker where they go to many sketches, which must all be of this class.

    A look-up waits for memory three times: for its slot, its counter and its bytes. Here all updates wait together.
    """
    sketch: MisraGries
    at: cython.Py_ssize_t
    for at in range(count):
        sketch = cython.cast(MisraGries, updates[at].sketch)
        updates[at].hashed = _tag(cython.address(updates[at].item))
        if sketch.used:
            prefetch(sketch.first_slot(updates[at].hashed))
            prefetch(sketch.counters + sketch.used)
            prefetch(sketch.arena + sketch.arena_used)
    # A free slot is taken for the first counter's, which spares a branch that could not be predicted.
    for at in range(count):
        sketch = cython.cast(MisraGries, updates[at].sketch)
        if sketch.used:
            prefetch(sketch.counters + max(sketch.first_slot(updates[at].hashed)[0], 1) - 1)
    for at in range(count):
        sketch = cython.cast(MisraGries, updates[at].sketch)
        if sketch.used:
            prefetch(sketch.arena + sketch.counters[max(sketch.first_slot(updates[at].hashed)[0], 1) - 1].start)
    for at in range(count):
        sketch = cython.cast(MisraGries, updates[at].sketch)
        sketch.add_tagged(cython.address(updates[at].item), updates[at].hashed, updates[at].weight)
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _tag(item: ItemRef) -> uint32_t:
    return cython.cast(uint32_t, table_hash(item.data, item.size, 0) << 3) | item.kind


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _upper(counter: Counters) -> cython.double:
    return saturating_sum(counter.weight, counter.missed)


envelope.register(MisraGries)
