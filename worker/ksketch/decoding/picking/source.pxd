# Reads bytes with a check at every step. After a failure all reads give nothing, so callers look at `failed` once.
from libc.stdint cimport uint64_t

from ksketch.decoding.utf8 cimport Text

cdef struct Source:
    Text at
    Text end
    bint failed

ctypedef Source* SourceRef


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
    cdef uint64_t number = 0
    cdef int shift = 0
    cdef Text at = source.at
    while at < source.end and shift < 64:
        number |= <uint64_t>(at[0] & 127) << shift
        at += 1
        if at[-1] < 128:
            source.at = at
            return number
        shift += 7
    fail(source)
    return 0


cdef inline uint64_t big_endian(Source* source, int size) noexcept:
    cdef Text at = take(source, size)
    cdef uint64_t number = 0
    cdef int index
    for index in range(size if at else 0):
        number = number << 8 | at[index]
    return number
