from ksketch.decoding.row cimport Row, Value

cdef class Conversion:
    cdef readonly object convert

    cdef bint apply(self, Row row, Py_ssize_t slot) except -1
    cdef bint shortcut(self, Value* value) except -1
