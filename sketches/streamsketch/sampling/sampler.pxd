from streamsketch.core.fields cimport FieldReader, FieldWriter
from streamsketch.core.sketch cimport Sketch


cdef class Sampler(Sketch):
    cdef readonly Py_ssize_t size
    cdef list kept
    cdef Py_ssize_t kept_bytes

    cdef int start_sample(self, object size, object seed) except -1
    cdef int add_weighted(self, object item, double weight) except -1
    cdef int require_same_size(self, Sampler other) except -1
    cdef Py_ssize_t whole_size(self) noexcept
    cdef int put(self, Py_ssize_t slot, object item) except -1
    cdef int replace_all(self, list items) except -1
    cdef int write_items(self, FieldWriter fields, list items) except -1
    cdef int read_items(self, FieldReader fields) except -1
