from streamsketch.core.updates cimport Updates

cdef int add_to_distinct_counts(Updates updates, Py_ssize_t count) except -1
