# cython: boundscheck=False, wraparound=False, cdivision=True
"""Arrays stored without loss in few bits, by Rice codes that adapt. docs/sketch-formats.md gives the layouts.

A Rice code is a number's high part in unary, then its k low bits. Here k follows the lengths of the numbers before it.
"""

import cython
from cython.cimports.libc.math import fmod, isfinite
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy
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
from cython.cimports.streamsketch.core.keys import (
    MAX_DECIMALS,
    NOT_DECIMAL,
    count_decimals,
    power_of_ten,
    scaled,
    workspace,
)
from cython.cimports.streamsketch.core.native import (
    Bytes,
    Doubles,
    Keys,
    ReaderRef,
    bit,
    from_key,
    leading_zeros,
    load64,
    load_double,
    put_varint,
    require,
    take_bytes,
    take_varint,
    to_key,
    trailing_zeros,
    unzigzag,
    zigzag,
)

_ESCAPE = cython.declare(cython.int, 12)  # so many zeros in a row announce a number written with its length
# After so many gaps of zero, the next bits count the zeros that follow. Most of a histogram's buckets are neighbours.
_ZEROS_BEFORE_RUN = cython.declare(cython.int, 3)
_RUN_BITS = cython.declare(cython.int, 6)
_LONGEST_RUN = cython.declare(cython.Py_ssize_t, 63)
_HAS_UNIT = cython.declare(cython.int, 1)
_HAS_MULTIPLES = cython.declare(cython.int, 2)
_EXACT_INTEGERS = cython.declare(cython.double, 2.0**53)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _length(number: uint64_t) -> cython.int:
    return 64 - leading_zeros(number) if number else 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _adapted(level: cython.int, number: uint64_t, first: cython.bint) -> cython.int:
    """`level` is eight times a moving mean of the numbers' lengths."""
    length: cython.int = min(_length(number), 63)
    return 8 * length if first else level - (level >> 2) + 2 * length


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _level_for_first_gap(first: uint64_t, size: cython.Py_ssize_t) -> cython.int:
    """A guess that the gaps together are about as large as the first number. It saves a short array two bytes."""
    return 8 * max(0, _length(first) - _length(size))


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _put_code(writer: cython.pointer[BitWriter], number: uint64_t, k: cython.int) -> cython.void:
    high: uint64_t = number >> k
    if high < cython.cast(uint64_t, _ESCAPE):
        put_bits(writer, bit(high), high + 1)
        put_low_bits(writer, number, k)
    else:
        put_bits(writer, (_length(number) - 1) << _ESCAPE, _ESCAPE + 6)
        put_low_bits(writer, number, _length(number))


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _take_code(reader: cython.pointer[BitReader], k: cython.int) -> uint64_t:
    ahead: uint64_t = peek_bits(reader)
    high: cython.int = trailing_zeros(ahead | bit(_ESCAPE))
    if high == _ESCAPE:
        reader.position += _ESCAPE + 6
        return take_bits(reader, ((ahead >> _ESCAPE) & 63) + 1)
    reader.position += high + 1
    if k > 56 - _ESCAPE:
        return cython.cast(uint64_t, high) << k | take_bits(reader, k)
    reader.position += k
    return cython.cast(uint64_t, high) << k | (ahead >> (high + 1)) & (bit(k) - 1)


@cython.cfunc
@cython.exceptval(check=False)
def put_rising(out: Bytes, keys: Keys, size: cython.Py_ssize_t, distinct: cython.bint) -> Bytes:
    """Sorted integers: the first, then the gaps. If they are `distinct`, each gap is written less one."""
    if size == 0:
        return out
    writer: BitWriter = BitWriter(put_varint(out, keys[0]), 0, 0)
    level: cython.int = _level_for_first_gap(keys[0], size)
    zeros: cython.int = 0
    at: cython.Py_ssize_t = 1
    while at < size:
        if zeros == _ZEROS_BEFORE_RUN:
            start: cython.Py_ssize_t = at
            while at < min(size, start + _LONGEST_RUN) and keys[at] == keys[at - 1] + distinct:
                at += 1
            put_bits(cython.address(writer), at - start, _RUN_BITS)
            zeros = zeros if at - start == _LONGEST_RUN else 0
            continue
        gap: uint64_t = keys[at] - keys[at - 1] - distinct
        _put_code(cython.address(writer), gap, level >> 3)
        level = _adapted(level, gap, at == 1)
        zeros = 0 if gap else zeros + 1
        at += 1
    return end_of_bits(cython.address(writer))


@cython.cfunc
@cython.exceptval(-1, check=False)
def take_rising(reader: ReaderRef, keys: Keys, size: cython.Py_ssize_t, distinct: cython.bint) -> cython.int:
    if size == 0:
        return 0
    keys[0] = take_varint(reader)
    bits: BitReader = BitReader(reader, 0)
    level: cython.int = _level_for_first_gap(keys[0], size)
    zeros: cython.int = 0
    run: cython.Py_ssize_t = 0
    at: cython.Py_ssize_t
    for at in range(1, size):
        if zeros == _ZEROS_BEFORE_RUN and not run:
            run = take_bits(cython.address(bits), _RUN_BITS)
            zeros = zeros if run == _LONGEST_RUN else 0
        gap: uint64_t = 0
        if run:
            run -= 1
        else:
            gap = _take_code(cython.address(bits), level >> 3)
            level = _adapted(level, gap, at == 1)
            zeros = 0 if gap else zeros + 1
        keys[at] = keys[at - 1] + gap + distinct
        require(keys[at] > keys[at - 1] or not (gap or distinct), "values are out of order")
    return finish_bits(cython.address(bits))


@cython.cfunc
@cython.exceptval(check=True)
def put_values(out: Bytes, keys: Keys, size: cython.Py_ssize_t, distinct: cython.bint) -> Bytes:
    """The sorted keys of doubles. Those with few decimals are written as integers. Uses the workspace."""
    if size == 0:
        return out
    decimals: cython.int = count_decimals(keys, size)
    out[0] = decimals
    if decimals == NOT_DECIMAL:
        return put_rising(out + 1, keys, size, distinct)
    scale: cython.double = power_of_ten(decimals)
    origin: int64_t = min(scaled(keys[0], scale), 0)
    integers: Keys = workspace(size)
    at: cython.Py_ssize_t
    for at in range(size):
        integers[at] = scaled(keys[at], scale) - origin
    return put_rising(put_varint(out + 1, -origin), integers, size, distinct)


@cython.cfunc
@cython.exceptval(-1, check=False)
def take_values(reader: ReaderRef, keys: Keys, size: cython.Py_ssize_t, distinct: cython.bint) -> cython.int:
    if size == 0:
        return 0
    decimals: cython.int = take_bytes(reader, 1)[0]
    at: cython.Py_ssize_t
    if decimals == NOT_DECIMAL:
        take_rising(reader, keys, size, distinct)
        for at in range(size):
            require(keys[at] != to_key(0.0) - 1, "a zero is negative")
        return require(isfinite(from_key(keys[0])) and isfinite(from_key(keys[size - 1])), "a value is not finite")
    require(decimals <= MAX_DECIMALS, "numbers have too many decimals")
    scale: cython.double = power_of_ten(decimals)
    below_zero: uint64_t = take_varint(reader)
    take_rising(reader, keys, size, distinct)
    require(max(below_zero, keys[size - 1]) < bit(51), "a value has too many digits")
    for at in range(size):
        keys[at] = to_key(cython.cast(int64_t, keys[at] - below_zero) / scale)
    return 0


@cython.cfunc
@cython.exceptval(check=False)
def _common_unit(weights: Doubles, size: cython.Py_ssize_t) -> cython.double:
    """The greatest number that divides them all, by Euclid's method. It is 0 if a multiple would not be exact."""
    unit: cython.double = weights[0]
    heaviest: cython.double = 0
    at: cython.Py_ssize_t
    for at in range(size):
        rest: cython.double = weights[at]
        heaviest = max(heaviest, rest)
        if heaviest >= unit * _EXACT_INTEGERS:
            return 0
        if unit == 1 and cython.cast(int64_t, rest) == rest:
            continue
        while rest:
            unit, rest = rest, fmod(unit, rest)
    return unit if heaviest < unit * _EXACT_INTEGERS else 0


@cython.cfunc
@cython.exceptval(check=True)
def put_weights(out: Bytes, weights: Doubles, size: cython.Py_ssize_t) -> Bytes:
    """Positive numbers, as multiples of one unit. Each is written as its difference from the one before."""
    if size == 0:
        return out
    unit: cython.double = _common_unit(weights, size)
    form: Bytes = out
    form[0] = 0
    out += 1
    if unit != 1:
        form[0] |= _HAS_UNIT
        memcpy(out, cython.address(unit), 8)
        out += 8
    at: cython.Py_ssize_t
    for at in range(size):
        if weights[at] != unit:
            form[0] |= _HAS_MULTIPLES
            break
    if not form[0] & _HAS_MULTIPLES:
        return out
    writer: BitWriter = BitWriter(out, 0, 0)
    level: cython.int = 0
    previous: int64_t = 1
    for at in range(size):
        multiple: int64_t = (
            cython.cast(int64_t, weights[at] / unit) if unit else cython.cast(int64_t, load64(weights + at))
        )
        step: uint64_t = zigzag(multiple - previous)
        _put_code(cython.address(writer), step, level >> 3)
        level, previous = _adapted(level, step, at == 0), multiple
    return end_of_bits(cython.address(writer))


@cython.cfunc
@cython.exceptval(-1, check=False)
def take_weights(reader: ReaderRef, weights: Doubles, size: cython.Py_ssize_t) -> cython.double:
    """Returns their sum."""
    if size == 0:
        return 0
    form: cython.int = take_bytes(reader, 1)[0]
    require(form <= _HAS_UNIT | _HAS_MULTIPLES, "the weights are in no known form")
    unit: cython.double = load_double(take_bytes(reader, 8)) if form & _HAS_UNIT else 1.0
    bits: BitReader = BitReader(reader, 0)
    level: cython.int = 0
    multiple: uint64_t = 1
    total: cython.double = 0
    at: cython.Py_ssize_t
    for at in range(size):
        if form & _HAS_MULTIPLES:
            step: uint64_t = _take_code(cython.address(bits), level >> 3)
            multiple += unzigzag(step)
            level = _adapted(level, step, at == 0)
        weights[at] = cython.cast(int64_t, multiple) * unit if unit else load_double(cython.address(multiple))
        require(weights[at] > 0, "a weight is impossible")
        total += weights[at]
    finish_bits(cython.address(bits))
    return total
