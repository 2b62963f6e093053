from libc.stdint cimport int64_t, uint64_t

from streamsketch.core.fields cimport FieldReader, FieldWriter
from streamsketch.core.item cimport Item


cdef class Sketch:
    cdef readonly uint64_t count
    cdef uint64_t random
    cdef bint seeded

    # A compiled caller needs only these seven. Each sketch takes the kind of input that it summarises.
    cdef int add_number(self, double value) except -1  # value is finite
    cdef int add_weighted_number(self, double value, double weight) except -1  # both are finite; weight is above 0
    cdef int add_item(self, const Item* item, double weight) except -1  # weight is finite and above 0
    cdef int offer(self, double weight, uint64_t identity) except -1  # counts an item; 1 if it is chosen
    cdef int keep(self, object item) except -1  # must follow at once when offer returns 1
    cpdef Sketch spawn(self)
    cpdef Py_ssize_t nbytes(self)

    cdef int start(self, object seed) except -1
    cdef Sketch allocate(self)
    cdef Sketch blank(self)
    cdef int absorb(self, Sketch other) except -1
    cdef Py_ssize_t held_bytes(self) noexcept
    cdef int write_fields(self, FieldWriter fields) except -1
    cdef int read_fields(self, FieldReader fields) except -1
    cdef int duplicate(self, Sketch twin) except -1
    cdef bytes sealed(self, FieldWriter fields)
    cdef int add_object(self, object value) except -1
    cdef int add_double(self, double value) except -1
    cdef int add_integer(self, int64_t value) except -1
    cdef int add_array(self, object values) except -1


cdef class NumberSketch(Sketch):
    pass


cdef class ItemSketch(Sketch):
    cdef int add_weighted(self, object value, double weight) except -1
