# cython: boundscheck=False, wraparound=False, cdivision=True
"""Writes JSON exactly as msgspec does. Whatever has no shortcut here is handed to msgspec."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
import msgspec
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.ksketch.decoding.picking.conversions import Conversion
from cython.cimports.ksketch.decoding.picking.source import SourceRef
from cython.cimports.ksketch.decoding.row import Value
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8, last_word
from cython.cimports.libc.math import fabs, signbit
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.item import ITEM_FLOAT, ITEM_INTEGER, ITEM_TEXT, Item, item_to_object
from cython.cimports.streamsketch.core.native import load64, load_double, resized
from cython.cimports.streamsketch.core.short_bytes import mix_in, move_bytes

from ksketch.core.values import plain

if TYPE_CHECKING:  # The compiler has these from writer.pxd.
    from cython.cimports.ksketch.decoding.transcoding.writer import (
        KEY_SLOTS,
        MOST_MEMBERS,
        SeenKey,
        bytes_below,
        has_room,
        put,
        put_literal,
        put_mark,
        quotes_and_backslashes,
    )

_ROOM = 2**20
_encode = msgspec.json.Encoder().encode
_ESCAPES = cython.declare(list, [_encode(chr(byte)).removeprefix(b'"').removesuffix(b'"') for byte in range(128)])


@cython.cclass
class Transcoder:
    """This one is for bytes that are the event's JSON already."""

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        """`event` is what the picker's `bytes_of` gives. To give up, it returns False or leaves `out` failed."""
        put(out, event.at, event.end - event.at)
        return True


@cython.final
@cython.cclass
class JsonWriter:
    """It fails on text that is not UTF-8, on a repeated key, and when it is full. Callers look at `failed` once."""

    if TYPE_CHECKING:
        members: list[Text]
        seen: cython.pointer[SeenKey]
        event: int
        at: Any

    def __cinit__(self) -> None:
        self.start: Any = cython.cast(cython.p_uchar, resized(cython.NULL, _ROOM))
        self.end = self.start + cython.cast(cython.Py_ssize_t, _ROOM)

    def __dealloc__(self) -> None:
        PyMem_Free(self.start)

    @cython.cfunc
    @cython.exceptval(check=False)
    def begin(self) -> cython.void:
        self.at, self.failed, self.keys, self.member_count = self.start, False, 0, 0
        self.event += 1

    @cython.cfunc
    @cython.exceptval(check=False)
    def note_member(self) -> cython.void:
        """Call it before each key of the outermost object, so that an envelope can be taken apart."""
        if self.member_count < MOST_MEMBERS:
            self.members[self.member_count] = self.at
        self.member_count += 1

    @cython.cfunc
    @cython.exceptval(check=False)
    def require_new_key(self, owner: Text, key: Text, size: cython.Py_ssize_t) -> cython.void:
        """In the object that was written from `owner` on. Keys with equal hashes count as equal."""
        self.keys += 1
        if self.failed or self.keys > KEY_SLOTS // 2:
            self.failed = True
            return
        hash: uint64_t = mix_in((owner - self.start) << 32 | size, 0)
        hash = mix_in(hash, last_word(key, size) if size else 0)
        index: cython.Py_ssize_t
        for index in range(0, size - 8, 8):
            hash = mix_in(hash, load64(key + index))
        slot: cython.size_t = (hash >> 32) % KEY_SLOTS
        while self.seen[slot].event == self.event:
            self.failed |= self.seen[slot].hash == hash
            slot = (slot + 1) % KEY_SLOTS
        self.seen[slot].hash, self.seen[slot].event = hash, self.event

    @cython.cfunc
    @cython.exceptval(check=False)
    def key(self, owner: Text, at: Text, size: cython.Py_ssize_t) -> cython.void:
        self.text(at, size)
        self.require_new_key(owner, at, size)
        put_mark(self, ord(":"))

    @cython.cfunc
    @cython.exceptval(check=False)
    def text(self, at: Text, size: cython.Py_ssize_t) -> cython.void:
        if not has_room(self, size + 2):
            return
        special: uint64_t = special_bytes(last_word(at, size)) if size else 0
        index: cython.Py_ssize_t
        for index in range(0, size - 8, 8):
            special |= special_bytes(load64(at + index))
        if special:
            self.escaped(at, size)
            return
        out: cython.p_uchar = self.at
        move_bytes(out + 1, at, size)
        out[0] = out[size + 1] = ord('"')
        self.at = out + size + 2

    @cython.cfunc
    @cython.exceptval(check=False)
    def escaped(self, at: Text, size: cython.Py_ssize_t) -> cython.void:
        self.failed |= not is_utf8(at, size)
        put_mark(self, ord('"'))
        written: cython.Py_ssize_t = 0
        index: cython.Py_ssize_t
        for index in range(size):
            if at[index] < ord(" ") or at[index] in b'"\\':
                put(self, at + written, index - written)
                put_literal(self, cython.cast(bytes, _ESCAPES[at[index]]))
                written = index + 1
        put(self, at + written, size - written)
        put_mark(self, ord('"'))

    @cython.cfunc
    @cython.exceptval(check=False)
    def integer(self, number: int64_t) -> cython.void:
        if number < 0:
            put_mark(self, ord("-"))
        self.natural(0 - cython.cast(uint64_t, number) if number < 0 else cython.cast(uint64_t, number))

    @cython.cfunc
    @cython.exceptval(check=False)
    def natural(self, number: uint64_t) -> cython.void:
        if not has_room(self, 20):
            return
        size: cython.int = 1
        power: uint64_t = 10
        while size < 20 and number >= power:
            size, power = size + 1, power * 10
        out: cython.p_uchar = self.at
        self.at = out + size
        while size:
            size -= 1
            out[size], number = ord("0") + number % 10, number // 10

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def real(self, number: cython.double) -> cython.int:
        """No two decimals of up to 15 digits are the same double. So one that reads back is the shortest."""
        size: cython.double = fabs(number)
        millionths: int64_t = cython.cast(int64_t, size * 1e6 + 0.5) if 1e-4 <= size < 1e9 else 0
        if millionths / 1e6 != size:
            put_literal(self, _encode(number))
            return 0
        if signbit(number):
            put_mark(self, ord("-"))
        self.natural(millionths // 1_000_000)
        point: cython.p_uchar = self.at
        # The leading 1 keeps the fraction's zeros, and then gives way to the point.
        self.natural(1_000_000 + millionths % 1_000_000)
        if not self.failed:
            point[0] = ord(".")
            while self.at > point + 2 and (self.at - 1)[0] == ord("0"):
                self.at -= 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def binary(self, at: Text, size: cython.Py_ssize_t) -> cython.int:
        if is_utf8(at, size):
            self.text(at, size)
        else:
            self.decoded(at[:size])
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def converted_integer(self, conversion: Conversion, number: int64_t) -> cython.int:
        """`conversion` may be None."""
        scratch = cython.declare(cython.uchar[8])
        if conversion is None:
            self.integer(number)
        else:
            memcpy(scratch, cython.address(number), 8)
            self.converted(conversion, ITEM_INTEGER, scratch, 8)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def converted(self, conversion: Conversion, kind: cython.int, at: Text, size: cython.Py_ssize_t) -> cython.int:
        """Of an item of this kind. A shortcut may keep its text in the conversion, so a picker must not share that."""
        value = cython.declare(Value)
        value.item = Item(at, size, kind)
        if kind == ITEM_TEXT and not is_utf8(at, size):
            self.failed = True
        elif not conversion.shortcut(cython.address(value)):
            self.failed |= conversion.convert is None
            if not self.failed:
                self.decoded(conversion.convert(item_to_object(cython.address(value.item))))
        elif value.item.kind == ITEM_INTEGER:
            self.integer(load64(value.item.data))
        elif value.item.kind == ITEM_FLOAT:
            self.real(load_double(value.item.data))
        else:
            self.text(value.item.data, value.item.size)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def decoded(self, value: object) -> cython.int:
        put_literal(self, to_json(value))
        return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def special_bytes(word: uint64_t) -> uint64_t:
    """Not zero if a byte needs an escape, or is not ASCII."""
    high_bits: uint64_t = 0x8080808080808080
    return quotes_and_backslashes(word) | bytes_below(word, ord(" ")) | word & high_bits


def label(key: str) -> bytes:
    """What comes before a member's value."""
    return to_json(key) + b":"


@cython.ccall
def to_json(value: object) -> bytes:
    """Of `plain(value)`. Most values need not be copied for that."""
    if has_plain_types(value):
        try:
            return _encode(value)
        except UnicodeEncodeError:  # Half a surrogate pair.
            return _encode(plain(value))
    return _encode(plain(value))


@cython.cfunc
@cython.exceptval(-1, check=False)
def has_plain_types(value: Any) -> cython.bint:
    if type(value) is dict:
        for key, inner in cython.cast(dict, value).items():
            if type(key) is not str or not has_plain_types(inner):
                return False
        return True
    if type(value) is list:
        for inner in cython.cast(list, value):  # noqa: SIM110 (a generator is slow)
            if not has_plain_types(inner):
                return False
        return True
    return type(value) is str or type(value) is int or type(value) is float or type(value) is bool or value is None
