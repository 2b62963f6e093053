# cython: boundscheck=False, wraparound=False, cdivision=True
"""What `BottomK` and `Largest` share: keeping the items of smallest priority."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.stdlib import qsort
from cython.cimports.streamsketch.core.native import require, resized

if TYPE_CHECKING:  # The compiler has these from ranked.pxd.
    from cython.cimports.streamsketch.sampling.ranked import (
        ELSEWHERE,
        Place,
        Places,
        comes_before,
        offered_wins,
        place_of,
    )

    from streamsketch.sampling.sampler import Sampler

_FEW = cython.declare(cython.Py_ssize_t, 64)  # up to so many, sorting a heap by insertion is quickest


@cython.cclass
class Ranked(Sampler):
    """Keeps the `size` items of smallest priority. A subclass's `offer` sets `offered`."""

    merges_in_any_order = True

    if TYPE_CHECKING:
        places: Places
        used: int
        room: int
        in_order: bool
        offered: Place

    def __dealloc__(self) -> None:
        PyMem_Free(self.places)

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 56 + self.kept_bytes + self.room * cython.sizeof(Place)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def reserve(self, room: cython.Py_ssize_t) -> cython.int:
        if room > self.room:
            self.places = cython.cast(Places, resized(self.places, room * cython.sizeof(Place)))
            self.room = room
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def keep(self, item: object) -> cython.int:
        place: Place = self.offered
        full: cython.bint = self.used == self.size
        if not full and self.used == self.room:
            self.reserve(min(self.size, 2 * self.used + 2))
        place.slot = self.places[0].slot if full and self.places[0].slot != ELSEWHERE else len(self.kept)
        self.put(place.slot, item)
        self.in_order = False
        if full:
            _replace_top(self.places, self.used, place)
        else:
            _push(self.places, self.used, place)
            self.used += 1
        return 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def put_in_order(self) -> cython.void:
        if self.in_order:
            return
        if self.used <= _FEW:
            _sort_by_insertion(self.places, self.used)
        else:
            qsort(self.places, self.used, cython.sizeof(Place), _last_first)
        self.in_order = True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def take_winners(self, other: Ranked, ceiling: cython.double) -> cython.int:
        at: cython.Py_ssize_t
        for at in range(other.used - 1, -1, -1):
            self.offered = other.places[at]
            if self.offered.slot != ELSEWHERE and self.offered.priority <= ceiling and offered_wins(self):
                self.keep(other.kept[self.offered.slot])
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def take_held(self, source: Ranked, ceiling: cython.double) -> cython.int:
        """Replaces all that is held by the items that `source` has up to the ceiling. It may be this sketch."""
        source.put_in_order()
        self.reserve(len(source.kept))
        used: cython.Py_ssize_t = 0
        at: cython.Py_ssize_t
        for at in range(source.used):
            if source.places[at].slot != ELSEWHERE and source.places[at].priority <= ceiling:
                self.places[used] = source.places[at]
                used += 1
        self.used, self.in_order = used, True
        items = []
        for at in range(used):
            items.append(source.kept[place_of(self, at).slot])
            place_of(self, at).slot = at
        return self.replace_all(items)

    def items(self) -> list[Any]:
        """The sample, from the first place to the last. Any beginning of it is a sample too."""
        return self.held_items()

    @cython.cfunc
    def held_items(self) -> list[Any]:
        self.put_in_order()
        at: cython.Py_ssize_t
        items = []
        for at in range(self.used - 1, -1, -1):
            if self.places[at].slot != ELSEWHERE:
                items.append(self.kept[self.places[at].slot])
        return items

    def replace_items(self, items: Iterable[Any]) -> None:
        """Puts `items` in the places of those that `items()` gives, in that order. There must be as many."""
        Sampler.replace_items(self, items)
        self.put_in_order()
        slot: cython.Py_ssize_t = 0
        at: cython.Py_ssize_t
        for at in range(self.used - 1, -1, -1):
            if self.places[at].slot != ELSEWHERE:
                self.places[at].slot = slot
                slot += 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def lay_out(self, size: cython.Py_ssize_t) -> cython.int:
        """Makes places for stored items, which are in the order of `items()`. The caller sets their priorities."""
        self.reserve(size)
        self.used, self.in_order = size, True
        rank: cython.Py_ssize_t
        for rank in range(size):
            place_of(self, rank)[0] = Place(0, 0, rank)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def require_order(self) -> cython.int:
        at: cython.Py_ssize_t
        for at in range(1, self.used):
            require(not comes_before(self.places + at - 1, self.places + at), "the sample is out of order")
        return 0


@cython.cfunc
@cython.exceptval(check=False)
def _sort_by_insertion(places: Places, size: cython.Py_ssize_t) -> cython.void:
    unsorted: cython.Py_ssize_t
    for unsorted in range(1, size):
        place: Place = places[unsorted]
        at: cython.Py_ssize_t = unsorted
        while at and _last_first(cython.address(place), places + at - 1) < 0:
            places[at] = places[at - 1]
            at -= 1
        places[at] = place


@cython.cfunc
@cython.exceptval(check=False)
def _push(heap: Places, size: cython.Py_ssize_t, place: Place) -> cython.void:
    at: cython.Py_ssize_t = size
    while at and comes_before(heap + (at - 1) // 2, cython.address(place)):
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    heap[at] = place


@cython.cfunc
@cython.exceptval(check=False)
def _replace_top(heap: Places, size: cython.Py_ssize_t, place: Place) -> cython.void:
    at: cython.Py_ssize_t = 0
    while 2 * at + 1 < size:
        child: cython.Py_ssize_t = 2 * at + 1
        if child + 1 < size and comes_before(heap + child, heap + child + 1):
            child += 1
        if not comes_before(cython.address(place), heap + child):
            break
        heap[at] = heap[child]
        at = child
    heap[at] = place


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _last_first(first: cython.p_const_void, second: cython.p_const_void) -> cython.int:
    a: Places = cython.cast(Places, first)
    b: Places = cython.cast(Places, second)
    if a.priority != b.priority:
        return -1 if a.priority > b.priority else 1
    return (a.tie < b.tie) - (a.tie > b.tie) or (a.slot < b.slot) - (a.slot > b.slot)
