# The key and the headers of a record in a batch.
from libc.stdint cimport int32_t
from libc.string cimport memcmp, memcpy

from ksketch.decoding.record_batch cimport Entry
from ksketch.decoding.utf8 cimport Text

cdef struct Header:
    Text name
    Py_ssize_t name_size
    Text value
    Py_ssize_t size  # may be NO_BYTES
    Text end  # where the next one is


cdef inline Text key_of(Text data, Entry* entry) noexcept:
    """Of a record that has a value. `data` is the batch's."""
    return data + entry.start + entry.value_size + 1


cdef inline Text first_header(Text data, Entry* entry) noexcept:
    return key_of(data, entry) + max(entry.key_size, 0)


cdef inline Header header_at(Text at) noexcept:
    cdef int32_t sizes[2]
    memcpy(sizes, at, 8)
    return Header(at + 8, sizes[0], at + 8 + sizes[0], sizes[1], at + 8 + sizes[0] + max(sizes[1], 0))


cdef inline bint name_starts_with(Header header, bytes prefix) noexcept:
    return header.name_size >= len(prefix) and memcmp(header.name, <const char*>prefix, len(prefix)) == 0


cdef inline bint has_name(Header header, bytes name) noexcept:
    return header.name_size == len(name) and name_starts_with(header, name)
