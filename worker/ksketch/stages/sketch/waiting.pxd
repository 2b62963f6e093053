cimport cython
from libc.stdint cimport uint32_t

from streamsketch.core.item cimport Item
from streamsketch.core.updates cimport Update, prefetch

cdef enum:
    MOST_WAITING = 64
    ROOM_FOR_ITEMS = 4096

cdef struct Number:
    void* sketch
    double value
    double weight

@cython.final
cdef class Waiting:
    cdef Py_ssize_t number_count
    cdef Py_ssize_t item_count
    cdef Py_ssize_t bytes_used
    cdef bint counts_frequencies
    cdef bint counts_distinct
    cdef uint32_t hash_seed
    cdef Number numbers[MOST_WAITING]
    cdef Update items[MOST_WAITING]
    cdef unsigned char item_bytes[ROOM_FOR_ITEMS]

    cdef int add_number(self, void* sketch, double value, double weight) except -1
    cdef int add_item(self, void* sketch, const Item* item, double weight) except -1
    cdef int flush(self) except -1


cdef inline void start_loading(const void* block) noexcept:
    # A sketch's own fields lie in three cache lines, or about that. So do a cell's counters and key.
    prefetch(<const char*>block + 16)
    prefetch(<const char*>block + 80)
    prefetch(<const char*>block + 144)
