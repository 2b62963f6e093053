# JSON's numbers, inlined into the scanner. As there, a zero byte is at `end`, and NULL leaves the text to the library.
cimport cython
from cpython.conversion cimport PyOS_string_to_double
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from ksketch.decoding.row cimport Value, put_integer
from ksketch.decoding.utf8 cimport Text
from streamsketch.core.item cimport ITEM_FLOAT
from streamsketch.core.native cimport load64, trailing_zeros

cdef extern from *:
    """
    static const uint64_t POWERS_OF_TEN[20] = {
        1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000, 1000000000, 10000000000, 100000000000,
        1000000000000, 10000000000000, 100000000000000, 1000000000000000, 10000000000000000, 100000000000000000,
        1000000000000000000, 10000000000000000000u};
    """
    const uint64_t POWERS_OF_TEN[20]


cdef inline bint is_digit(unsigned char byte) noexcept:
    return c"0" <= byte <= c"9"


cdef inline uint64_t eight_digits(uint64_t word) noexcept:
    """Each byte is from 0 to 9, and the lowest is the first. Neighbours are joined in twos, fours and eights."""
    word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FFULL
    word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFFULL
    return (word * 10000 + (word >> 32)) & 0xFFFFFFFFULL


cdef inline Text take_digits(Text at, Text end, uint64_t* number, bint wanted) noexcept:
    """Appends them to `number`. A word at a time, since the end of a loop over single digits is mispredicted."""
    cdef uint64_t word, others
    cdef int count
    while end - at >= 8:
        word = load64(at) ^ 0x3030303030303030ULL
        others = ((word + 0x7676767676767676ULL) | word) & 0x8080808080808080ULL
        if others:
            count = <unsigned int>trailing_zeros(others) >> 3
            if wanted:
                number[0] = number[0] * POWERS_OF_TEN[count] + eight_digits(word << (56 - 8 * count) << 8)
            return at + count
        number[0] = number[0] * POWERS_OF_TEN[8] + eight_digits(word)
        at += 8
    while is_digit(at[0]):
        number[0] = number[0] * 10 + (at[0] - c"0")
        at += 1
    return at


cdef inline bint put_float(Value* value, double number) noexcept:
    if not -9e18 < number < 9e18:
        return False
    if <int64_t>number == number:
        put_integer(value, <int64_t>number)
    else:
        memcpy(value.scratch, &number, 8)
        value.item.kind, value.item.data, value.item.size = ITEM_FLOAT, value.scratch, 8
    return True


@cython.cdivision(True)
cdef inline Text read_number(Text start, Text end, Value* value, bint no_floats) noexcept:
    """Only checks it if `value` is NULL."""
    cdef bint negative = start[0] == c"-"
    cdef Text first = start + 1 if negative else start
    cdef uint64_t significand = 0
    cdef Text at = take_digits(first, end, &significand, value != NULL)
    cdef Py_ssize_t digits = at - first, decimals = 0
    if digits == 0 or digits > 100 or (first[0] == c"0" and digits > 1):
        return NULL
    if at[0] != c"." and at[0] | 0x20 != c"e":
        if value:
            if digits > 19 or significand >> 63:
                return NULL
            put_integer(value, -<int64_t>significand if negative else <int64_t>significand)
        return at

    if at[0] == c".":
        decimals = take_digits(at + 1, end, &significand, value != NULL) - at - 1
        if decimals == 0:
            return NULL
        at += 1 + decimals
    # A quotient of two exact doubles is rounded correctly.
    cdef bint exact = digits + decimals <= 19 and not significand >> 53
    if at[0] | 0x20 == c"e":
        exact = False
        at += 2 if at[1] == c"+" or at[1] == c"-" else 1
        if not is_digit(at[0]):
            return NULL
        # A third digit, which could overflow a double, fails as the next token.
        at += 2 if is_digit(at[1]) else 1
    if not value:
        return at
    cdef double number
    cdef char* unread = NULL
    if exact:
        number = (-1.0 if negative else 1.0) * <int64_t>significand / <int64_t>POWERS_OF_TEN[decimals]
    else:
        number = PyOS_string_to_double(<char*>start, &unread, NULL)
    return at if not no_floats and put_float(value, number) else NULL
