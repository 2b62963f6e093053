# A plan's steps as C data, for the program and its shortcuts.
from libc.stdint cimport uint64_t

from ksketch.decoding.row cimport Value, put_boolean

ctypedef Value* ValueRef

cdef enum:
    # Those that choose among their inputs, and need not compute all of them.
    AND, OR, COALESCE, CONDITIONAL
    # Those that take missing inputs too.
    EXISTS, FAILS, TOGETHER
    ADD, SUBTRACT, MULTIPLY, POWER, DIVIDE, FLOOR_DIVIDE, MODULO
    NOT, NUMBER, ABSOLUTE, ROUND, TIME, ONE_OF, EQUALS, COMPARE
    # Those whose shortcut needs text.
    COMPARE_TEXT, STARTS_WITH, ENDS_WITH, CONTAINS, JOIN, TEXT, NORMALIZE, LOWER, TRIM, ROUTE, DURATION, LENGTH
    JSON, EXTRACT, NO_SHORTCUT

cdef enum:
    ROOM = 1024  # for each step's text

cdef struct Step:
    uint64_t event  # the last one that it has a value for
    int op
    int detail
    Py_ssize_t count
    Py_ssize_t choices
    Py_ssize_t* inputs  # `count` operands, then the choices


cdef inline bint put_truth(ValueRef result, bint truth) noexcept:
    """Gives True, as a shortcut does that has not given up."""
    put_boolean(result, truth)
    return True
