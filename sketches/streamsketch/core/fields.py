# cython: boundscheck=False, wraparound=False, cdivision=True
"""A sketch's fields as msgpack, written and read one at a time as C values.

For a small sketch, Python objects for a msgpack library would cost more than all the rest of storing it. The writer
gives each value its shortest form, but a float always 64 bits. The reader takes any form, and raises ValueError.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import fabs, floor
from cython.cimports.libc.stdint import int64_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy, memmove
from cython.cimports.streamsketch.core.native import (
    Bytes,
    ConstBytes,
    Reader,
    load64,
    load_double,
    load_float,
    require,
    resized,
    take_bytes,
)

from streamsketch.core import parameters

# msgpack's markers. After each that has a size in its name come those for twice, four and eight times that size.
_FIXARRAY = cython.declare(cython.uchar, 0x90)
_NIL = cython.declare(cython.uchar, 0xC0)
_FALSE = cython.declare(cython.uchar, 0xC2)
_TRUE = cython.declare(cython.uchar, 0xC3)
_BINARY_8 = cython.declare(cython.uchar, 0xC4)
_FLOAT_32 = cython.declare(cython.uchar, 0xCA)
_UNSIGNED_8 = cython.declare(cython.uchar, 0xCC)
_SIGNED_8 = cython.declare(cython.uchar, 0xD0)
_ARRAY_16 = cython.declare(cython.uchar, 0xDC)
_NEGATIVE_FIXINT = cython.declare(cython.uchar, 0xE0)
# A binary's length is known only at its end. It is written after room for the usual header, and moved if need be.
_USUAL_HEADER = cython.declare(cython.Py_ssize_t, 3)
_LONGEST_HEADER = cython.declare(cython.Py_ssize_t, 5)

_MAX_SIZE = cython.declare(int64_t, parameters.MAX_SIZE)
_MIN_DELTA = cython.declare(cython.double, parameters.MIN_DELTA)

# The last writer's memory waits here for the next one.
_spare = cython.declare(Bytes, cython.NULL)
_spare_room = cython.declare(cython.Py_ssize_t, 0)
_MOST_SPARE_ROOM = cython.declare(cython.Py_ssize_t, 1 << 18)


@cython.final
@cython.freelist(2)
@cython.cclass
class FieldWriter:
    if TYPE_CHECKING:  # fields.pxd says what these are.
        start: Bytes
        used: int
        room: int
        compact: bool

    def __dealloc__(self) -> None:
        global _spare, _spare_room
        if _spare or self.room > _MOST_SPARE_ROOM:
            PyMem_Free(self.start)
        else:
            _spare, _spare_room = self.start, self.room

    @cython.cfunc
    @cython.exceptval(check=True)
    def reserve(self, size: cython.Py_ssize_t) -> Bytes:
        """Where `size` more bytes can go. Earlier pointers into the writer are no longer valid."""
        if self.used + size >= self.room:
            room: cython.Py_ssize_t = self.used + size + self.room // 2 + 256
            self.start = cython.cast(Bytes, resized(self.start, room))
            self.room = room
        return self.start + self.used

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def marked(self, marker: cython.uchar, value: uint64_t, size: cython.int) -> cython.int:
        """The marker, then the value's lowest `size` bytes, big-endian."""
        out: Bytes = self.reserve(9)
        out[0] = marker
        at: cython.int
        for at in range(size):
            out[size - at] = (value >> 8 * at) & 255
        self.used += 1 + size
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def integer(self, value: uint64_t) -> cython.int:
        if value < 128:
            return self.marked(value, 0, 0)
        doublings: cython.int = _doublings_for(value)
        return self.marked(_UNSIGNED_8 + doublings, value, 1 << doublings)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def number(self, value: cython.double) -> cython.int:
        return self.marked(_FLOAT_32 + 1, load64(cython.address(value)), 8)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def short_number(self, value: cython.double) -> cython.int:
        """As an integer, if it is a small one. That takes as little as one byte, and a float takes nine."""
        if floor(value) != value or fabs(value) >= 2.0**32:
            return self.number(value)
        whole: int64_t = cython.cast(int64_t, value)
        if whole >= 0:
            return self.integer(whole)
        if whole >= -32:
            return self.marked(whole & 255, 0, 0)
        doublings: cython.int = _doublings_for(2 * ~whole)
        return self.marked(_SIGNED_8 + doublings, whole, 1 << doublings)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def flag(self, value: cython.bint) -> cython.int:
        return self.marked(_TRUE if value else _FALSE, 0, 0)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def nil(self) -> cython.int:
        return self.marked(_NIL, 0, 0)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def array(self, size: cython.Py_ssize_t) -> cython.int:
        """So many values must follow."""
        if size < 16:
            return self.marked(_FIXARRAY + size, 0, 0)
        return self.marked(_ARRAY_16, size, 2) if size >> 16 == 0 else self.marked(_ARRAY_16 + 1, size, 4)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def binary(self, data: ConstBytes, size: cython.Py_ssize_t) -> cython.int:
        out: Bytes = self.begin_binary(size)
        memcpy(out, data, size)
        return self.end_binary(out + size)

    @cython.cfunc
    @cython.exceptval(check=True)
    def begin_binary(self, room: cython.Py_ssize_t) -> Bytes:
        """Where to write up to `room` bytes. They count only once `end_binary` is called."""
        return self.reserve(_LONGEST_HEADER + room + 9) + _USUAL_HEADER

    @cython.cfunc
    @cython.exceptval(check=True)
    def extend_binary(self, out: Bytes, room: cython.Py_ssize_t) -> Bytes:
        """Where to go on with up to `room` more bytes, when the binary has got as far as `out`."""
        written: cython.Py_ssize_t = out - (self.start + self.used + _USUAL_HEADER)
        return self.begin_binary(written + room) + written

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def end_binary(self, end: Bytes) -> cython.int:
        data: Bytes = self.start + self.used + _USUAL_HEADER
        size: cython.Py_ssize_t = end - data
        doublings: cython.int = _doublings_for(size)
        require(doublings < 3, "a sketch of 4 GiB or more cannot be stored")
        header: cython.int = 1 + (1 << doublings)
        if header != _USUAL_HEADER:
            memmove(self.start + self.used + header, data, size)
        self.marked(_BINARY_8 + doublings, size, header - 1)
        self.used += size
        return 0


@cython.final
@cython.no_gc
@cython.freelist(2)
@cython.cclass
class FieldReader:
    if TYPE_CHECKING:
        rest: Reader
        version: int
        owner: object

    @cython.cfunc
    @cython.exceptval(-1, check=True)
    def big_endian(self, size: cython.int) -> uint64_t:
        data: ConstBytes = take_bytes(cython.address(self.rest), size)
        value: uint64_t = 0
        at: cython.int
        for at in range(size):
            value = value << 8 | data[at]
        return value

    @cython.cfunc
    @cython.exceptval(-1, check=True)
    def signed_integer(self, marker: cython.uchar) -> int64_t:
        """What follows the marker, in the forms that can be negative."""
        if marker >= _NEGATIVE_FIXINT:
            return cython.cast(int64_t, marker) - 256
        require(_SIGNED_8 <= marker <= _SIGNED_8 + 3, "a field is not the kind of number that belongs there")
        size: cython.int = 1 << (marker - _SIGNED_8)
        return cython.cast(int64_t, self.big_endian(size) << (64 - 8 * size)) >> (64 - 8 * size)

    @cython.cfunc
    @cython.exceptval(-1, check=True)
    def word(self) -> uint64_t:
        """Any integer that is not negative."""
        marker: cython.uchar = self.big_endian(1)
        if marker < 128:
            return marker
        if _UNSIGNED_8 <= marker <= _UNSIGNED_8 + 3:
            return self.big_endian(1 << (marker - _UNSIGNED_8))
        value: int64_t = self.signed_integer(marker)
        require(value >= 0, "a field is negative")
        return value

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def integer(self, most: int64_t) -> int64_t:
        value: uint64_t = self.word()
        require(value <= cython.cast(uint64_t, most), "a field is too large")
        return value

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def size(self, least: cython.Py_ssize_t) -> cython.Py_ssize_t:
        size: cython.Py_ssize_t = self.integer(_MAX_SIZE)
        require(size >= least, "the size is too small")
        return size

    @cython.cfunc
    @cython.exceptval(-1, check=True)
    def number(self) -> cython.double:
        marker: cython.uchar = self.big_endian(1)
        if marker == _FLOAT_32 + 1:
            bits: uint64_t = self.big_endian(8)
            return load_double(cython.address(bits))
        if marker == _FLOAT_32:
            short_bits: uint32_t = self.big_endian(4)
            return load_float(cython.address(short_bits))
        if marker < 128:
            return marker
        if _UNSIGNED_8 <= marker <= _UNSIGNED_8 + 3:
            return self.big_endian(1 << (marker - _UNSIGNED_8))
        return self.signed_integer(marker)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def epsilon(self) -> cython.double:
        return parameters.checked_epsilon(self.number())

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def delta(self) -> cython.double:
        delta: cython.double = self.number()
        require(_MIN_DELTA <= delta < 1, "delta is impossible")
        return delta

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def flag(self) -> cython.bint:
        marker: cython.uchar = self.big_endian(1)
        require(marker in (_FALSE, _TRUE), "a field is neither true nor false")
        return marker == _TRUE

    @cython.cfunc
    @cython.exceptval(check=False)
    def skip_nil(self) -> cython.bint:
        """Whether the next value was nil. Any other stays to be read."""
        found: cython.bint = self.rest.at < self.rest.end and self.rest.at[0] == _NIL
        self.rest.at += found
        return found

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def array(self) -> cython.Py_ssize_t:
        """How many values follow, which is no more than there are bytes."""
        marker: cython.uchar = self.big_endian(1)
        size: uint64_t = marker & 15
        if marker & 0xF0 != _FIXARRAY:
            require(_ARRAY_16 <= marker <= _ARRAY_16 + 1, "a field is not an array")
            size = self.big_endian(2 << (marker - _ARRAY_16))
        require(size <= cython.cast(uint64_t, self.rest.end - self.rest.at), "an array ends early")
        return size

    @cython.cfunc
    @cython.exceptval(check=True)
    def binary(self) -> Reader:
        marker: cython.uchar = self.big_endian(1)
        require(_BINARY_8 <= marker <= _BINARY_8 + 2, "a field is not binary")
        size: uint64_t = self.big_endian(1 << (marker - _BINARY_8))
        start: ConstBytes = take_bytes(cython.address(self.rest), size)
        return Reader(start, start + size)


@cython.cfunc
def new_writer(compact: cython.bint) -> FieldWriter:
    global _spare, _spare_room
    writer: FieldWriter = FieldWriter.__new__(FieldWriter)
    writer.start, writer.room, writer.compact = _spare, _spare_room, compact
    _spare, _spare_room = cython.NULL, 0
    return writer


@cython.cfunc
def new_reader(owner: object, start: ConstBytes, size: cython.Py_ssize_t, version: cython.int) -> FieldReader:
    reader: FieldReader = FieldReader.__new__(FieldReader)
    reader.owner, reader.rest, reader.version = owner, Reader(start, start + size), version
    return reader


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _doublings_for(value: uint64_t) -> cython.int:
    """It needs 1, 2, 4 or 8 bytes: this gives 0, 1, 2 or 3."""
    return (value >> 8 != 0) + (value >> 16 != 0) + (value >> 32 != 0)
