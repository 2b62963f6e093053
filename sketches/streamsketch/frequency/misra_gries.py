# cython: boundscheck=False, wraparound=False, cdivision=True
"""Heavy hitters by Misra and Gries' counters.

The classic counter of an item is weight + missed - floor, where `floor` is all that has been subtracted so far. Keeping
the terms apart costs little and gives each item a bound of its own: one that has never lost its counter is exact.
Up to 2k counters are in use. Then the (k + 1)-th largest is subtracted from all, so the time per item is constant.

Stored fields, version 1: count, size, total weight, floor, counters. A counter is a varint of the item's length << 3 |
its kind (see `item.pxd`), the item's bytes, and two amounts: its weight and its `missed`. An amount is a varint of a
whole number plus 1, or a zero byte and a little-endian double.

Version 2: count, size, total weight, floor, the number of counters, and the counters as `front_coding.py` writes them.
"""

from operator import itemgetter
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, isfinite
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.stdlib import qsort
from cython.cimports.libc.string import memcmp, memcpy, memset
from cython.cimports.streamsketch.core.item import Item, ItemRef, check_item, item_from_object, item_to_object
from cython.cimports.streamsketch.core.keys import select_key, workspace
from cython.cimports.streamsketch.core.native import (
    MAX_VARINT,
    Bytes,
    Keys,
    Reader,
    ReaderRef,
    Words,
    blob_start,
    blob_until,
    from_key,
    load_double,
    new_blob,
    put_varint,
    reader_of,
    require,
    resized,
    saturating_sum,
    take_bytes,
    take_varint,
    to_key,
)
from cython.cimports.streamsketch.core.short_bytes import equal_bytes, move_bytes, table_hash
from cython.cimports.streamsketch.core.updates import Updates, prefetch

from streamsketch.core import envelope, parameters
from streamsketch.frequency import front_coding
from streamsketch.interchange import frequent_items as images
from streamsketch.results import Contender, HeavyHitter

if TYPE_CHECKING:
    from cython.cimports.streamsketch.frequency.misra_gries import Candidate, Candidates, Counter, Counters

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
        memset(unmatched, 1, 8 * (self.used + other.used))
        position: cython.Py_ssize_t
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
        return self.first(n, False)

    def contenders(self, n: int | None = None) -> list[Contender]:
        """The `n` items that may weigh the most, or all that are held, by falling estimate.

        They are chosen by upper bound, so an item that rose late is not passed over, as it can be in `top`. Each
        estimate is the middle of its bounds. But an item whose lower bound is no more than `max_error()` cannot be told
        from those that are not held. It is marked as `noise`, and its estimate is its lower bound.
        """
        found = []
        for item, _, lower, upper in self.first(n, True):
            noise = lower <= self.floor
            found.append(
                _new_tuple(Contender, (item, lower if noise else lower + (upper - lower) / 2, lower, upper, noise))
            )
        found.sort(key=_estimate_of, reverse=True)
        return found

    @cython.final
    @cython.cfunc
    def first(self, n: Any, by_upper: cython.bint) -> list[HeavyHitter]:
        wanted: cython.Py_ssize_t = self.used if n is None else min(n, self.used)
        require(wanted >= 0, "n must not be negative")
        if wanted == 0:
            return []
        weights: Keys = workspace(self.used)
        position: cython.Py_ssize_t
        for position in range(self.used):
            weights[position] = to_key(_score(self.counters + position, by_upper))
        cutoff: cython.double = from_key(select_key(weights, self.used, self.used - wanted))
        ranked: Candidates = cython.cast(Candidates, resized(cython.NULL, self.used * cython.sizeof(Candidate)))
        candidates: cython.Py_ssize_t = 0
        for position in range(self.used):
            counter: Counters = self.counters + position
            score: cython.double = _score(counter, by_upper)
            if score >= cutoff:
                ranked[candidates] = Candidate(self.item_of(counter), score, counter.weight, _upper(counter))
                candidates += 1
        qsort(ranked, candidates, cython.sizeof(Candidate), _heavier_first)
        hitters = []
        try:
            for position in range(wanted):
                item, weight = item_to_object(cython.address(ranked[position].item)), float(ranked[position].weight)
                hitters.append(_new_tuple(HeavyHitter, (item, weight, weight, ranked[position].upper)))
        finally:
            PyMem_Free(ranked)
        return hitters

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

    def _fields(self) -> tuple[Any, ...]:
        blob: bytes = new_blob(self.arena_used + 3 * MAX_VARINT * self.used)
        out: Bytes = blob_start(blob)
        position: cython.Py_ssize_t
        for position in range(self.used):
            counter: Counters = self.counters + position
            out = put_varint(out, cython.cast(uint64_t, counter.size) << 3 | counter.tag & 7)
            memcpy(out, self.arena + counter.start, counter.size)
            out = _put_amount(_put_amount(out + counter.size, counter.weight), counter.missed)
        return self.size, self.total_weight, self.floor, blob_until(blob, out)

    def _compact_fields(self) -> tuple[Any, ...]:
        plain = size, total_weight, floor, counters = self._fields()
        shrunk = front_coding.shrink(counters)
        return (size, total_weight, floor, self.used, shrunk) if len(shrunk) + 5 < len(counters) else plain

    def _restore(self, size: int, total_weight: float, floor: float, *fields: Any) -> None:
        blob: bytes = fields[0] if len(fields) == 1 else front_coding.expand(fields[1], fields[0])
        self.size, self.total_weight, self.floor = parameters.checked_size(size), total_weight, floor
        require(
            isfinite(total_weight) and isfinite(floor) and min(total_weight, floor) >= 0,
            "a total is impossible",
        )
        reader: Reader = reader_of(blob)
        if len(blob) > 128:
            self.set_room(min(2 * self.size, len(blob) // 8))
            self.set_arena_room(len(blob))
        while reader.at < reader.end:
            header: uint64_t = take_varint(cython.address(reader))
            item: Item = Item(take_bytes(cython.address(reader), header >> 3), header >> 3, header & 7)
            check_item(cython.address(item))
            position: cython.Py_ssize_t = self.position_for(cython.address(item), _tag(cython.address(item)))
            counter: Counters = self.counters + position
            require(counter.weight == 0, "an item appears twice")
            counter.weight = _take_amount(cython.address(reader))
            counter.missed = _take_amount(cython.address(reader))
            require(counter.weight > 0 and counter.missed <= floor, "a counter is impossible")
        require(self.used < 2 * self.size, "there are too many counters")


_new_tuple = cython.declare(object, tuple.__new__)
_estimate_of = itemgetter(1)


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


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _score(counter: Counters, by_upper: cython.bint) -> cython.double:
    return _upper(counter) if by_upper else counter.weight


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _heavier_first(first: cython.p_const_void, second: cython.p_const_void) -> cython.int:
    a: Candidates = cython.cast(Candidates, first)
    b: Candidates = cython.cast(Candidates, second)
    if a.score != b.score:
        return -1 if a.score > b.score else 1
    if a.weight != b.weight:
        return -1 if a.weight > b.weight else 1
    order: cython.int = memcmp(a.item.data, b.item.data, min(a.item.size, b.item.size))
    return order or (a.item.size > b.item.size) - (a.item.size < b.item.size) or a.item.kind - b.item.kind


@cython.cfunc
@cython.exceptval(check=False)
def _put_amount(out: Bytes, amount: cython.double) -> Bytes:
    if amount < 1e15 and amount == cython.cast(cython.longlong, amount):
        return put_varint(out, cython.cast(cython.longlong, amount) + 1)
    out[0] = 0
    memcpy(out + 1, cython.address(amount), 8)
    return out + 9


@cython.cfunc
@cython.exceptval(-1, check=False)
def _take_amount(reader: ReaderRef) -> cython.double:
    code: uint64_t = take_varint(reader)
    amount: cython.double = code - 1 if code else load_double(take_bytes(reader, 8))
    require(amount >= 0 and isfinite(amount), "a weight is impossible")
    return amount


envelope.register(MisraGries)
