from libc.stdint cimport uint32_t

from streamsketch.core.fields cimport FieldReader, FieldWriter

cdef extern from "streamsketch/core/crc32.h":
    void fill_crc_tables() noexcept nogil
    uint32_t crc32_of(const unsigned char* data, size_t size) noexcept nogil


cdef int make_room_for_header(FieldWriter fields) except -1
cdef bytes seal(type cls, int version, FieldWriter fields)
cdef FieldReader unseal(bytes data)
cdef type class_in(bytes data)
