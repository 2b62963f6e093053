cimport cython
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp

from ksketch.decoding.picking.conversions cimport Conversion
from ksketch.decoding.picking.source cimport Source
from ksketch.decoding.utf8 cimport Text
from streamsketch.core.short_bytes cimport move_bytes

cdef enum:
    MOST_MEMBERS = 16
    KEY_SLOTS = 4096

cdef struct SeenKey:
    uint64_t hash
    uint64_t event

@cython.final
cdef class JsonWriter:
    cdef unsigned char* start
    cdef unsigned char* at
    cdef unsigned char* end
    cdef bint failed
    cdef Text members[MOST_MEMBERS]  # where the outermost object's keys start
    cdef Py_ssize_t member_count
    cdef SeenKey seen[KEY_SLOTS]
    cdef Py_ssize_t keys
    cdef uint64_t event

    cdef void begin(self) noexcept
    cdef void note_member(self) noexcept
    cdef void require_new_key(self, Text owner, Text key, Py_ssize_t size) noexcept
    cdef void key(self, Text owner, Text at, Py_ssize_t size) noexcept
    cdef void text(self, Text at, Py_ssize_t size) noexcept
    cdef void escaped(self, Text at, Py_ssize_t size) noexcept
    cdef void integer(self, int64_t number) noexcept
    cdef void natural(self, uint64_t number) noexcept
    cdef int real(self, double number) except -1
    cdef int binary(self, Text at, Py_ssize_t size) except -1
    cdef int converted_integer(self, Conversion conversion, int64_t number) except -1
    cdef int converted(self, Conversion conversion, int kind, Text at, Py_ssize_t size) except -1
    cdef int decoded(self, object value) except -1

cdef class Transcoder:
    cdef bint write(self, Source* event, JsonWriter out) except -1

cpdef bytes to_json(object value)


cdef inline bint has_room(JsonWriter out, Py_ssize_t size) noexcept:
    if size > out.end - out.at:
        out.failed = True
    return not out.failed


cdef inline void put(JsonWriter out, const void* text, Py_ssize_t size) noexcept:
    if has_room(out, size):
        move_bytes(out.at, <Text>text, size)
        out.at += size


cdef inline void put_literal(JsonWriter out, bytes text) noexcept:
    put(out, <const char*>text, len(text))


cdef inline void put_mark(JsonWriter out, char mark) noexcept:
    if has_room(out, 1):
        out.at[0] = mark
        out.at += 1


cdef inline void put_end(JsonWriter out, char bracket) noexcept:
    """A comma follows every item, and the bracket takes the place of the last one."""
    if not out.failed and out.at[-1] == c',':
        out.at -= 1
    put_mark(out, bracket)


cdef inline void put_truth(JsonWriter out, bint truth) noexcept:
    put_literal(out, b"true" if truth else b"false")


cdef inline Text skip_digits(Text at) noexcept:
    while c'0' <= at[0] <= c'9':
        at += 1
    return at


cdef inline bint is_shortest_decimal(Text start, Text point, Text end) noexcept:
    """Whether a number is sure to be written again as it is. Its whole part ends at `point`, and it has no needless zero
    at its end. No two decimals of up to 15 digits are the same double."""
    cdef Text first = start + (start[0] == c'-')
    if first[0] == c'0' and point > first + 1:
        return False
    if end == point:
        return point - first <= 18 and (first == start or first[0] != c'0')
    # A smaller one gets an exponent.
    return end - first <= 16 and not (end - first > 5 and memcmp(first, b"0.0000", 6) == 0)


cdef inline uint64_t bytes_below(uint64_t word, uint64_t limit) noexcept:
    """Sets the top bit of the first byte that is below `limit`, and of none before it. `limit` is at most 128."""
    return (word - 0x0101010101010101ULL * limit) & ~word & 0x8080808080808080ULL


cdef inline uint64_t quotes_and_backslashes(uint64_t word) noexcept:
    """Marked as by `bytes_below`."""
    return bytes_below(word ^ 0x2222222222222222ULL, 1) | bytes_below(word ^ 0x5C5C5C5C5C5C5C5CULL, 1)
