# msgpack's values, for its picker and its transcoder.
from libc.stdint cimport int64_t, uint32_t, uint64_t

from ksketch.decoding.picking.source cimport Source, big_endian, fail, take
from ksketch.decoding.utf8 cimport Text
from streamsketch.core.native cimport load64, load_float

cdef enum:
    TEXT, BINARY, SIGNED, UNSIGNED, REAL, TRUTH, NIL, MAP, ARRAY
    UNREADABLE  # an extension, or bytes that are cut short

cdef struct Token:
    int kind
    uint64_t bits  # the number, the size of the bytes at `at`, or the length of a map or an array
    Text at


cdef inline unsigned char next_code(Source* source) noexcept:
    if source.at == source.end:
        fail(source)
        return 0xC1  # which is never used
    source.at += 1
    return source.at[-1]


cdef inline Token sized_token(Source* source, int kind, uint64_t size) noexcept:
    cdef Text at = take(source, size)
    return Token(kind if at else UNREADABLE, size, at)


cdef inline Token read_token(Source* source) noexcept:
    """Of a map or an array, it reads only the length. Short text is the commonest, as every key is that."""
    cdef unsigned char code = next_code(source)
    return sized_token(source, TEXT, code & 31) if code >> 5 == 0b101 else rest_of_token(source, code)


cdef inline Token rest_of_token(Source* source, unsigned char code) noexcept:
    cdef int size = 1 << (code & 3)
    cdef uint32_t narrow
    cdef double widened
    if 0xCC <= code <= 0xCF:
        return Token(UNSIGNED, big_endian(source, size), NULL)
    if code < 0x80 or code >= 0xE0:
        return Token(SIGNED, <int64_t><signed char>code, NULL)
    if code == 0xCB:
        return Token(REAL, big_endian(source, 8), NULL)
    if code < 0xA0:
        return Token(MAP if code < 0x90 else ARRAY, code & 15, NULL)
    if 0xD9 <= code <= 0xDB:
        return sized_token(source, TEXT, big_endian(source, 1 << (code - 0xD9)))
    if 0xD0 <= code <= 0xD3:
        return Token(SIGNED, <int64_t>(big_endian(source, size) << (64 - 8 * size)) >> (64 - 8 * size), NULL)
    if code == 0xCA:
        narrow = big_endian(source, 4)
        widened = load_float(&narrow)
        return Token(REAL, load64(&widened), NULL)
    if 0xDC <= code <= 0xDF:
        return Token(MAP if code >= 0xDE else ARRAY, big_endian(source, 2 << (code & 1)), NULL)
    if 0xC4 <= code <= 0xC6:
        return sized_token(source, BINARY, big_endian(source, size))
    if code == 0xC2 or code == 0xC3:
        return Token(TRUTH, code & 1, NULL)
    return Token(NIL if code == 0xC0 else UNREADABLE, 0, NULL)
