# Streams of bits, the lowest bit of each byte first.
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from streamsketch.core.native cimport Bytes, Reader, bit, load64, take_bytes

cdef struct BitWriter:
    unsigned char* at  # needs 8 bytes of room beyond the last that is written
    uint64_t held
    int held_size

cdef struct BitReader:
    Reader* source
    uint64_t position


cdef inline void put_bits(BitWriter* writer, uint64_t bits, int size) noexcept nogil:
    """At most 56 at a time."""
    writer.held |= bits << writer.held_size
    writer.held_size += size
    memcpy(writer.at, &writer.held, 8)
    writer.at += writer.held_size >> 3
    writer.held >>= writer.held_size & 56
    writer.held_size &= 7


cdef inline void put_low_bits(BitWriter* writer, uint64_t word, int size) noexcept nogil:
    """The lowest `size` bits of a word, up to all 64."""
    if size > 56:
        put_bits(writer, word & (bit(32) - 1), 32)
        word >>= 32
        size -= 32
    put_bits(writer, word & (bit(size) - 1), size)


cdef inline Bytes end_of_bits(BitWriter* writer) noexcept nogil:
    return writer.at + (writer.held_size > 0)


cdef inline uint64_t peek_bits(BitReader* reader) noexcept nogil:
    """The next 57 bits or more. Past the end they are zeros, and `finish_bits` will raise."""
    cdef Py_ssize_t start = reader.position >> 3
    cdef Py_ssize_t left = reader.source.end - reader.source.at - start
    cdef uint64_t word = 0
    if left >= 8:
        word = load64(reader.source.at + start)
    elif left > 0:
        memcpy(&word, reader.source.at + start, left)
    return word >> (reader.position & 7)


cdef inline uint64_t take_bits(BitReader* reader, int size) noexcept nogil:
    """Up to 64."""
    cdef uint64_t low = 0
    cdef int taken = 0
    if size > 56:
        low, taken = peek_bits(reader) & (bit(32) - 1), 32
        reader.position += 32
    cdef uint64_t high = peek_bits(reader) & (bit(size - taken) - 1)
    reader.position += size - taken
    return low | high << taken


cdef inline int finish_bits(BitReader* reader) except -1:
    """Moves the source past the bytes that were read."""
    take_bytes(reader.source, (reader.position + 7) >> 3)
    return 0
