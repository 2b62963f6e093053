from streamsketch.core.native cimport Bytes, ConstBytes, ReaderRef

cdef void join_all(Bytes registers, ConstBytes others, Py_ssize_t size) noexcept
cdef double estimate_registers(ConstBytes registers, Py_ssize_t size, bint plain) noexcept
cdef Bytes put_registers(Bytes out, ConstBytes registers, Py_ssize_t size, bint plain) noexcept
cdef int take_registers(ReaderRef reader, Bytes registers, Py_ssize_t size, bint plain) except -1


cdef inline unsigned char join(unsigned char a, unsigned char b) noexcept nogil:
    """The register that has seen what both have. Masks in place of branches let a loop of these be vectorised."""
    cdef unsigned char high = max(a, b)
    cdef unsigned char low = min(a, b)
    cdef unsigned char gap = (high & 252) - (low & 252)
    cdef unsigned char same = -(gap == 0), next = -(gap == 4), second = -(gap == 8), used = -(low != 0)
    cdef unsigned char below = 2 | (1 & <unsigned char>-((low & 2) == 2))
    return high | (used & ((same & low) | (next & below) | (second & 1)))
