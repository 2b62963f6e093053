# For adding many items to many sketches at once, so that the waits for memory overlap.
from libc.stdint cimport uint32_t

from streamsketch.core.item cimport Item

cdef extern from "streamsketch/core/prefetch.h":
    void prefetch(const void* address) noexcept nogil

cdef struct Update:
    void* sketch
    Item item
    double weight
    uint32_t hashed  # for the sketch's own use

ctypedef Update* Updates
