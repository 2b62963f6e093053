from libc.stdint cimport uint64_t

from streamsketch.core.native cimport Bytes, Keys, ReaderRef

cdef Keys workspace(Py_ssize_t size) except *
cdef int sort_keys(Keys keys, Py_ssize_t size) except -1
cdef void merge_into(Keys keys, Py_ssize_t size, Keys more, Py_ssize_t more_size) noexcept
cdef uint64_t select_key(Keys keys, Py_ssize_t size, Py_ssize_t rank) noexcept
cdef Bytes put_ascending(Bytes out, Keys keys, Py_ssize_t size) noexcept
cdef int take_ascending(ReaderRef reader, Keys keys, Py_ssize_t size) except -1
cdef Bytes put_numbers(Bytes out, Keys keys, Py_ssize_t size) noexcept
cdef int take_numbers(ReaderRef reader, Keys keys, Py_ssize_t size) except -1
