# cython: boundscheck=False, wraparound=False, cdivision=True
"""Misra-Gries' counters, taken out of their hash table to be ranked or stored."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.stdlib import qsort
from cython.cimports.libc.string import memcmp
from cython.cimports.streamsketch.core.item import ItemRef, item_to_object
from cython.cimports.streamsketch.core.keys import select_key, workspace
from cython.cimports.streamsketch.core.native import Keys, from_key, require, resized, to_key

from streamsketch.results import Contender, HeavyHitter

if TYPE_CHECKING:  # The compiler has these from listing.pxd.
    from cython.cimports.streamsketch.frequency.listing import Listed, Row, is_noise, upper_of

_FEW = cython.declare(cython.Py_ssize_t, 32)  # up to so many, sorting by insertion is quickest
_new_tuple = cython.declare(object, tuple.__new__)


@cython.final
@cython.cclass
class Listing:
    """Its items' bytes are the sketch's, so it is valid only until that changes."""

    if TYPE_CHECKING:
        rows: Row
        size: int

    def __dealloc__(self) -> None:
        PyMem_Free(self.rows)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def keep_heaviest(self, n: Any, by_upper: cython.bint) -> cython.int:
        """Leaves `n` rows, or all for None, heaviest first. Ties go by the weight counted, then by the items' bytes."""
        wanted: cython.Py_ssize_t = self.size if n is None else min(n, self.size)
        require(wanted >= 0, "n must not be negative")
        at: cython.Py_ssize_t
        for at in range(self.size):
            row: Row = self.rows + at
            row.score, row.tie = upper_of(row) if by_upper else row.weight, row.weight
        return self.keep_first(wanted)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def keep_contenders(self, n: Any, floor: cython.double) -> cython.int:
        """Leaves the `n` rows of highest upper bound, by falling estimate. That is then their score."""
        self.keep_heaviest(n, True)
        at: cython.Py_ssize_t
        for at in range(self.size):
            row: Row = self.rows + at
            row.score = row.weight if is_noise(row, floor) else row.weight + (upper_of(row) - row.weight) / 2
            row.tie = -at
        return self.keep_first(self.size)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def keep_first(self, wanted: cython.Py_ssize_t) -> cython.int:
        if wanted > _FEW:
            qsort(self.rows, _gather_candidates(self.rows, self.size, wanted), cython.sizeof(Listed), _higher_first)
        elif wanted:
            _insert_first(self.rows, self.size, wanted)
        self.size = wanted
        return 0

    @cython.cfunc
    def as_heavy_hitters(self) -> list[Any]:
        hitters = []
        at: cython.Py_ssize_t
        for at in range(self.size):
            row: Row = self.rows + at
            weight: object = row.weight
            hitters.append(_new_tuple(HeavyHitter, (_item(row), weight, weight, upper_of(row))))
        return hitters

    @cython.cfunc
    def as_contenders(self, floor: cython.double) -> list[Any]:
        found = []
        at: cython.Py_ssize_t
        for at in range(self.size):
            row: Row = self.rows + at
            found.append(
                _new_tuple(Contender, (_item(row), row.score, row.weight, upper_of(row), is_noise(row, floor)))
            )
        return found


@cython.cfunc
def new_listing(size: cython.Py_ssize_t) -> Listing:
    """The caller fills in each row's item, weight and `missed`."""
    listing: Listing = Listing.__new__(Listing)
    listing.rows, listing.size = cython.cast(Row, resized(cython.NULL, size * cython.sizeof(Listed))), size
    return listing


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def compare_items(a: ItemRef, b: ItemRef) -> cython.int:
    """By their bytes, and then by kind."""
    order: cython.int = memcmp(a.data, b.data, min(a.size, b.size))
    return order or (a.size > b.size) - (a.size < b.size) or a.kind - b.kind


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _higher_first(first: cython.p_const_void, second: cython.p_const_void) -> cython.int:
    a: Row = cython.cast(Row, first)
    b: Row = cython.cast(Row, second)
    if a.score != b.score:
        return -1 if a.score > b.score else 1
    if a.tie != b.tie:
        return -1 if a.tie > b.tie else 1
    return compare_items(cython.address(a.item), cython.address(b.item))


@cython.cfunc
@cython.exceptval(check=False)
def _insert_first(rows: Row, size: cython.Py_ssize_t, wanted: cython.Py_ssize_t) -> cython.void:
    """Puts the first `wanted` at the start, in order. Most others are turned away by one comparison."""
    candidate: cython.Py_ssize_t
    for candidate in range(1, size):
        at: cython.Py_ssize_t = min(candidate, wanted)
        if _higher_first(rows + candidate, rows + at - 1) < 0:
            row: Listed = rows[candidate]
            while at and _higher_first(cython.address(row), rows + at - 1) < 0:
                rows[at] = rows[at - 1]
                at -= 1
            rows[at] = row


@cython.cfunc
@cython.exceptval(-1, check=False)
def _gather_candidates(rows: Row, size: cython.Py_ssize_t, wanted: cython.Py_ssize_t) -> cython.Py_ssize_t:
    """Moves the rows whose scores are among the `wanted` highest to the start, and returns their number."""
    scores: Keys = workspace(size)
    at: cython.Py_ssize_t
    for at in range(size):
        scores[at] = to_key(rows[at].score)
    cutoff: cython.double = from_key(select_key(scores, size, size - wanted))
    gathered: cython.Py_ssize_t = 0
    for at in range(size):
        if rows[at].score >= cutoff:
            rows[gathered] = rows[at]
            gathered += 1
    return gathered


@cython.cfunc
@cython.inline
def _item(row: Row) -> object:
    return item_to_object(cython.address(row.item))
