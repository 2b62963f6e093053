from libc.stdint cimport uint64_t

from ksketch.decoding.picking.picker cimport Picker, Step
from ksketch.decoding.picking.source cimport Source, fail, take, varint
from ksketch.decoding.utf8 cimport Text

cdef enum:
    # Wire types.
    VARINT = 0
    FIXED_64 = 1
    SIZED = 2
    FIXED_32 = 5

cdef class ProtobufPicker(Picker):
    cdef bint guesses_prefix
    cdef int prefix_width

    cdef bint read_fields(self, Step message, Py_ssize_t depth) except -1
    cdef bint read_field(self, Step field, int wire, Py_ssize_t depth) except -1
    cdef bint read_nested(self, Step field, Py_ssize_t depth) except -1
    cdef bint read_entry(self, Step field, Py_ssize_t depth) except -1
    cdef bint put(self, Step field, uint64_t bits, Text at) except -1


cdef inline uint64_t short_varint(Source* source) noexcept:
    """A tag or a length. Libraries differ on those of over four bytes."""
    cdef Text start = source.at
    cdef uint64_t number = varint(source)
    if source.at - start > 4:
        fail(source)
        return 0
    return number


cdef inline bint skip_value(Source* source, int wire) noexcept:
    if wire == VARINT:
        varint(source)
    elif wire == SIZED:
        take(source, short_varint(source))
    elif wire == FIXED_64 or wire == FIXED_32:
        take(source, 8 if wire == FIXED_64 else 4)
    else:
        fail(source)
    return not source.failed


cdef inline Text narrow(Source* source) noexcept:
    """Reads a length, and ends the source after so many bytes. Gives the end that it had."""
    cdef Text outer = source.end
    cdef uint64_t size = short_varint(source)
    if size > <uint64_t>(outer - source.at):
        fail(source)
    else:
        source.end = source.at + size
    return outer
