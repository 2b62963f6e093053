# Reads bytes with a check at every step. After a failure all reads give nothing, so callers look at `failed` once.
from libc.stdint cimport uint64_t

from ksketch.decoding.utf8 cimport Text
from streamsketch.core.native cimport load64

cdef struct Source:
    Text at
    Text end
    bint failed

ctypedef Source* SourceRef

cdef uint64_t long_varint(Source* source) noexcept


cdef inline void fail(Source* source) noexcept:
    source.at, source.failed = source.end, True


cdef inline Text take(Source* source, uint64_t size) noexcept:
    """NULL if there are not so many bytes."""
    if size > <uint64_t>(source.end - source.at):
        fail(source)
        return NULL
    source.at += size
    return source.at - size


cdef inline uint64_t varint(Source* source) noexcept:
    """Of up to ten bytes. Bits beyond 64 are dropped."""
    cdef Text at = source.at
    if at < source.end and at[0] < 128:
        source.at = at + 1
        return at[0]
    return long_varint(source)


cdef inline uint64_t big_endian(Source* source, int size) noexcept:
    """Of one to eight bytes."""
    cdef Text at = take(source, size)
    cdef uint64_t number = 0
    cdef int index
    if at and source.end - at >= 8:
        return reversed_bytes(load64(at)) >> (64 - 8 * size)
    for index in range(size if at else 0):
        number = number << 8 | at[index]
    return number


cdef inline uint64_t reversed_bytes(uint64_t word) noexcept:
    """Compilers make one instruction of this."""
    word = (word & 0x00FF00FF00FF00FFULL) << 8 | word >> 8 & 0x00FF00FF00FF00FFULL
    word = (word & 0x0000FFFF0000FFFFULL) << 16 | word >> 16 & 0x0000FFFF0000FFFFULL
    return word << 32 | word >> 32
