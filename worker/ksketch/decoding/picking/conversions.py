# cython: boundscheck=False, wraparound=False, cdivision=True
"""Turns a picked value into what its type means. The usual values have a shortcut, and the library does the others."""

import math
from typing import Any

import cython
from cython.cimports.ksketch.decoding.picking.source import Source, big_endian, varint
from cython.cimports.ksketch.decoding.row import Row, Value
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memchr, memcpy
from cython.cimports.streamsketch.core.item import (
    ITEM_BYTES,
    ITEM_INTEGER,
    ITEM_TEXT,
    item_from_double,
    item_to_object,
)
from cython.cimports.streamsketch.core.native import load64

BASE64 = cython.declare(cython.p_const_char, b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/")
YEAR_10000 = cython.declare(int64_t, 253_402_300_800)


@cython.cclass
class Conversion:
    def __init__(self, convert: Any) -> None:
        """`convert` is the library's function of the value. Without it, a record that has no shortcut is given up."""
        self.convert = convert

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def apply(self, row: Row, slot: cython.Py_ssize_t) -> cython.bint:
        value: cython.pointer[Value] = row.values + slot
        if value.item.kind < 0 or self.shortcut(value):
            return True
        if self.convert is None:
            return False
        row.put(slot, self.convert(item_to_object(cython.address(value.item))))
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def shortcut(self, value: cython.pointer[Value]) -> cython.bint:
        return False


@cython.cclass
class Names(Conversion):
    """Of an enum's numbers."""

    names: dict[int, bytes]

    def __init__(self, convert: Any, names: Any) -> None:
        self.convert = convert
        self.names = {number: name.encode(errors="backslashreplace") for number, name in names.items()}

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def shortcut(self, value: cython.pointer[Value]) -> cython.bint:
        name: bytes | None = self.names.get(cython.cast(int64_t, load64(value.item.data)))
        if name is None:
            return False
        value.item.kind, value.item.data, value.item.size = ITEM_TEXT, name, len(name)
        return True


@cython.cclass
class Uuid(Conversion):
    """One in lower case stays as it is."""

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def shortcut(self, value: cython.pointer[Value]) -> cython.bint:
        has_letter: cython.bint = False
        index: cython.int
        for index in range(36 if value.item.size == 36 else 0):
            if ord("a") <= value.item.data[index] <= ord("z"):
                has_letter = True
            elif value.item.data[index] > ord("9"):
                return False
        return has_letter


@cython.cclass
class Decimal(Conversion):
    """From the bytes of the unscaled number, or from their base64. What is a number already stays one."""

    divisor: cython.double

    def __init__(self, convert: Any, scale: Any) -> None:
        self.convert, self.divisor = convert, math.pow(10, scale) if 0 <= scale <= 22 else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def shortcut(self, value: cython.pointer[Value]) -> cython.bint:
        if value.item.kind != ITEM_BYTES and value.item.kind != ITEM_TEXT:
            return True
        if not 0 < value.item.size <= 8 or not self.divisor:
            return False
        source: Source = Source(value.item.data, value.item.data + value.item.size, False)
        digits: uint64_t = 0
        size: cython.int = value.item.size
        if value.item.kind == ITEM_BYTES:
            digits = big_endian(cython.address(source), size)
        else:
            size = read_base64(value.item.data, size, cython.address(digits))
        if not size:
            return False
        unscaled: int64_t = cython.cast(int64_t, digits << (64 - 8 * size)) >> (64 - 8 * size)
        # A quotient of two exact doubles is rounded correctly.
        return -9e15 < unscaled < 9e15 and item_from_double(
            unscaled / self.divisor, cython.address(value.item), value.scratch
        )


@cython.cfunc
@cython.exceptval(check=False)
def read_base64(text: cython.p_const_uchar, size: cython.int, number: cython.pointer[uint64_t]) -> cython.int:
    """How many bytes it spells, or 0."""
    if size % 4:
        return 0
    padding: cython.int = 0 if text[size - 1] != ord("=") else 1 if text[size - 2] != ord("=") else 2
    index: cython.int
    for index in range(size - padding):
        place: cython.p_const_char = cython.cast(cython.p_const_char, memchr(BASE64, text[index], 64))
        if not place:
            return 0
        number[0] = number[0] << 6 | (place - BASE64)
    number[0] >>= 2 * padding
    return size // 4 * 3 - padding


@cython.cclass
class Time(Conversion):
    """Spells a count since 1970, or the bytes of a google.protobuf.Timestamp, in ISO 8601."""

    per_second: int64_t
    fewest_digits: cython.int
    most_digits: cython.int
    nanos_in_a_count: int64_t
    zone: bytes
    spelt_minute: int64_t
    text = cython.declare(cython.uchar[40])

    def __init__(self, convert: Any, per_second: Any, digits: Any = (6, 6), zone: Any = b"") -> None:
        """A `per_second` of 0 is for days, which become dates. `digits` are the fewest and the most of a fraction."""
        self.convert, self.per_second, self.zone = convert, per_second, zone
        self.fewest_digits, self.most_digits = digits
        self.nanos_in_a_count, self.spelt_minute = 10**9 // (per_second or 1), -1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def shortcut(self, value: cython.pointer[Value]) -> cython.bint:
        seconds: uint64_t = 0
        nanos: uint64_t = 0
        if value.item.kind == ITEM_BYTES:
            source: Source = Source(value.item.data, value.item.data + value.item.size, False)
            seconds = field_if_next(cython.address(source), 0x08)
            nanos = field_if_next(cython.address(source), 0x10)
            if source.at != source.end or source.failed:
                return False
        elif value.item.kind != ITEM_INTEGER or load64(value.item.data) >> (63 if self.per_second else 32):
            return False
        elif self.per_second:
            seconds = load64(value.item.data) // self.per_second
            nanos = (load64(value.item.data) - seconds * self.per_second) * self.nanos_in_a_count
        else:
            seconds = load64(value.item.data) * 86_400
        if seconds >= cython.cast(uint64_t, YEAR_10000) or nanos >= 1_000_000_000:
            return False
        value.item.kind, value.item.data, value.item.size = ITEM_TEXT, self.text, self.spell(seconds, nanos)
        return True

    @cython.cfunc
    @cython.exceptval(check=False)
    def spell(self, seconds: int64_t, nanos: cython.int) -> cython.int:
        """Gives the size. The last time was most likely in the same minute, which is then there already."""
        minute: int64_t = seconds // 60
        if minute != self.spelt_minute:
            self.spelt_minute = minute
            memcpy(self.text, b"0000-00-00T00:00:", 17)
            spell_date(self.text, minute // 1440)
            spell_number(self.text + 11, 2, minute // 60 % 24)
            spell_number(self.text + 14, 2, minute % 60)
        if not self.per_second:
            return 10
        self.text[19] = ord(".")
        spell_number(self.text + 17, 2, seconds % 60)
        digits: cython.int = 9
        while digits > self.most_digits or (digits > self.fewest_digits and nanos % 1000 == 0):
            digits, nanos = digits - 3, nanos // 1000
        spell_number(self.text + 20, digits, nanos)
        size: cython.int = 20 + digits if nanos else 19
        memcpy(self.text + size, cython.cast(cython.p_char, self.zone), len(self.zone))
        return size + len(self.zone)


@cython.cfunc
@cython.exceptval(check=False)
def field_if_next(source: cython.pointer[Source], tag: cython.uchar) -> uint64_t:
    if source.at == source.end or source.at[0] != tag:
        return 0
    source.at += 1
    return varint(source)


@cython.cfunc
@cython.exceptval(check=False)
def spell_date(out: cython.p_uchar, days: cython.int) -> cython.void:
    # Counted from the March of year 0, each leap day is the last of its year, of its four years or of its 400.
    days += 719_468
    century: cython.int = (4 * days + 3) // 146_097
    days -= 146_097 * century // 4
    year: cython.int = (4 * days + 3) // 1461
    days -= 1461 * year // 4
    month: cython.int = (5 * days + 2) // 153
    spell_number(out, 4, 100 * century + year + (month >= 10))
    spell_number(out + 5, 2, (month + 2) % 12 + 1)
    spell_number(out + 8, 2, days - (153 * month + 2) // 5 + 1)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def spell_number(out: cython.p_uchar, digits: cython.int, number: cython.uint) -> cython.void:
    while digits:
        digits -= 1
        out[digits], number = ord("0") + number % 10, number // 10
