cimport cython
from libc.stdint cimport uint32_t, uint64_t

from ksketch.decoding.picking.picker cimport Picker, Step
from ksketch.decoding.picking.source cimport Source, fail, long_varint, take, varint
from ksketch.decoding.utf8 cimport Text
from streamsketch.core.native cimport load64, load_int32

cdef enum:
    # Wire types.
    VARINT = 0
    FIXED_64 = 1
    SIZED = 2
    FIXED_32 = 5

cdef struct WireValue:
    uint64_t bits  # a number as the wire has it, or the size of the bytes at `at`
    Text at

cdef struct Entry:
    # Of a map. What it lacks is at NULL.
    WireValue key
    WireValue value

cdef class ProtobufPicker(Picker):
    cdef bint guesses_prefix
    cdef int prefix_width

    cdef bint read_fields(self, Step message, Py_ssize_t depth) except -1
    cdef bint read_nested(self, Step field, Py_ssize_t depth) except -1
    @cython.final
    cdef inline bint read_string(self, Step field, Source* source) except -1
    @cython.final
    cdef bint read_field(self, Step field, int wire, Py_ssize_t depth) except -1
    @cython.final
    cdef bint read_entry(self, Step field, Py_ssize_t depth) except -1
    @cython.final
    cdef bint put(self, Step field, uint64_t bits, Text at) except -1


cdef inline uint64_t short_varint(Source* source) noexcept:
    """A tag or a length. Libraries differ on those of over four bytes."""
    cdef Text start = source.at
    if start < source.end and start[0] < 128:
        source.at = start + 1
        return start[0]
    cdef uint64_t number = long_varint(source)
    if source.at - start > 4:
        fail(source)
        return 0
    return number


cdef inline WireValue read_value(Source* source, int wire) noexcept:
    """It is zero, with no bytes, if the source fails."""
    cdef uint64_t size
    cdef Text at
    if wire == SIZED:
        size = short_varint(source)
        at = take(source, size)
        return WireValue(size, at) if at else WireValue(0, source.at)
    if wire == VARINT:
        return WireValue(varint(source), source.at)
    if wire == FIXED_64 or wire == FIXED_32:
        at = take(source, 8 if wire == FIXED_64 else 4)
        if at:
            return WireValue(load64(at) if wire == FIXED_64 else <uint32_t>load_int32(at), source.at)
    fail(source)
    return WireValue(0, source.at)


cdef inline Source contents(WireValue sized) noexcept:
    return Source(sized.at, sized.at + sized.bits, False)


cdef inline Entry entry_in(Source source) noexcept:
    """Of a map with text for keys."""
    cdef Entry entry = Entry(WireValue(0, NULL), WireValue(0, NULL))
    cdef uint64_t tag
    cdef WireValue value
    while source.at < source.end:
        tag = short_varint(&source)
        value = read_value(&source, tag & 7)
        if tag == 1 << 3 | SIZED:
            entry.key = value
        elif tag >> 3 == 2:
            entry.value = value
    return entry


cdef inline bint skip_value(Source* source, int wire) noexcept:
    read_value(source, wire)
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
