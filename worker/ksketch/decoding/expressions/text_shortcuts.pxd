from ksketch.decoding.expressions.steps cimport Step, ValueRef

cdef bint test_text(Step* step, ValueRef left, ValueRef right, ValueRef result) noexcept
cdef bint make_text(int op, ValueRef left, ValueRef right, ValueRef result, unsigned char* room) noexcept
cdef bint extract(tuple finder, ValueRef text, ValueRef result) except -1
