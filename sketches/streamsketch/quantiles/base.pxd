from libc.stdint cimport uint64_t

from streamsketch.core.native cimport Keys
from streamsketch.core.sketch cimport NumberSketch


cdef class Distribution:
    cdef Keys keys
    cdef Keys weights
    cdef Py_ssize_t size
    cdef uint64_t total

    cdef void add_run(self, Keys keys, Py_ssize_t size, uint64_t weight) noexcept
    cdef void append(self, double value, uint64_t weight) noexcept
    cdef Distribution accumulated(self)
    cdef uint64_t weight_below(self, double value, bint inclusive) except? 0
    cdef double value_at(self, double q) noexcept


cdef Distribution new_distribution(Py_ssize_t room)


cdef class QuantileSketch(NumberSketch):
    cdef readonly double epsilon
    cdef double least
    cdef double most

    cdef Distribution distribution(self)
    cdef double value_at(self, Distribution distribution, double q) noexcept
    cdef tuple bounded(self, Distribution distribution, double q)
    cdef double rank_slack(self) noexcept
    cdef int restore_range(self, double least, double most) except -1


cdef inline void widen_range(QuantileSketch sketch, double least, double most) noexcept:
    """To be called before the count goes up."""
    sketch.least = min(sketch.least, least) if sketch.count else least
    sketch.most = max(sketch.most, most) if sketch.count else most
