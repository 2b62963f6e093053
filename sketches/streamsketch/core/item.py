# cython: boundscheck=False, wraparound=False, cdivision=True
"""An item is a value as the counting sketches see it: a kind and some bytes. Equal values are equal items."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.long import PyLong_AsLongLongAndOverflow
from cython.cimports.cpython.unicode import PyUnicode_AsUTF8AndSize, PyUnicode_DecodeUTF8
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.stdint import int64_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.native import Bytes, ConstBytes, Keys, load64, load_double, require

from streamsketch.core import packing

if TYPE_CHECKING:  # The compiler has these from item.pxd.
    from cython.cimports.streamsketch.core.item import (
        ITEM_BOOLEAN,
        ITEM_BYTES,
        ITEM_FLOAT,
        ITEM_INTEGER,
        ITEM_PACKED,
        ITEM_TEXT,
        ItemOut,
        ItemRef,
    )


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _fill(item: ItemOut, kind: cython.int, data: ConstBytes, size: cython.Py_ssize_t) -> cython.void:
    item.kind = kind
    item.data = data
    item.size = size


@cython.cfunc
def _borrow(item: ItemOut, kind: cython.int, data: bytes) -> object:
    _fill(item, kind, data, len(data))
    return data


@cython.cfunc
def item_from_object(value: Any, item: ItemOut, scratch8: Bytes) -> object:
    """Fills `item`, and returns the object that must stay alive while it is used."""
    size: cython.Py_ssize_t = 0
    overflow: cython.int = 0
    if type(value) is str:
        try:
            text: ConstBytes = cython.cast(ConstBytes, PyUnicode_AsUTF8AndSize(value, cython.address(size)))
        except UnicodeEncodeError:
            return _borrow(item, ITEM_TEXT, value.encode("utf-8", "surrogatepass"))
        _fill(item, ITEM_TEXT, text, size)
        return value
    if type(value) is int:
        integer: int64_t = PyLong_AsLongLongAndOverflow(value, cython.address(overflow))
        if not overflow:
            memcpy(scratch8, cython.address(integer), 8)
            _fill(item, ITEM_INTEGER, scratch8, 8)
            return None
    elif type(value) is float:
        if item_from_double(value, item, scratch8):
            return None
    elif type(value) is bool:
        scratch8[0] = value is True
        _fill(item, ITEM_BOOLEAN, scratch8, 1)
        return None
    elif type(value) is bytes:
        return _borrow(item, ITEM_BYTES, value)
    else:
        plain = packing.plain(value)
        if plain is not value:
            return item_from_object(plain, item, scratch8)
    return _borrow(item, ITEM_PACKED, packing.pack_canonical(value))


@cython.cfunc
@cython.exceptval(check=False)
def item_from_double(value: cython.double, item: ItemOut, scratch8: Bytes) -> cython.bint:
    """False, with `item` untouched, for what is not finite or lies beyond int64."""
    if not -9223372036854775808.0 <= value < 9223372036854775808.0:
        return False
    integer: int64_t = cython.cast(int64_t, value)
    if integer == value:
        memcpy(scratch8, cython.address(integer), 8)
        _fill(item, ITEM_INTEGER, scratch8, 8)
    else:
        memcpy(scratch8, cython.address(value), 8)
        _fill(item, ITEM_FLOAT, scratch8, 8)
    return True


@cython.cfunc
def item_to_object(item: ItemRef) -> object:
    if item.kind == ITEM_INTEGER:
        return cython.cast(int64_t, load64(item.data))
    if item.kind == ITEM_FLOAT:
        return load_double(item.data)
    if item.kind == ITEM_BOOLEAN:
        return item.data[0] != 0
    if item.kind == ITEM_TEXT:
        try:
            return PyUnicode_DecodeUTF8(cython.cast(cython.p_char, item.data), item.size, "surrogatepass")
        except UnicodeDecodeError:
            return PyUnicode_DecodeUTF8(cython.cast(cython.p_char, item.data), item.size, "replace")
    data: bytes = item.data[: item.size]
    return data if item.kind == ITEM_BYTES else packing.unpack_canonical(data)


@cython.cfunc
@cython.exceptval(-1, check=False)
def check_item(item: ItemRef) -> cython.int:
    """Raises ValueError unless `item_to_object` can read this item, which came from outside."""
    if item.kind == ITEM_INTEGER:
        require(item.size == 8, "an integer is not 8 bytes long")
    elif item.kind == ITEM_FLOAT:
        require(item.size == 8 and isfinite(load_double(item.data)), "an item is not a finite number")
    elif item.kind == ITEM_BOOLEAN:
        require(item.size == 1 and item.data[0] <= 1, "a boolean is neither true nor false")
    elif item.kind == ITEM_PACKED:
        item_to_object(item)
    elif item.kind != ITEM_TEXT:
        require(item.kind == ITEM_BYTES, "an item is of no known kind")
    return 0


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _rotate(word: uint64_t, by: cython.int) -> uint64_t:
    return (word << by) | (word >> (64 - by))


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _avalanche(word: uint64_t) -> uint64_t:
    word = (word ^ (word >> 33)) * cython.cast(uint64_t, 0xFF51AFD7ED558CCD)
    word = (word ^ (word >> 33)) * cython.cast(uint64_t, 0xC4CEB9FE1A85EC53)
    return word ^ (word >> 33)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def _load_short(data: ConstBytes, size: cython.Py_ssize_t) -> uint64_t:
    """Up to 8 bytes as a word. Overlapping reads take the place of a loop, whose end would be mispredicted."""
    low: uint64_t = 0
    high: uint64_t = 0
    if size >= 4:
        memcpy(cython.address(low), data, 4)
        memcpy(cython.address(high), data + size - 4, 4)
        return low | high << (8 * (size - 4))
    if size:
        low, high = data[size >> 1], data[size - 1]
        return data[0] | low << (8 * (size >> 1)) | high << (8 * (size - 1))
    return 0


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def murmur3(data: ConstBytes, size: cython.Py_ssize_t, seed: uint32_t, out2: Keys) -> cython.void:
    """Austin Appleby's MurmurHash3 x64 128. The mmh3 package offers it only for Python objects."""
    c1: uint64_t = 0x87C37B91114253D5
    c2: uint64_t = 0x4CF5AD432745937F
    h1: uint64_t = seed
    h2: uint64_t = seed
    left: cython.Py_ssize_t = size
    while left >= 16:
        h1 ^= _rotate(load64(data) * c1, 31) * c2
        h1 = (_rotate(h1, 27) + h2) * 5 + 0x52DCE729
        h2 ^= _rotate(load64(data + 8) * c2, 33) * c1
        h2 = (_rotate(h2, 31) + h1) * 5 + 0x38495AB5
        data += 16
        left -= 16
    if left >= 8:
        h1 ^= _rotate(load64(data) * c1, 31) * c2
        h2 ^= _rotate(_load_short(data + 8, left - 8) * c2, 33) * c1
    else:
        h1 ^= _rotate(_load_short(data, left) * c1, 31) * c2
    h1 ^= size
    h2 ^= size
    h1 += h2
    h2 = _avalanche(h2 + h1)
    h1 = _avalanche(h1) + h2
    out2[0] = h1
    out2[1] = h2 + h1
