cimport cython
from libc.stdint cimport int64_t

from ksketch.decoding.row cimport Value
from ksketch.decoding.utf8 cimport Text

cdef enum:
    LONGEST_TIME = 80
    MINUTES = 512
    # In the place of a time.
    UNREAD = -1
    SEEN_ONCE = -2

cdef struct Minute:
    int64_t start
    Py_ssize_t size
    unsigned char text[LONGEST_TIME]  # with zeros for its seconds and their fraction

@cython.final
cdef class TimeReader:
    cdef object parse
    cdef bint is_auto
    cdef bint reads_numbers
    cdef int64_t multiplier
    cdef int64_t divisor
    cdef Minute minutes[MINUTES]

    cdef int64_t read(self, Value* value) except -3
    cdef int64_t from_number(self, Value* value) noexcept
    cdef int64_t from_text(self, Text text, Py_ssize_t size) except -3
    cdef int64_t learn(self, Minute* minute, Py_ssize_t seconds, Py_ssize_t end) except -3
