# Avro's numbers, for its picker and its transcoder.
from libc.stdint cimport int64_t, uint64_t

from ksketch.decoding.picking.source cimport Source, fail, long_varint
from ksketch.decoding.utf8 cimport Text
from streamsketch.core.native cimport unzigzag


cdef inline int64_t read_long(Source* source) noexcept:
    cdef Text start = source.at
    if start < source.end and start[0] < 128:
        source.at = start + 1
        return unzigzag(start[0])
    cdef int64_t number = unzigzag(long_varint(source))
    if source.at - start == 10 and start[9] > 1:
        fail(source)
    return number


cdef inline uint64_t block_count(Source* source) noexcept:
    cdef int64_t count = read_long(source)
    if count >= 0:
        return count
    # A negative count is followed by the block's size.
    read_long(source)
    return 0 - <uint64_t>count
