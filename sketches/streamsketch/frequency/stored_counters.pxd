from streamsketch.core.fields cimport FieldReader, FieldWriter
from streamsketch.core.native cimport ReaderRef
from streamsketch.frequency.listing cimport Listing, Row

cdef int write_counters(FieldWriter fields, Listing listing) except -1
cdef bytes read_front_coded(FieldReader fields)
cdef int take_counter(ReaderRef reader, Row row) except -1
