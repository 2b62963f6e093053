cimport cython
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from streamsketch.core.item cimport ITEM_BOOLEAN, ITEM_INTEGER, Item

cdef enum:
    # Kinds of value besides those of an Item.
    MISSING = -1
    UNUSABLE = -2
    ELEMENTS = -3  # of a path with [*]; `Row.elements` has them
    # Only in the row of an envelope, where the shape of a field matters.
    AN_OBJECT = -4  # that is not empty
    AN_ARRAY = -5

cdef struct Value:
    Item item
    unsigned char scratch[8]

@cython.final
cdef class Row:
    cdef Value* values
    cdef readonly dict slots
    cdef readonly Py_ssize_t size
    cdef readonly Py_ssize_t max_depth
    cdef list owners
    cdef list plain_keys
    cdef list lookups
    cdef list record_fields

    cdef int load(self, object event) except -1
    cdef int complete(self, object record) except -1
    cdef int put(self, Py_ssize_t slot, object value) except -1
    cdef object elements(self, Py_ssize_t slot)
    cdef object get(self, Py_ssize_t slot)
    cdef int number(self, Py_ssize_t slot, double* result) except -1
    cdef int number_in_text(self, Py_ssize_t slot, double* result) except -1

cdef bint spelt_number(Value* text, Value* number) noexcept
cdef Py_ssize_t read_decimal(const unsigned char* text, Py_ssize_t size, uint64_t* digits, double* scale) noexcept
cpdef bint nests_deeper(object value, Py_ssize_t depth) except -1


cdef inline void put_integer(Value* value, int64_t number) noexcept:
    memcpy(value.scratch, &number, 8)
    value.item.kind, value.item.data, value.item.size = ITEM_INTEGER, value.scratch, 8


cdef inline void put_boolean(Value* value, bint truth) noexcept:
    value.scratch[0] = truth
    value.item.kind, value.item.data, value.item.size = ITEM_BOOLEAN, value.scratch, 1
