# cython: boundscheck=False, wraparound=False, cdivision=True
"""HyperLogLog's registers: merging, estimating and storing them.

A register is value << 2, plus 2 if value - 1 was seen too, plus 1 if value - 2 was. An item has value v with chance
2**-v. In `plain` registers the two low bits are ignored.

Version 1 stores m registers as:

1. A byte: the least value.
2. m / 2 bytes. Byte i has value i less the least in its low four bits, and value i + m / 2 in its high four. A
   difference of 15 or more is written as 15.
3. Unless they are plain, m / 4 bytes. From its lowest bits up, byte i has the two low bits of the registers i,
   i + m / 4, i + m / 2 and i + 3m / 4.
4. A byte with the value of each register that was written as 15, in order.
"""

from typing import TYPE_CHECKING

import cython
from cython.cimports.libc.math import expm1, ldexp
from cython.cimports.libc.stdint import uint32_t
from cython.cimports.libc.string import memchr, memset
from cython.cimports.streamsketch.core.native import Bytes, ConstBytes, Doubles, ReaderRef, require, take_bytes

if TYPE_CHECKING:
    from cython.cimports.streamsketch.distinct.registers import join


@cython.cfunc
@cython.exceptval(check=False)
def join_all(registers: Bytes, others: ConstBytes, size: cython.Py_ssize_t) -> cython.void:
    position: cython.Py_ssize_t
    for position in range(size):
        registers[position] = join(registers[position], others[position])


@cython.cfunc
@cython.exceptval(check=False)
def estimate_registers(registers: ConstBytes, size: cython.Py_ssize_t, plain: cython.bint) -> cython.double:
    """The maximum-likelihood estimate: one formula for every cardinality, so its error has no bump."""
    tally = cython.declare(uint32_t[256])
    seen = cython.declare(cython.double[64])  # by value: in how many registers it is known to have been seen
    memset(tally, 0, cython.sizeof(tally))
    memset(seen, 0, cython.sizeof(seen))
    position: cython.Py_ssize_t
    for position in range(size):
        tally[registers[position]] += 1
    unseen: cython.double = 0  # the summed chances of all that is known not to have been seen
    register: cython.int
    step: cython.int
    for register in range(256):
        if tally[register]:
            value: cython.int = register >> 2
            unseen += ldexp(tally[register], -value)
            seen[value] += tally[register]
            for step in range(1, 1 if plain else min(3, value)):
                if register & (4 >> step):
                    seen[value - step] += tally[register]
                else:
                    unseen += ldexp(tally[register], step - value)
    # The likeliest rate is too high by this over the number of registers.
    # They are 3 ln 2 zeta(3, 2) / zeta(2, 2)**2 and 1.5 ln 2 zeta(3, 5/4) / zeta(2, 5/4)**2 (Ertl, 2024).
    bias: cython.double = 1.01 if plain else 0.48
    return size * _likeliest_rate(seen, unseen) / (1 + bias / size)


@cython.cfunc
@cython.exceptval(check=False)
def _likeliest_rate(seen: Doubles, unseen: cython.double) -> cython.double:
    """Solves sum(seen[v] * x / expm1(x)) = unseen * rate, with x = rate / 2**v, for the items to a register.

    The left side is convex and falling, so Newton's method climbs to the root from 0 without passing it.
    """
    rate: cython.double = 0
    value: cython.int
    _: cython.int
    for _ in range(100):
        excess: cython.double = -unseen * rate
        slope: cython.double = unseen
        chance: cython.double = 1
        for value in range(1, 64):
            chance *= 0.5
            x: cython.double = rate * chance
            if seen[value] and x < 700:
                ratio: cython.double = x / expm1(x) if x > 1e-8 else 1.0
                excess += seen[value] * ratio
                slope += seen[value] * chance * (ratio * (ratio + x - 1) / x if x > 1e-8 else 0.5)
        rate += excess / slope
        if excess / slope <= 1e-9 * rate:
            break
    return rate


@cython.cfunc
@cython.exceptval(check=False)
def put_registers(out: Bytes, registers: ConstBytes, size: cython.Py_ssize_t, plain: cython.bint) -> Bytes:
    """The least value; each value above it in 4 bits; the low bits; the values for which 4 bits were too few."""
    least: cython.uchar = 255
    most: cython.uchar = 0
    i: cython.Py_ssize_t
    for i in range(size):
        least = min(least, registers[i])
        most = max(most, registers[i])
    base: cython.uchar = least >> 2
    escape: cython.uchar = 15
    out[0] = base
    out += 1
    half: cython.Py_ssize_t = size >> 1
    for i in range(half):
        first: cython.uchar = (registers[i] >> 2) - base
        second: cython.uchar = (registers[half + i] >> 2) - base
        out[i] = min(first, escape) | min(second, escape) << 4
    out += half
    if not plain:
        quarter: cython.Py_ssize_t = size >> 2
        for i in range(quarter):
            first = (registers[i] & 3) | (registers[quarter + i] & 3) << 2
            second = (registers[half + i] & 3) | (registers[half + quarter + i] & 3) << 2
            out[i] = first | second << 4
        out += quarter
    if (most >> 2) - base >= escape:
        for i in range(size):
            if registers[i] >> 2 >= base + escape:
                out[0] = registers[i] >> 2
                out += 1
    return out


@cython.cfunc
@cython.exceptval(-1, check=False)
def take_registers(reader: ReaderRef, registers: Bytes, size: cython.Py_ssize_t, plain: cython.bint) -> cython.int:
    base: cython.uchar = take_bytes(reader, 1)[0]
    half: cython.Py_ssize_t = size >> 1
    packed: ConstBytes = take_bytes(reader, half)
    i: cython.Py_ssize_t
    for i in range(half):
        registers[i] = packed[i] & 15
        registers[half + i] = packed[i] >> 4
    quarter: cython.Py_ssize_t = size >> 2
    low_bits: ConstBytes = take_bytes(reader, 0 if plain else quarter)
    escaped: Bytes = cython.cast(Bytes, memchr(registers, 15, size))
    while escaped:
        value: cython.uchar = take_bytes(reader, 1)[0]
        require(base + 15 <= value <= 63, "a register is impossible")
        escaped[0] = value - base
        escaped = cython.cast(Bytes, memchr(escaped + 1, 15, registers + size - escaped - 1))
    most: cython.uchar = 0
    for i in range(size):
        most = max(most, registers[i])
        registers[i] = (registers[i] + base) << 2
    require(base + most <= 63, "a register is impossible")
    if not plain:
        for i in range(quarter):
            registers[i] |= low_bits[i] & 3
            registers[half + i] |= (low_bits[i] >> 4) & 3
        for i in range(quarter):
            registers[quarter + i] |= (low_bits[i] >> 2) & 3
            registers[half + quarter + i] |= low_bits[i] >> 6
    return 0
