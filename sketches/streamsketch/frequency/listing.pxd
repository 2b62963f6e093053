cimport cython

from streamsketch.core.item cimport Item
from streamsketch.core.native cimport saturating_sum

cdef struct Listed:
    Item item
    double weight
    double missed
    double score  # what a ranking goes by, highest first
    double tie  # the same, between equal scores

ctypedef Listed* Row


@cython.final
cdef class Listing:
    cdef Row rows
    cdef Py_ssize_t size

    cdef int keep_heaviest(self, object n, bint by_upper) except -1
    cdef int keep_contenders(self, object n, double floor) except -1
    cdef int keep_first(self, Py_ssize_t wanted) except -1
    cdef list as_heavy_hitters(self)
    cdef list as_contenders(self, double floor)


cdef Listing new_listing(Py_ssize_t size)
cdef int compare_items(const Item* a, const Item* b) noexcept nogil


cdef inline double upper_of(Row row) noexcept nogil:
    return saturating_sum(row.weight, row.missed)


cdef inline bint is_noise(Row row, double floor) noexcept nogil:
    return row.weight <= floor
