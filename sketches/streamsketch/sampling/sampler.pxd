from streamsketch.core.sketch cimport Sketch


cdef class Sampler(Sketch):
    cdef readonly Py_ssize_t size
    cdef list kept
    cdef Py_ssize_t kept_bytes

    cdef int start_sample(self, object size, object seed) except -1
    cdef int add_weighted(self, object item, double weight) except -1
    cdef int require_same_size(self, Sampler other) except -1
    cdef int put(self, Py_ssize_t slot, object item) except -1
    cdef int replace_all(self, list items) except -1
    cdef bytes pack_items(self, list items)
    cdef list unpack_items(self, bytes blob)
