cimport cython
from libc.stdint cimport uint64_t

from streamsketch.core.native cimport Doubles, Keys
from streamsketch.core.sketch cimport Sketch
from streamsketch.quantiles.base cimport Distribution, QuantileSketch
from streamsketch.quantiles.weighted cimport WeightedValues

cdef struct Level:
    Py_ssize_t end
    Py_ssize_t capacity

ctypedef Level* Levels


# It refers to nothing that could refer back, so the garbage collector need not visit a worker's many sketches.
@cython.no_gc
cdef class Compactors(QuantileSketch):
    cdef readonly double delta
    cdef Keys keys
    cdef Py_ssize_t room
    cdef Levels levels
    cdef int height
    cdef Py_ssize_t width  # the top level's capacity
    cdef Py_ssize_t limit  # all levels' capacity
    cdef double variance
    cdef double budget  # the variance allowed, over the total weight squared
    cdef uint64_t unpaired  # bit h: level h has tossed a coin and not yet taken the opposite side
    cdef uint64_t coins  # bit h: the side it took
    cdef WeightedValues weighted  # None until a weight comes. Then it holds the values, and the levels are empty.

    cdef double taper(self) noexcept
    cdef Py_ssize_t width_for_new_level(self) noexcept
    cdef int configure(self, double epsilon, double delta) except -1
    cdef int set_height(self, int height) except -1
    cdef int set_room(self, Py_ssize_t room) except -1
    @cython.final
    cdef int append(self, Keys keys, Py_ssize_t size) except -1
    cdef int add_tallies(self, Keys keys, Doubles weights, Py_ssize_t size, uint64_t count, int weighting) except -1
    cdef int add_to_level(self, int h, Keys keys, Py_ssize_t size) except -1
    cdef int compact_to(self, double count, Py_ssize_t spare) except -1
    cdef int compact(self, int h, Py_ssize_t side) except -1
    cdef int absorb_levels(self, Compactors other) except -1
    cdef void prepare_to_merge_with_copy(self, Compactors twin) noexcept
    cdef int finish_adding(self, uint64_t count) except -1
    cdef int start_weighing(self) except -1
    cdef int copy_values_to(self, WeightedValues target) except -1
    cdef int sort_bottom(self) except -1
