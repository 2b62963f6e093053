"""HLL images: a list or a set of coupons while small, then registers of 4, 6 or 8 bits.

Their coupon is value << 26 | address. Ours is address << 6 | value.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from streamsketch.core.parameters import MAX_PRECISION, MIN_PRECISION
from streamsketch.interchange.checks import numbers, reading, require

# Preamble words, version, family, precision, log of the table's size, flags, list length or least value, mode.
_HEADER = struct.Struct("<8B")
# A running estimate, the sums of 2**-value below and from 32, registers at the least value, exceptions.
_SUMS = struct.Struct("<dddII")
_FAMILY, _EMPTY, _COMPACT, _MERGED = 7, 4, 8, 16
_LIST, _SET, _REGISTERS = range(3)
_WORDS = {_LIST: 2, _SET: 3, _REGISTERS: 10}
_BITS = (4, 6, 8)
_ADDRESS = 2**26 - 1
_EXCEPTION = 15
# The log of the first size of the table of exceptions, by precision.
_EXCEPTION_TABLE = (0, 2, 2, 2, 2, 2, 2, 3, 3, 3, 4, 4, 5, 5, 6, 7, 8, 9, 10, 11, 12, 13)


class Contents(NamedTuple):
    """Either coupons, in our form, or a value for each register."""

    precision: int
    coupons: list[int]
    values: bytes


def write(contents: Contents, bits: int) -> bytes:
    if bits not in _BITS:
        raise ValueError(f"bits must be 4, 6 or 8, not {bits!r}")
    precision, size = contents.precision, 1 << contents.precision

    def header(mode: int, table: int, flags: int, sixth: int) -> bytes:
        kind = mode | _BITS.index(bits) << 2
        return _HEADER.pack(_WORDS[mode], 1, _FAMILY, precision, table, flags | _COMPACT, sixth, kind)

    values = contents.values
    coupons = [(coupon & 63) << 26 | coupon >> 6 for coupon in contents.coupons]
    if not values and len(coupons) < 8:
        return header(_LIST, 3, 0 if coupons else _EMPTY, len(coupons)) + _words(coupons)
    if not values and precision >= 8 and 32 * len(coupons) <= 3 * size:
        return header(_SET, _table_for(len(coupons), 5), 0, 0) + _words([len(coupons), *coupons])
    registers = bytearray(values or size)
    for coupon in coupons:
        registers[coupon & size - 1] = max(registers[coupon & size - 1], coupon >> 26)
    least = min(registers) if bits == 4 else 0
    body, exceptions = _pack_registers(registers, bits, least)
    low, high = (sum(registers.count(value) * 2.0**-value for value in half) for half in (range(32), range(32, 64)))
    table = _table_for(len(exceptions), _EXCEPTION_TABLE[precision]) if exceptions else 0
    # Marked as merged, so that readers estimate from the registers and not from the running estimate.
    sums = _SUMS.pack(0.0, low, high, registers.count(least), len(exceptions))
    return header(_REGISTERS, table, _MERGED, least) + sums + body + _words(exceptions)


def read(data: bytes) -> Contents:
    with reading("HLL"):
        words, version, family, precision, table, flags, sixth, kind = _HEADER.unpack_from(data)
        require(family == _FAMILY, f"its family is {family}, not {_FAMILY}")
        mode = kind & 3
        require(version == 1 and _WORDS.get(mode) == words and kind >> 2 < 3, "its header is of no known version")
        require(MIN_PRECISION <= precision <= MAX_PRECISION, "its precision is impossible")

        def entries(count: int, offset: int) -> list[int]:
            """A compact image has just the entries. An updatable one has the whole hash table."""
            stored = numbers("I", count if flags & _COMPACT or not count else 1 << table, data, offset)
            used = [entry for entry in stored if entry]
            require(len(used) == count and all(entry >> 26 for entry in used), "its entries are impossible")
            return used

        if mode != _REGISTERS:
            coupons = entries(sixth, 8) if mode == _LIST else entries(numbers("I", 1, data, 8)[0], 12)
            return Contents(precision, [(coupon & _ADDRESS) << 6 | coupon >> 26 for coupon in coupons], b"")
        bits, size, start = _BITS[kind >> 2], 1 << precision, _HEADER.size + _SUMS.size
        end = start + size * bits // 8
        require(len(data) >= end + (bits == 6), "it is cut short")
        values = _unpack_registers(data[start:end], bits)
        if bits == 4:
            exceptions = {entry & size - 1: entry >> 26 for entry in entries(_SUMS.unpack_from(data, 8)[4], end)}
            escaped = {slot for slot, value in enumerate(values) if value == _EXCEPTION}
            require(escaped == exceptions.keys(), "its exceptions do not match its registers")
            values = [exceptions.get(slot, value + sixth) for slot, value in enumerate(values)]
        require(max(values) <= 63, "a register is impossible")
        return Contents(precision, [], bytes(values) if any(values) else b"")


def _pack_registers(registers: bytearray, bits: int, least: int) -> tuple[bytes, list[int]]:
    if bits == 8:
        return bytes(registers), []
    if bits == 6:
        fours = zip(*(registers[first::4] for first in range(4)), strict=True)
        return b"".join((a | b << 6 | c << 12 | d << 18).to_bytes(3, "little") for a, b, c, d in fours) + b"\0", []
    nibbles = registers.translate(bytes(min(max(value - least, 0), _EXCEPTION) for value in range(256)))
    packed = int.from_bytes(nibbles[::2], "little") | int.from_bytes(nibbles[1::2], "little") << 4
    escaped = [slot for slot, nibble in enumerate(nibbles) if nibble == _EXCEPTION] if _EXCEPTION in nibbles else []
    return packed.to_bytes(len(registers) // 2, "little"), [registers[slot] << 26 | slot for slot in escaped]


def _unpack_registers(data: bytes, bits: int) -> list[int]:
    groups = (int.from_bytes(data[at : at + bits // 2], "little") for at in range(0, len(data), bits // 2))
    return [group >> shift & (1 << bits) - 1 for group in groups for shift in range(0, 4 * bits, bits)]


def _table_for(count: int, log_size: int) -> int:
    """Their hash tables are at most three quarters full."""
    while 4 * count > 3 << log_size:
        log_size += 1
    return log_size


def _words(values: Iterable[int]) -> bytes:
    return b"".join(value.to_bytes(4, "little") for value in values)
