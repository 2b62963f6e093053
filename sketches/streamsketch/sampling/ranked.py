# cython: boundscheck=False, wraparound=False, cdivision=True
"""What `BottomK` and `Largest` share: keeping the items of smallest priority."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.stdlib import qsort
from cython.cimports.streamsketch.core.native import resized

if TYPE_CHECKING:  # The compiler has these from ranked.pxd.
    from cython.cimports.streamsketch.sampling.ranked import ELSEWHERE, Place, Places, comes_before, offered_wins

    from streamsketch.sampling.sampler import Sampler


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
        if not self.in_order and self.used:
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

    def items(self) -> list[Any]:
        """The sample, from the first place to the last. Any beginning of it is a sample too."""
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
    def held_priorities(self) -> list[Any]:
        """In the order of `items()`."""
        self.put_in_order()
        at: cython.Py_ssize_t
        priorities = []
        for at in range(self.used - 1, -1, -1):
            if self.places[at].slot != ELSEWHERE:
                priorities.append(self.places[at].priority)
        return priorities

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def fill(self, priorities: list[Any], ties: list[Any], items: list[Any]) -> cython.int:
        """Replaces all that is held. The lists are in the order of `items()`. With no `ties`, all are 0."""
        size: cython.Py_ssize_t = len(items)
        self.used = 0
        self.reserve(size)
        at: cython.Py_ssize_t
        for at in range(size):
            place: Places = self.places + size - 1 - at
            place.priority, place.tie, place.slot = priorities[at], ties[at] if ties else 0, at
            if at and comes_before(place, place + 1):
                raise ValueError("the sample is out of order")
        self.used, self.in_order = size, True
        return self.replace_all(items)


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
@cython.nogil
@cython.exceptval(check=False)
def _last_first(first: cython.p_const_void, second: cython.p_const_void) -> cython.int:
    a: Places = cython.cast(Places, first)
    b: Places = cython.cast(Places, second)
    return comes_before(a, b) - comes_before(b, a) or (a.slot < b.slot) - (a.slot > b.slot)
