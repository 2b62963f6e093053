cimport cython
from libc.stdint cimport uint64_t

from ksketch.decoding.expressions.steps cimport Step, ValueRef
from ksketch.decoding.row cimport Row, Value

@cython.final
cdef class Program:
    cdef Row row
    cdef Value* values
    cdef Step* steps
    cdef Py_ssize_t* inputs
    cdef unsigned char* texts
    cdef list operations
    cdef list helpers  # for each step, what its shortcut needs: a scanner, a time reader or a pattern
    cdef uint64_t event

    cdef int run(self, Py_ssize_t slot) except -1
    cdef int holds(self, Py_ssize_t slot) except -1
    cdef int compute(self, Py_ssize_t slot) except -1
    cdef int choose(self, Step* step, ValueRef result) except -1
    cdef int scan(self, Py_ssize_t slot) except -1
    cdef int read_time(self, Py_ssize_t slot) except -1
    cdef int call(self, Py_ssize_t slot) except -1
    cdef bint shortcut(self, Py_ssize_t slot) noexcept
    cdef bint is_among(self, ValueRef value, Py_ssize_t* choices, Py_ssize_t count) noexcept
