from libc.stdint cimport uint32_t

from streamsketch.core.updates cimport Updates
from streamsketch.frequency.listing cimport Listing

cdef struct Counter:
    double weight  # what the item has brought since it got this counter
    double missed  # the most that it can have brought before
    Py_ssize_t start  # of its bytes in the arena
    uint32_t size
    uint32_t tag  # 29 bits of its hash, then its kind

ctypedef Counter* Counters

cdef Listing listing_of(object sketch)
cdef int add_to_frequencies(Updates updates, Py_ssize_t count) except -1
