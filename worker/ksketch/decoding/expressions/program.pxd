cimport cython
from libc.stdint cimport uint64_t

from ksketch.decoding.row cimport Row, Value

ctypedef const unsigned char* Text
ctypedef Value* ValueRef

cdef enum:
    # Those that choose among their inputs, and need not compute all of them.
    AND, OR, COALESCE, CONDITIONAL
    # Those that take missing inputs too.
    EXISTS, FAILS, TOGETHER
    ADD, SUBTRACT, MULTIPLY, POWER, DIVIDE, FLOOR_DIVIDE, MODULO
    NOT, NUMBER, TIME, ONE_OF, EQUALS, COMPARE
    # Those whose shortcut needs text.
    COMPARE_TEXT, STARTS_WITH, ENDS_WITH, CONTAINS, JOIN, TEXT, NORMALIZE, LOWER, TRIM, ROUTE, DURATION
    JSON, NO_SHORTCUT

cdef enum:
    ROOM = 1024  # for each step's text

cdef struct Step:
    uint64_t event  # the last one that it has a value for
    int op
    int detail
    Py_ssize_t count
    Py_ssize_t choices
    Py_ssize_t* inputs  # `count` operands, then the choices

@cython.final
cdef class Program:
    cdef Row row
    cdef Value* values
    cdef Step* steps
    cdef Py_ssize_t* inputs
    cdef unsigned char* texts
    cdef list operations
    cdef list scanners
    cdef uint64_t event

    cdef int run(self, Py_ssize_t slot) except -1
    cdef int holds(self, Py_ssize_t slot) except -1
    cdef int compute(self, Py_ssize_t slot) except -1
    cdef int choose(self, Step* step, ValueRef result) except -1
    cdef int scan(self, Py_ssize_t slot) except -1
    cdef int call(self, Py_ssize_t slot) except -1
    cdef bint shortcut(self, Py_ssize_t slot) noexcept
    cdef bint is_among(self, ValueRef value, Py_ssize_t* choices, Py_ssize_t count) noexcept
