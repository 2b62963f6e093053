# cython: boundscheck=False, wraparound=False
"""The rarer reads of source.pxd. They are in a module so that the usual ones stay small enough to be inlined."""

from typing import TYPE_CHECKING

import cython
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.native import MAX_VARINT, Reader, load64, take_varint, trailing_zeros

if TYPE_CHECKING:  # The compiler has these from source.pxd.
    from cython.cimports.ksketch.decoding.picking.source import SourceRef, fail


@cython.cfunc
@cython.exceptval(check=False)
def long_varint(source: SourceRef) -> uint64_t:
    """It joins the groups of seven bits in pairs, with no loop whose end would be mispredicted."""
    if source.end - source.at < 8:
        return varint_by_bytes(source)
    word: uint64_t = load64(source.at)
    last_bytes: uint64_t = ~word & cython.cast(uint64_t, 0x8080808080808080)
    if not last_bytes:
        return varint_by_bytes(source)
    source.at += (trailing_zeros(last_bytes) >> 3) + 1
    word &= last_bytes ^ (last_bytes - 1)
    word = joined(word, 0x007F007F007F007F, 8, 1)
    word = joined(word, 0x00003FFF00003FFF, 16, 2)
    return joined(word, 0x000000000FFFFFFF, 32, 4)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def joined(word: uint64_t, lower_groups: uint64_t, distance: cython.int, gap: cython.int) -> uint64_t:
    return word & lower_groups | (word & lower_groups << distance) >> gap


@cython.cfunc
@cython.exceptval(check=False)
def varint_by_bytes(source: SourceRef) -> uint64_t:
    """It finds the number's end first, since `take_varint` would raise an exception for one that has none."""
    reader: Reader = Reader(source.at, source.end)
    index: cython.Py_ssize_t
    for index in range(min(source.end - source.at, MAX_VARINT)):
        if source.at[index] < 128:
            source.at += index + 1
            return take_varint(cython.address(reader))
    fail(source)
    return 0
