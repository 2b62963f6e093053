# The two random draws of a reservoir, whatever it holds.
from libc.math cimport floor, log, log1p
from libc.stdint cimport uint64_t

from streamsketch.core.native cimport MAX_COUNT, random_below, random_unit


cdef inline uint64_t next_chosen(uint64_t* random, uint64_t seen, uint64_t size) noexcept nogil:
    """The position, from 1, of the next item to enter a reservoir. Item i enters with chance size / i.

    It skips ahead at the first item's chance, which is the highest, and accepts in proportion to the true one.
    No state is carried over, so a merged or restored reservoir simply draws again.
    """
    cdef double first, position = seen
    if seen < size:
        return seen + 1
    while position < MAX_COUNT:
        first = position + 1
        position = first + floor(log(random_unit(random)) / log1p(-(size / first)))
        if random_unit(random) * position <= first:
            break
    return max(seen + 1, <uint64_t>min(position, <double>MAX_COUNT))


cdef inline Py_ssize_t share_of_merged_sample(
    uint64_t* random, Py_ssize_t size, uint64_t ours, uint64_t theirs
) noexcept nogil:
    """How many of `size` items drawn from both streams come from ours: a hypergeometric draw."""
    cdef uint64_t left = ours, total = ours + theirs
    if <uint64_t>size == total:
        return ours
    for _ in range(size):
        left -= random_below(random, total) < left
        total -= 1
    return ours - left
