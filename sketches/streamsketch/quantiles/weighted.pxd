cimport cython
from libc.stdint cimport uint64_t

from streamsketch.core.native cimport Bytes, ReaderRef
from streamsketch.quantiles.base cimport Distribution

cdef struct Entry:
    uint64_t key
    double weight

ctypedef Entry* Entries

cdef struct Policy:
    double width  # a level's capacity follows from this and the taper
    double taper
    double budget  # the variance allowed, over the total weight squared


@cython.final
cdef class WeightedValues:
    cdef Entries entries
    cdef Py_ssize_t used
    cdef Py_ssize_t room
    cdef Py_ssize_t used_after_sweep
    cdef double total

    cdef int add(self, uint64_t key, double weight) except -1
    cdef double compact(self, Policy policy, double variance, uint64_t* random) noexcept
    cdef Distribution distribution(self)
    cdef bytes to_blob(self)
    cdef int take(self, ReaderRef reader) except -1
