from streamsketch.core.native cimport Bytes, Doubles, Keys, ReaderRef

cdef Bytes put_rising(Bytes out, Keys keys, Py_ssize_t size, bint distinct) noexcept
cdef int take_rising(ReaderRef reader, Keys keys, Py_ssize_t size, bint distinct) except -1
cdef Bytes put_values(Bytes out, Keys keys, Py_ssize_t size, bint distinct) except *
cdef int take_values(ReaderRef reader, Keys keys, Py_ssize_t size, bint distinct) except -1
cdef Bytes put_weights(Bytes out, Doubles weights, Py_ssize_t size) except *
cdef double take_weights(ReaderRef reader, Doubles weights, Py_ssize_t size) except -1


cdef inline Py_ssize_t coded_room(Py_ssize_t size) noexcept nogil:
    """The most bytes that one of these functions touches, for so many numbers."""
    return 11 * size + 32


cdef inline unsigned long long most_coded(Py_ssize_t length) noexcept nogil:
    """The most numbers that so many bytes can hold. It keeps damaged bytes from asking for much memory."""
    return 84ULL * length
