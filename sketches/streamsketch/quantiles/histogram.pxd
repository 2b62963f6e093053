from libc.stdint cimport uint64_t

from streamsketch.core.native cimport Bytes, Keys, ReaderRef
from streamsketch.core.sketch cimport Sketch
from streamsketch.quantiles.base cimport Distribution
from streamsketch.quantiles.buckets cimport BucketSketch

cdef struct Span:
    double low
    double high


cdef class Histogram(BucketSketch):
    cdef Keys pending  # values of weight 1 that are not in the buckets yet
    cdef Py_ssize_t pending_used
    cdef Py_ssize_t pending_room
    cdef bint fractional  # whether any value in the buckets is not a whole number

    cdef int settle(self) except -1
    cdef Py_ssize_t count_without_search(self) noexcept
    cdef Span span_of(self, uint64_t key) noexcept
    cdef Span bounds_at(self, Distribution distribution, double q) noexcept
    cdef Bytes put_buckets(self, Bytes out) except *
    cdef int take_buckets(self, ReaderRef reader, Py_ssize_t used) except -1
    cdef uint64_t index_of(self, uint64_t distance) noexcept
    cdef uint64_t distance_of(self, uint64_t index) noexcept
