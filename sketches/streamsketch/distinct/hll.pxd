from libc.stdint cimport uint32_t, uint64_t

from streamsketch.core.item cimport ItemRef, hash_item
from streamsketch.core.native cimport leading_zeros
from streamsketch.core.updates cimport Updates

cdef uint32_t hash_seed_of(object sketch) noexcept
cdef int add_to_distinct_counts(Updates updates, Py_ssize_t count) except -1


cdef inline uint32_t coupon_of(ItemRef item, uint32_t hash_seed) noexcept nogil:
    cdef uint64_t halves[2]
    hash_item(item, hash_seed, halves)
    return <uint32_t>(halves[0] << 6) | (leading_zeros(halves[1] | 2) + 1)
