cimport cython

from streamsketch.core.item cimport Item

cdef enum:
    # Kinds of value besides those of an Item.
    MISSING = -1
    UNUSABLE = -2

cdef struct Value:
    Item item
    unsigned char scratch[8]

@cython.final
cdef class Row:
    cdef Value* values
    cdef readonly dict slots
    cdef Py_ssize_t size
    cdef Py_ssize_t max_depth
    cdef list owners
    cdef list plain_keys
    cdef list lookups
    cdef list record_fields
    cdef list combinations

    cdef int load(self, object event) except -1
    cdef int complete(self, object record) except -1
    cdef int put(self, Py_ssize_t slot, object value) except -1
    cdef object get(self, Py_ssize_t slot)
    cdef int number(self, Py_ssize_t slot, double* result) except -1

cdef bint nests_deeper(object value, Py_ssize_t depth) except -1
