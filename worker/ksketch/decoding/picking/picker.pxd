cimport cython
from libc.stdint cimport int64_t, uint64_t

from ksketch.decoding.picking.conversions cimport Conversion
from ksketch.decoding.picking.source cimport Source
from ksketch.decoding.row cimport Row
from ksketch.decoding.utf8 cimport Text

@cython.final
cdef class Step:
    cdef int kind
    cdef Py_ssize_t slot
    cdef Py_ssize_t number
    cdef Conversion conversion
    cdef public list inner
    cdef public dict far
    cdef public list indices
    cdef public list defaults
    cdef public Step guard
    cdef list keys
    cdef list targets
    cdef uint64_t key_sizes
    cdef uint64_t visit

    cdef Step follow(self, Text key, Py_ssize_t size, Step otherwise)

cdef class Picker:
    cdef Row row
    cdef Step plan
    cdef Py_ssize_t depth
    cdef Source bytes_left
    cdef Source* source
    cdef uint64_t visit
    cdef Py_ssize_t values_left
    cdef Py_ssize_t array_length

    cdef Py_ssize_t pick(self, Text at, Py_ssize_t size) except -1
    cdef int load(self, Py_ssize_t event) except -1
    cdef bytes alone(self, bytes payload, Py_ssize_t event)
    cdef void begin(self, Text at, Py_ssize_t size) noexcept
    cdef bint finish(self) noexcept
    cdef bint read_array(self, Step step, Py_ssize_t depth) except -1
    cdef bint read_items(self, Step step, Py_ssize_t position, Step target, Py_ssize_t depth) except -1
    cdef bint put_signed(self, Step step, int64_t number) except -1
    cdef bint put_unsigned(self, Step step, uint64_t number) except -1
    cdef bint put_double(self, Step step, double number) except -1
    cdef bint put_text(self, Step step, Text at, Py_ssize_t size) except -1
    cdef bint put_bytes(self, Step step, Text at, Py_ssize_t size) except -1


cdef inline bint first_visit(Step step, uint64_t visit) noexcept:
    """A second one, within a record, means a repeated or an ambiguous key."""
    if step.visit == visit:
        return False
    step.visit = visit
    return True
