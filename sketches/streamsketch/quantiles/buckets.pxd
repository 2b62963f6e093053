from libc.stdint cimport uint64_t

from streamsketch.core.native cimport Doubles, Keys, bit
from streamsketch.core.sketch cimport Sketch
from streamsketch.quantiles.base cimport QuantileSketch


cdef class BucketSketch(QuantileSketch):
    cdef readonly Py_ssize_t size  # the most buckets
    cdef Keys keys  # ascending
    cdef Doubles weights
    cdef Py_ssize_t used
    cdef Py_ssize_t room
    cdef int shift  # how often the buckets have been joined in twos

    cdef int set_room(self, Py_ssize_t room) except -1
    cdef int add_to_bucket(self, uint64_t key, double weight) except -1
    cdef int add_missing(self, Keys keys, Doubles weights, Py_ssize_t size) except -1
    cdef int add_buckets(self, BucketSketch other) except -1
    cdef int fit(self) except -1
    cdef Py_ssize_t used_if_coarsened(self, int by) noexcept
    cdef void coarsen(self, int by) noexcept


cdef inline uint64_t coarser(uint64_t key, int by) noexcept nogil:
    """The key of the bucket that holds this one, after joining buckets in twos `by` times."""
    cdef uint64_t flip = (key >> 63) - 1
    cdef uint64_t distance = (key ^ flip) - bit(63)
    return (bit(63) + ((distance + (bit(by) - 1)) >> by)) ^ flip


cdef inline uint64_t distance_from_zero(uint64_t key) noexcept nogil:
    return (key ^ ((key >> 63) - 1)) - bit(63)


cdef inline uint64_t key_at(uint64_t distance, bint negative) noexcept nogil:
    return ~(bit(63) + distance) if negative and distance else bit(63) + distance


cdef inline bint is_negative(uint64_t key) noexcept nogil:
    return key < bit(63)
