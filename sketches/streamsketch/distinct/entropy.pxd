from streamsketch.core.native cimport Bytes, ConstBytes, Keys, ReaderRef

cdef Bytes put_huffman(Bytes out, ConstBytes registers, Py_ssize_t size, unsigned char mask) noexcept
cdef int take_huffman(ReaderRef reader, Bytes registers, Py_ssize_t size) except -1
cdef Bytes put_coupons(Bytes out, Keys coupons, Py_ssize_t size) except *
cdef int take_coupons(ReaderRef reader, Keys coupons, Py_ssize_t size) except -1


cdef inline Py_ssize_t huffman_room(Py_ssize_t size) noexcept nogil:
    """The most bytes that put_huffman touches."""
    return 2 * size + 160


cdef inline Py_ssize_t coupon_room(Py_ssize_t size) noexcept nogil:
    return 19 * size + 48
