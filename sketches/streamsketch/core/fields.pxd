cimport cython
from libc.stdint cimport int64_t, uint64_t

from streamsketch.core.native cimport Bytes, ConstBytes, Reader


@cython.final
cdef class FieldWriter:
    cdef Bytes start
    cdef Py_ssize_t used
    cdef Py_ssize_t room
    cdef bint compact  # whether to write as few bytes as can be, and not the oldest version that will do
    cdef bint without_items  # whether a sample's items are written as empty

    cdef Bytes reserve(self, Py_ssize_t size) except *
    cdef int marked(self, unsigned char marker, uint64_t value, int size) except -1
    cdef int integer(self, uint64_t value) except -1
    cdef int number(self, double value) except -1
    cdef int short_number(self, double value) except -1
    cdef int flag(self, bint value) except -1
    cdef int nil(self) except -1
    cdef int array(self, Py_ssize_t size) except -1
    cdef int binary(self, ConstBytes data, Py_ssize_t size) except -1
    cdef Bytes begin_binary(self, Py_ssize_t room) except *
    cdef Bytes extend_binary(self, Bytes out, Py_ssize_t room) except *
    cdef int end_binary(self, Bytes end) except -1


@cython.final
@cython.no_gc
cdef class FieldReader:
    cdef Reader rest
    cdef int version
    cdef object owner  # of the bytes

    cdef uint64_t big_endian(self, int size) except? -1
    cdef int64_t signed_integer(self, unsigned char marker) except? -1
    cdef uint64_t word(self) except? -1
    cdef int64_t integer(self, int64_t most) except -1
    cdef Py_ssize_t size(self, Py_ssize_t least) except -1
    cdef double number(self) except? -1
    cdef double epsilon(self) except -1
    cdef double delta(self) except -1
    cdef bint flag(self) except -1
    cdef bint skip_nil(self) noexcept
    cdef Py_ssize_t array(self) except -1
    cdef Reader binary(self) except *


cdef FieldWriter new_writer(bint compact)
cdef FieldReader new_reader(object owner, ConstBytes start, Py_ssize_t size, int version)
