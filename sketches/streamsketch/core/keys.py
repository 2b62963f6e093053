# cython: boundscheck=False, wraparound=False, cdivision=True
"""Sorting, merging, selecting and storing arrays of 64-bit keys.

Random data defeats branch prediction, so the inner loops compare by arithmetic and never branch on a key.
"""

from typing import TYPE_CHECKING

import cython
from cython.cimports.libc.math import fabs, isfinite
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.native import (
    Bytes,
    Keys,
    ReaderRef,
    from_key,
    put_varint,
    require,
    resized,
    take_bytes,
    take_varint,
    to_key,
    unzigzag,
    zigzag,
)

if TYPE_CHECKING:  # The compiler has these from keys.pxd.
    from cython.cimports.streamsketch.core.keys import MAX_DECIMALS, NOT_DECIMAL, power_of_ten, scaled

_workspace = cython.declare(Keys, cython.NULL)
_workspace_size = cython.declare(cython.Py_ssize_t, 0)


@cython.cfunc
@cython.exceptval(check=True)
def workspace(size: cython.Py_ssize_t) -> Keys:
    """Room for `size` keys, shared by all sketches: valid until a sort, the next call, or any Python code."""
    global _workspace, _workspace_size
    if size >= _workspace_size or _workspace_size > max(4 * size, 1 << 17):
        _workspace = cython.cast(Keys, resized(_workspace, 8 * (size + 1024)))
        _workspace_size = size + 1024
    return _workspace


@cython.cfunc
@cython.exceptval(-1, check=False)
def sort_keys(keys: Keys, size: cython.Py_ssize_t) -> cython.int:
    if size > 1:
        _sort(keys, keys, workspace(size), size)
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _order(low: Keys, high: Keys) -> cython.void:
    low[0], high[0] = min(low[0], high[0]), max(low[0], high[0])


@cython.cfunc
@cython.exceptval(check=False)
def _sort(source: Keys, target: Keys, spare: Keys, size: cython.Py_ssize_t) -> cython.void:
    """Merge sort of two keys or more into `target`. `source` is either `target` or `spare`."""
    if size <= 4:
        a: uint64_t = source[0]
        b: uint64_t = source[1]
        c: uint64_t = source[2] if size > 2 else ~cython.cast(uint64_t, 0)
        d: uint64_t = source[3] if size > 3 else ~cython.cast(uint64_t, 0)
        _order(cython.address(a), cython.address(b))
        _order(cython.address(c), cython.address(d))
        _order(cython.address(a), cython.address(c))
        _order(cython.address(b), cython.address(d))
        _order(cython.address(b), cython.address(c))
        target[0], target[1] = a, b
        if size > 2:
            target[2] = c
        if size > 3:
            target[3] = d
        return
    half: cython.Py_ssize_t = size >> 1
    _sort(source, spare, target, half)
    _sort(source + half, spare + half, target + half, size - half)
    # Working from both ends at once needs no bounds checks, and gives the processor two independent chains.
    left: Keys = spare
    right: Keys = spare + half
    left_end: Keys = right - 1
    right_end: Keys = spare + size - 1
    step: cython.Py_ssize_t
    position: cython.Py_ssize_t
    for position in range(half):
        a, b, c, d = left[0], right[0], left_end[0], right_end[0]
        target[position] = min(a, b)
        target[size - 1 - position] = max(c, d)
        step = b < a
        right += step
        left += 1 - step
        step = d < c
        left_end -= step
        right_end -= 1 - step
    if size & 1:
        target[half] = left[0] if left <= left_end else right[0]


@cython.cfunc
@cython.exceptval(check=False)
def merge_into(keys: Keys, size: cython.Py_ssize_t, more: Keys, more_size: cython.Py_ssize_t) -> cython.void:
    """Merges sorted `more` into sorted `keys`, which has room for both."""
    while size and more_size:
        ours: uint64_t = keys[size - 1]
        theirs: uint64_t = more[more_size - 1]
        keys[size + more_size - 1] = max(ours, theirs)
        step: cython.Py_ssize_t = theirs < ours
        size -= step
        more_size -= 1 - step
    if more_size:
        memcpy(keys, more, 8 * more_size)


@cython.cfunc
@cython.exceptval(check=False)
def select_key(keys: Keys, size: cython.Py_ssize_t, rank: cython.Py_ssize_t) -> uint64_t:
    """The key that sorting would put at index `rank`. Reorders the keys."""
    dice: uint64_t = size
    while True:
        dice = dice * cython.cast(uint64_t, 6364136223846793005) + 1
        pivot: uint64_t = keys[((dice >> 32) * size) >> 32]
        below: cython.Py_ssize_t = _gather_up_to(keys, size, pivot - 1) if pivot else 0
        if rank < below:
            size = below
            continue
        below += _gather_up_to(keys + below, size - below, pivot)
        if rank < below:
            return pivot
        keys += below
        size -= below
        rank -= below


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _gather_up_to(keys: Keys, size: cython.Py_ssize_t, limit: uint64_t) -> cython.Py_ssize_t:
    gathered: cython.Py_ssize_t = 0
    position: cython.Py_ssize_t
    for position in range(size):
        key: uint64_t = keys[position]
        keys[position] = keys[gathered]
        keys[gathered] = key
        gathered += key <= limit
    return gathered


@cython.cfunc
@cython.exceptval(check=False)
def put_ascending(out: Bytes, keys: Keys, size: cython.Py_ssize_t) -> Bytes:
    """Writes sorted keys as the gaps between them: at most MAX_VARINT bytes each."""
    previous: uint64_t = 0
    position: cython.Py_ssize_t
    for position in range(size):
        out = put_varint(out, keys[position] - previous)
        previous = keys[position]
    return out


@cython.cfunc
@cython.exceptval(-1, check=False)
def take_ascending(reader: ReaderRef, keys: Keys, size: cython.Py_ssize_t) -> cython.int:
    previous: uint64_t = 0
    position: cython.Py_ssize_t
    for position in range(size):
        keys[position] = previous + take_varint(reader)
        require(keys[position] >= previous, "values are out of order")
        previous = keys[position]
    return 0


@cython.cfunc
@cython.exceptval(check=False)
def count_decimals(keys: Keys, size: cython.Py_ssize_t) -> cython.int:
    """The fewest decimals that spell each of these sorted values exactly, or NOT_DECIMAL."""
    largest: cython.double = max(fabs(from_key(keys[0])), fabs(from_key(keys[size - 1])))
    decimals: cython.int = 0
    scale: cython.double = 1.0
    position: cython.Py_ssize_t = 0
    while position < size:
        if decimals > MAX_DECIMALS or largest * scale > 1e15:
            return NOT_DECIMAL
        if scaled(keys[position], scale) / scale == from_key(keys[position]):
            position += 1
        else:
            decimals += 1
            scale *= 10
    return decimals


@cython.cfunc
@cython.exceptval(check=False)
def put_numbers(out: Bytes, keys: Keys, size: cython.Py_ssize_t) -> Bytes:
    """Writes the sorted keys of doubles without loss, in at most 1 + size * MAX_VARINT bytes.

    Measurements mostly have few decimals. Those are written as integers, whose gaps take a byte or two.
    """
    if size == 0:
        return out
    decimals: cython.int = count_decimals(keys, size)
    out[0] = decimals
    if decimals == NOT_DECIMAL:
        return put_ascending(out + 1, keys, size)
    scale: cython.double = power_of_ten(decimals)
    position: cython.Py_ssize_t
    previous: int64_t = scaled(keys[0], scale)
    out = put_varint(out + 1, zigzag(previous))
    for position in range(1, size):
        whole: int64_t = scaled(keys[position], scale)
        out = put_varint(out, whole - previous)
        previous = whole
    return out


@cython.cfunc
@cython.exceptval(-1, check=False)
def take_numbers(reader: ReaderRef, keys: Keys, size: cython.Py_ssize_t) -> cython.int:
    if size == 0:
        return 0
    decimals: cython.int = take_bytes(reader, 1)[0]
    if decimals == NOT_DECIMAL:
        take_ascending(reader, keys, size)
        return require(isfinite(from_key(keys[0])) and isfinite(from_key(keys[size - 1])), "a value is not finite")
    require(decimals <= MAX_DECIMALS, "numbers have too many decimals")
    scale: cython.double = power_of_ten(decimals)
    position: cython.Py_ssize_t
    first: cython.double = unzigzag(take_varint(reader))
    keys[0] = 0
    take_ascending(reader, keys + 1, size - 1)
    for position in range(size):
        keys[position] = to_key((first + keys[position]) / scale)
    return 0
