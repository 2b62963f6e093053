from libc.math cimport copysign
from libc.stdint cimport int64_t, uint64_t

from streamsketch.core.native cimport Bytes, Keys, ReaderRef, from_key

cdef enum:
    MAX_DECIMALS = 9
    NOT_DECIMAL = 255

cdef Keys workspace(Py_ssize_t size) except *
cdef int sort_keys(Keys keys, Py_ssize_t size) except -1
cdef void merge_into(Keys keys, Py_ssize_t size, Keys more, Py_ssize_t more_size) noexcept
cdef uint64_t select_key(Keys keys, Py_ssize_t size, Py_ssize_t rank) noexcept
cdef Bytes put_ascending(Bytes out, Keys keys, Py_ssize_t size) noexcept
cdef int take_ascending(ReaderRef reader, Keys keys, Py_ssize_t size) except -1
cdef Bytes put_numbers(Bytes out, Keys keys, Py_ssize_t size) noexcept
cdef int take_numbers(ReaderRef reader, Keys keys, Py_ssize_t size) except -1
cdef int count_decimals(Keys keys, Py_ssize_t size) noexcept


cdef inline double power_of_ten(int exponent) noexcept nogil:
    cdef double power = 1
    for _ in range(exponent):
        power *= 10
    return power


cdef inline int64_t scaled(uint64_t key, double scale) noexcept nogil:
    """The key's value times `scale`, rounded."""
    cdef double value = from_key(key) * scale
    return <int64_t>(value + copysign(0.5, value))
