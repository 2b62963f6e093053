# cython: boundscheck=False, wraparound=False, cdivision=True
"""Misra-Gries' counters in fewer bytes: sorted, each without the beginning that it shares with the one before.

Counters are in order of their items' bytes. Each is:

1. A byte: twice the number of bytes (0 to 127) that the item shares with the item before, plus 1 if its two amounts
   are those of the counter before. Before the first counter come an empty item, a weight of 1 and a `missed` of 0.
2. A varint: the length of the rest of the item << 3 | its kind.
3. The rest of the item.
4. Unless they are repeated, the two amounts, as in version 1.
"""

import cython
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.native import (
    Bytes,
    ConstBytes,
    Reader,
    ReaderRef,
    blob_start,
    blob_until,
    new_blob,
    put_varint,
    reader_of,
    require,
    take_bytes,
    take_varint,
)

_MOST_SHARED = cython.declare(cython.Py_ssize_t, 127)
_FIRST_AMOUNTS = b"\x02\x01"
_MOST_GAINED = cython.declare(cython.Py_ssize_t, 127 + 2 * 10 + 2)  # by one counter: bytes shared, amounts, header


def shrink(counters: bytes) -> bytes:
    """Takes the counters as version 1 stores them."""
    reader: Reader = reader_of(counters)
    rows = []
    header: uint64_t
    while reader.at < reader.end:
        header = take_varint(cython.address(reader))
        held: bytes = take_bytes(cython.address(reader), header >> 3)[: header >> 3]
        rows.append((held, header & 7, _take_amounts(cython.address(reader))))
    rows.sort()
    blob: bytes = new_blob(len(counters) + len(rows))
    out: Bytes = blob_start(blob)
    item: bytes
    amounts: bytes
    last_item: bytes = b""
    last_amounts: bytes = _FIRST_AMOUNTS
    for item, header, amounts in rows:
        shared: cython.Py_ssize_t = 0
        most: cython.Py_ssize_t = min(len(item), len(last_item), _MOST_SHARED)
        while shared < most and blob_start(item)[shared] == blob_start(last_item)[shared]:
            shared += 1
        repeated: cython.bint = amounts == last_amounts
        out[0] = 2 * shared + repeated
        out = put_varint(out + 1, (len(item) - shared) << 3 | header)
        out = _put(out, blob_start(item) + shared, len(item) - shared)
        if not repeated:
            out = _put(out, blob_start(amounts), len(amounts))
        last_item, last_amounts = item, amounts
    return bytes(blob_until(blob, out))


def expand(shrunk: bytes, size: cython.Py_ssize_t) -> bytes:
    """Gives `size` counters as version 1 stores them."""
    require(0 <= size <= len(shrunk) // 2, "the counters are cut short")
    reader: Reader = reader_of(shrunk)
    blob: bytes = new_blob(len(shrunk) + size * _MOST_GAINED)
    out: Bytes = blob_start(blob)
    last_item: Bytes = out
    last_size: uint64_t = 0
    amounts: bytes = _FIRST_AMOUNTS
    _: cython.Py_ssize_t
    for _ in range(size):
        opening: cython.uchar = take_bytes(cython.address(reader), 1)[0]
        shared: uint64_t = opening >> 1
        require(shared <= last_size, "an item shares more than the one before has")
        header: uint64_t = take_varint(cython.address(reader))
        rest: ConstBytes = take_bytes(cython.address(reader), header >> 3)
        if not opening & 1:
            amounts = _take_amounts(cython.address(reader))
        item: Bytes = put_varint(out, header + (shared << 3))
        out = _put(_put(item, last_item, shared), rest, header >> 3)
        out = _put(out, blob_start(amounts), len(amounts))
        last_item, last_size = item, shared + (header >> 3)
    require(reader.at == reader.end, "there are bytes left over")
    return bytes(blob_until(blob, out))


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _put(out: Bytes, data: ConstBytes, size: cython.Py_ssize_t) -> Bytes:
    memcpy(out, data, size)
    return out + size


@cython.cfunc
def _take_amounts(reader: ReaderRef) -> bytes:
    start: ConstBytes = reader.at
    _: cython.int
    for _ in range(2):
        if take_varint(reader) == 0:
            take_bytes(reader, 8)
    require(reader.at - start <= 2 * 10, "a weight is impossible")
    amounts: bytes = start[: reader.at - start]
    return amounts
