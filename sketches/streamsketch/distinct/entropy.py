# cython: boundscheck=False, wraparound=False, cdivision=True
"""HyperLogLog's registers and coupons in close to the fewest bits. Bits fill each byte from its lowest.

Registers are in a canonical Huffman code (Huffman, "A method for the construction of minimum-redundancy codes", 1952):

1. A byte each for the lowest and the highest register.
2. Four bits for each byte value from the one to the other: the length of its code, from 1 to 12, or 0 if it has none.
3. Each register's code, most significant bit first. As in DEFLATE (RFC 1951, 3.2.2), codes count up in order of
   length and then of value. Zeros fill the last byte.

Coupons, in ascending order:

1. Their number, as a varint.
2. Their addresses (coupon >> 6), by `coding.put_rising` with repeats allowed.
3. From a new byte on, each one's value v (coupon & 63) as v - 1 zeros and a one. Zeros fill the last byte.
"""

import cython
from cython.cimports.libc.stdint import uint16_t, uint32_t, uint64_t
from cython.cimports.libc.string import memset
from cython.cimports.streamsketch.core.bits import (
    BitReader,
    BitWriter,
    end_of_bits,
    finish_bits,
    peek_bits,
    put_bits,
    put_low_bits,
    take_bits,
)
from cython.cimports.streamsketch.core.coding import put_rising, take_rising
from cython.cimports.streamsketch.core.keys import workspace
from cython.cimports.streamsketch.core.native import (
    Bytes,
    ConstBytes,
    Keys,
    ReaderRef,
    Words,
    bit,
    require,
    take_bytes,
)

_LONGEST_CODE = cython.declare(cython.int, 12)


@cython.cfunc
@cython.exceptval(check=False)
def put_huffman(out: Bytes, registers: ConstBytes, size: cython.Py_ssize_t, mask: cython.uchar) -> Bytes:
    """Only the bits of a register that are in `mask` are written."""
    tally = cython.declare(uint32_t[256])
    codes = cython.declare(uint32_t[256])
    lengths = cython.declare(cython.uchar[256])
    memset(tally, 0, cython.sizeof(tally))
    at: cython.Py_ssize_t
    for at in range(size):
        tally[registers[at] & mask] += 1
    lowest: cython.int = 0
    highest: cython.int = 255
    while not tally[lowest]:
        lowest += 1
    while not tally[highest]:
        highest -= 1
    while _choose_lengths(tally, lengths) > _LONGEST_CODE:
        for at in range(256):
            tally[at] = (tally[at] + 1) >> 1  # Flatter counts give a shallower tree.
    _assign_codes(lengths, lowest, highest, codes)
    out[0], out[1] = lowest, highest
    writer: BitWriter = BitWriter(out + 2, 0, 0)
    for at in range(lowest, highest + 1):
        put_bits(cython.address(writer), lengths[at], 4)
    for at in range(size):
        put_bits(cython.address(writer), codes[registers[at] & mask], lengths[registers[at] & mask])
    return end_of_bits(cython.address(writer))


@cython.cfunc
@cython.exceptval(-1, check=False)
def take_huffman(reader: ReaderRef, registers: Bytes, size: cython.Py_ssize_t) -> cython.int:
    codes = cython.declare(uint32_t[256])
    lengths = cython.declare(cython.uchar[256])
    table = cython.declare(uint16_t[4096])  # by the next 12 bits: register << 4 | length
    lowest: cython.int = take_bytes(reader, 1)[0]
    highest: cython.int = take_bytes(reader, 1)[0]
    bits: BitReader = BitReader(reader, 0)
    value: cython.int
    for value in range(lowest, highest + 1):
        lengths[value] = take_bits(cython.address(bits), 4)
        require(lengths[value] <= _LONGEST_CODE, "a register's code is too long")
    require(_assign_codes(lengths, lowest, highest, codes), "the registers' codes overlap")
    memset(table, 0, cython.sizeof(table))
    at: cython.Py_ssize_t
    for value in range(lowest, highest + 1):
        if lengths[value]:
            for at in range(1 << (_LONGEST_CODE - lengths[value])):
                table[codes[value] | at << lengths[value]] = value << 4 | lengths[value]
    for at in range(size):
        found: uint16_t = table[peek_bits(cython.address(bits)) & 4095]
        require(found != 0, "a register has no code")
        registers[at] = found >> 4
        bits.position += found & 15
    return finish_bits(cython.address(bits))


@cython.cfunc
@cython.exceptval(check=False)
def _choose_lengths(tally: Words, lengths: Bytes) -> cython.int:
    """Joins the two lightest trees until one is left. Returns the longest length."""
    values = cython.declare(cython.int[256])
    tree_of = cython.declare(cython.int[256])
    weights = cython.declare(uint32_t[256])  # by tree; 0 once it has joined another
    memset(lengths, 0, 256)
    used: cython.int = 0
    at: cython.int
    for at in range(256):
        if tally[at]:
            values[used], tree_of[used], weights[used] = at, used, tally[at]
            used += 1
    if used == 1:
        lengths[values[0]] = 1
    longest: cython.int = 1
    _: cython.int
    for _ in range(used - 1):
        first: cython.int = _lightest(weights, used)
        weight: uint32_t = weights[first]
        weights[first] = 0
        second: cython.int = _lightest(weights, used)
        weights[second] += weight
        for at in range(used):
            if tree_of[at] in (first, second):
                tree_of[at] = second
                lengths[values[at]] += 1
                longest = max(longest, lengths[values[at]])
    return longest


@cython.cfunc
@cython.exceptval(check=False)
def _lightest(weights: Words, size: cython.int) -> cython.int:
    best: cython.int = -1
    at: cython.int
    for at in range(size):
        if weights[at] and (best < 0 or weights[at] < weights[best]):
            best = at
    return best


@cython.cfunc
@cython.exceptval(check=False)
def _assign_codes(lengths: ConstBytes, lowest: cython.int, highest: cython.int, codes: Words) -> cython.bint:
    """Each code is reversed, so that its first bit is the lowest. False if the lengths leave too few codes."""
    code: uint32_t = 0
    length: cython.int
    value: cython.int
    place: cython.int
    for length in range(1, _LONGEST_CODE + 1):
        for value in range(lowest, highest + 1):
            if lengths[value] == length:
                if code >> length:
                    return False
                codes[value] = 0
                for place in range(length):
                    codes[value] |= (code >> place & 1) << (length - 1 - place)
                code += 1
        code <<= 1
    return True


@cython.cfunc
@cython.exceptval(check=True)
def put_coupons(out: Bytes, coupons: Keys, size: cython.Py_ssize_t) -> Bytes:
    """All but their number. Uses the workspace."""
    addresses: Keys = workspace(size)
    at: cython.Py_ssize_t
    for at in range(size):
        addresses[at] = coupons[at] >> 6
    writer: BitWriter = BitWriter(put_rising(out, addresses, size, False), 0, 0)
    for at in range(size):
        put_low_bits(cython.address(writer), bit((coupons[at] & 63) - 1), coupons[at] & 63)
    return end_of_bits(cython.address(writer))


@cython.cfunc
@cython.exceptval(-1, check=False)
def take_coupons(reader: ReaderRef, coupons: Keys, size: cython.Py_ssize_t) -> cython.int:
    take_rising(reader, coupons, size, False)
    bits: BitReader = BitReader(reader, 0)
    at: cython.Py_ssize_t
    for at in range(size):
        value: uint64_t = 1
        while value < 64 and not take_bits(cython.address(bits), 1):
            value += 1
        require(value < 64 and coupons[at] >> 26 == 0, "a coupon is impossible")
        coupons[at] = coupons[at] << 6 | value
    return finish_bits(cython.address(bits))
