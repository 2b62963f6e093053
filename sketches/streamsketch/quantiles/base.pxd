from libc.stdint cimport uint64_t

from streamsketch.core.native cimport Doubles, Keys
from streamsketch.core.sketch cimport NumberSketch

cdef enum:
    # What weights a sketch has been given. These are stored, and a merge takes the greater.
    UNWEIGHTED = 0
    WHOLE_WEIGHTS = 1
    ROUNDED_WEIGHTS = 2


cdef class Distribution:
    cdef Keys keys
    cdef Doubles weights
    cdef Py_ssize_t size
    cdef double total
    cdef Distribution second

    cdef void add_run(self, Keys keys, Py_ssize_t size, double weight) noexcept
    cdef void append(self, uint64_t key, double weight) noexcept
    cdef Distribution accumulated(self)
    cdef Py_ssize_t position_at(self, double q) noexcept


cdef Distribution new_distribution(Py_ssize_t room)


cdef class QuantileSketch(NumberSketch):
    cdef readonly double epsilon
    cdef double least
    cdef double most
    cdef int weighting

    cdef Distribution distribution(self)
    cdef double value_at(self, Distribution distribution, double q) noexcept
    cdef double weight_below(self, Distribution distribution, double value, bint inclusive) noexcept
    cdef tuple bounded(self, Distribution distribution, double q)
    cdef double rank_slack(self) noexcept
    cdef double rounding_slack(self, double q) noexcept
    cdef double accept_weight(self, double weight) noexcept
    cdef int restore_range(self, double least, double most) except -1
    cdef int restore_weighting(self, int weighting, double total) except -1


cdef inline void widen_range(QuantileSketch sketch, double least, double most) noexcept:
    """To be called before the count goes up."""
    sketch.least = min(sketch.least, least) if sketch.count else least
    sketch.most = max(sketch.most, most) if sketch.count else most
