cimport cython

from ksketch.decoding.row cimport Row
from ksketch.decoding.utf8 cimport Text

@cython.final
cdef class RecordFields:
    cdef Row row
    cdef list fields

    cdef int fill(self, object records, Py_ssize_t index) except -1
    cdef int put_bytes(self, Py_ssize_t slot, Text at, Py_ssize_t size) except -1
