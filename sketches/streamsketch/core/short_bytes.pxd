# Compares, moves and hashes items, which are mostly short.
#
# Four overlapping words cover any size from 8 to 32. That takes no call, and no loop whose end would be mispredicted.
from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy, memmove

from streamsketch.core.item cimport murmur3
from streamsketch.core.native cimport Bytes, ConstBytes, load64


cdef inline bint fits_four_words(Py_ssize_t size) noexcept nogil:
    return 8 <= size <= 32


cdef inline Py_ssize_t second_word(Py_ssize_t size) noexcept nogil:
    return min(size - 8, 8)


cdef inline Py_ssize_t third_word(Py_ssize_t size) noexcept nogil:
    return max(size - 16, 0)


cdef inline bint equal_bytes(ConstBytes a, ConstBytes b, Py_ssize_t size) noexcept nogil:
    if not fits_four_words(size):
        return memcmp(a, b, size) == 0
    cdef Py_ssize_t second = second_word(size), third = third_word(size)
    cdef uint64_t ends = (load64(a) ^ load64(b)) | (load64(a + size - 8) ^ load64(b + size - 8))
    return ends | (load64(a + second) ^ load64(b + second)) | (load64(a + third) ^ load64(b + third)) == 0


cdef inline void move_bytes(Bytes target, ConstBytes source, Py_ssize_t size) noexcept nogil:
    """The two may overlap."""
    if not fits_four_words(size):
        memmove(target, source, size)
        return
    cdef Py_ssize_t second = second_word(size), third = third_word(size)
    cdef uint64_t a = load64(source), b = load64(source + second), c = load64(source + third)
    cdef uint64_t d = load64(source + size - 8)
    memcpy(target, &a, 8)
    memcpy(target + second, &b, 8)
    memcpy(target + third, &c, 8)
    memcpy(target + size - 8, &d, 8)


cdef inline uint64_t mix_in(uint64_t state, uint64_t word) noexcept nogil:
    state = (state ^ word) * 0x9E3779B97F4A7C15ULL
    return state ^ (state >> 32)


cdef inline uint64_t table_hash(ConstBytes data, Py_ssize_t size, uint64_t state) noexcept nogil:
    """For finding a slot. It is never stored, and no estimate rests on it. `state` chains several items."""
    cdef uint64_t halves[2]
    if not fits_four_words(size):
        murmur3(data, size, 0, halves)
        return mix_in(state, halves[0])
    halves[0] = mix_in(mix_in(state, load64(data)), load64(data + second_word(size)))
    halves[1] = mix_in(mix_in(size, load64(data + third_word(size))), load64(data + size - 8))
    return mix_in(mix_in(halves[0], halves[1] << 1 | halves[1] >> 63), 0)
