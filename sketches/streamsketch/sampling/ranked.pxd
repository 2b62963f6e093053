from libc.stdint cimport uint64_t

from streamsketch.sampling.sampler cimport Sampler

cdef enum:
    ELSEWHERE = -1  # the slot of an item that an earlier sketch holds

cdef struct Place:
    double priority  # the smallest wins
    uint64_t tie  # decides between equal priorities
    Py_ssize_t slot  # in `kept`

ctypedef Place* Places


cdef class Ranked(Sampler):
    cdef Place* places  # a heap, with the first to leave on top
    cdef Py_ssize_t used
    cdef Py_ssize_t room
    cdef bint in_order  # sorted from the last place to the first, which is also a heap
    cdef Place offered

    cdef int reserve(self, Py_ssize_t room) except -1
    cdef void put_in_order(self) noexcept
    cdef int take_winners(self, Ranked other, double ceiling) except -1
    cdef int take_held(self, Ranked source, double ceiling) except -1
    cdef list held_items(self)
    cdef int lay_out(self, Py_ssize_t size) except -1
    cdef int require_order(self) except -1


cdef inline bint comes_before(const Place* a, const Place* b) noexcept nogil:
    return a.priority < b.priority or (a.priority == b.priority and a.tie < b.tie)


cdef inline bint offered_wins(Ranked sample) noexcept:
    return sample.used < sample.size or comes_before(&sample.offered, sample.places)


cdef inline Place* place_of(Ranked sample, Py_ssize_t rank) noexcept:
    """In a sample that is in order. The first place has rank 0."""
    return sample.places + sample.used - 1 - rank
