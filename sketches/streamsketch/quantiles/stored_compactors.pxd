from streamsketch.core.fields cimport FieldReader, FieldWriter
from streamsketch.core.native cimport Reader
from streamsketch.quantiles.compactors cimport Compactors


cdef class StoredCompactors(Compactors):
    cdef int write_state(self, FieldWriter fields) except -1
    cdef int write_values(self, FieldWriter fields, bint coded) except -1
    cdef int read_state(self, FieldReader fields) except -1
    cdef int restore_values(self, Reader reader, bint coded, int weighting) except -1
    cdef int restore_levels(self, Reader reader, bint coded) except -1
