cimport cython
from libc.stdint cimport int32_t, int64_t

cdef enum:
    NO_BYTES = -1  # as a size: null, which is not the same as empty

cdef struct Entry:
    int64_t offset
    int64_t timestamp
    Py_ssize_t start  # in `data`: the value, a zero byte, the key, and then the headers
    int32_t value_size
    int32_t key_size
    int32_t header_count
    int32_t partition
    int32_t topic  # an index of `topics`
    unsigned char timestamp_type
    bint is_error

@cython.final
cdef class RecordBatch:
    cdef Entry* entries
    cdef Py_ssize_t count
    cdef unsigned char* data
    cdef Py_ssize_t size
    cdef Py_ssize_t capacity
    cdef list topics
    cdef dict errors

    cdef int reserve(self, Py_ssize_t records, Py_ssize_t size) except -1
    cdef Entry* append(self, const void* value, Py_ssize_t value_size, const void* key, Py_ssize_t key_size) except *
    cdef int add_header(self, const char* name, const void* value, Py_ssize_t size) except -1
    cdef inline int write(self, const void* source, Py_ssize_t size) except -1
    cdef bytes copy(self, Py_ssize_t start, Py_ssize_t size)

@cython.final
cdef class BatchedRecord:
    cdef RecordBatch batch
    cdef Py_ssize_t index
    cdef Entry* entry
