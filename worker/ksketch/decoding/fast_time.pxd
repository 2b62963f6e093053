from libc.stdint cimport int64_t

from streamsketch.core.item cimport ItemRef

cdef int64_t common_time(ItemRef item) noexcept
