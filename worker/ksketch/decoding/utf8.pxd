# Strict UTF-8, inlined into the scanner and the pickers.
from libc.stdint cimport uint32_t, uint64_t

from streamsketch.core.native cimport load64, load_int32

ctypedef const unsigned char* Text


cdef inline int multibyte_size(unsigned char first) noexcept:
    return 2 if first < 0xE0 else 3 if first < 0xF0 else 4


cdef inline Text skip_multibyte(Text at) noexcept:
    """One character: not overlong, not a surrogate, not past U+10FFFF. It stops at the first wrong byte, with NULL."""
    cdef int size = multibyte_size(at[0]), index
    cdef int lowest = 0xA0 if at[0] == 0xE0 else 0x90 if at[0] == 0xF0 else 0x80
    cdef int highest = 0x9F if at[0] == 0xED else 0x8F if at[0] == 0xF4 else 0xBF
    if not (0xC2 <= at[0] <= 0xF4 and lowest <= at[1] <= highest):
        return NULL
    for index in range(2, size):
        if at[index] & 0xC0 != 0x80:
            return NULL
    return at + size


cdef inline uint64_t last_word(Text at, Py_ssize_t size) noexcept:
    """The last eight bytes. Shorter text, which must not be empty, fills the word by repeating some."""
    if size >= 8:
        return load64(at + size - 8)
    if size >= 4:
        return <uint32_t>load_int32(at) | <uint64_t><uint32_t>load_int32(at + size - 4) << 32
    return (at[0] * 0x0101U | <uint32_t>at[size >> 1] << 16 | <uint32_t>at[size - 1] << 24) * 0x100000001ULL


cdef inline bint is_utf8(Text at, Py_ssize_t size) noexcept:
    """Most text is short and ASCII. Overlapping words show that with no loop, whose end would be mispredicted."""
    cdef uint64_t bits = last_word(at, size) if size else 0
    cdef Py_ssize_t index = 24
    if size > 8:
        bits |= load64(at) | load64(at + min(size - 8, 8)) | load64(at + min(size - 8, 16))
        while index < size - 8:
            bits |= load64(at + index)
            index += 8
    return not bits & 0x8080808080808080ULL or has_valid_characters(at, size)


cdef inline bint has_valid_characters(Text at, Py_ssize_t size) noexcept:
    cdef Text end = at + size
    while at < end:
        if end - at >= 8 and not load64(at) & 0x8080808080808080ULL:
            at += 8
        elif at[0] < 0x80:
            at += 1
        else:
            at = skip_multibyte(at) if end - at >= multibyte_size(at[0]) else NULL
            if not at:
                return False
    return True


cdef inline int put_character(unsigned char* out, int character) noexcept:
    """Gives the number of bytes."""
    cdef int size = 1 if character < 0x80 else 2 if character < 0x800 else 3 if character < 0x10000 else 4
    cdef int index
    for index in range(size - 1, 0, -1):
        out[index] = 0x80 | character & 0x3F
        character >>= 6
    # The first of several bytes starts with a 1 bit for each of them.
    out[0] = character if size == 1 else character | (0xF00 >> size) & 0xFF
    return size
