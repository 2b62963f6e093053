# cython: boundscheck=False, wraparound=False, cdivision=True
"""How Misra-Gries' counters are stored.

Version 1 is one binary field. A counter is a varint of the item's length << 3 | its kind (see `item.pxd`), the item's
bytes, and two amounts: its weight and its `missed`. An amount is a varint of a whole number plus 1, or a zero byte and
a little-endian double.

Version 2 is the number of counters, and a binary field in which they are front-coded: in order of their items' bytes,
each without the beginning that it shares with the one before. Each is:

1. A byte: twice the number of bytes (0 to 127) that the item shares with the item before, plus 1 if its two amounts
   are those of the counter before. Before the first counter come an empty item, a weight of 1 and a `missed` of 0.
2. A varint: the length of the rest of the item << 3 | its kind.
3. The rest of the item.
4. Unless they are repeated, the two amounts, as in version 1.
"""

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.stdlib import qsort
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.item import Item, ItemRef, check_item
from cython.cimports.streamsketch.core.keys import sort_keys
from cython.cimports.streamsketch.core.native import (
    MAX_VARINT,
    Bytes,
    ConstBytes,
    Keys,
    Reader,
    ReaderRef,
    bit,
    blob_start,
    blob_until,
    leading_zeros,
    load_double,
    new_blob,
    put_varint,
    require,
    resized,
    take_bytes,
    take_varint,
)
from cython.cimports.streamsketch.frequency.listing import Listed, Listing, Row, compare_items

_MOST_SHARED = cython.declare(cython.Py_ssize_t, 127)
_FIRST_AMOUNTS = cython.declare(bytes, b"\x02\x01")
_MOST_GAINED = cython.declare(cython.Py_ssize_t, 127 + 2 * 10 + 2)  # by one counter: bytes shared, amounts, header
_LEAST_SAVING = cython.declare(cython.Py_ssize_t, 6)  # in bytes, since version 2 has a field more


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_counters(fields: FieldWriter, listing: Listing) -> cython.int:
    """Returns the version."""
    room: cython.Py_ssize_t = (1 + 3 * MAX_VARINT) * listing.size
    at: cython.Py_ssize_t
    for at in range(listing.size):
        room += listing.rows[at].item.size
    out: Bytes
    if fields.compact and listing.size:
        used_before: cython.Py_ssize_t = fields.used
        out = fields.reserve(room)
        plain_size: cython.Py_ssize_t = _put_plain(out, listing) - out
        fields.integer(listing.size)
        out = fields.begin_binary(room)
        end: Bytes = _put_front_coded(out, listing)
        if end - out + _LEAST_SAVING <= plain_size:
            fields.end_binary(end)
            return 2
        fields.used = used_before
    fields.end_binary(_put_plain(fields.begin_binary(room), listing))
    return 1


@cython.cfunc
@cython.exceptval(-1, check=False)
def take_counter(reader: ReaderRef, row: Row) -> cython.int:
    """One counter of version 1."""
    header: uint64_t = take_varint(reader)
    row.item = Item(take_bytes(reader, header >> 3), header >> 3, header & 7)
    check_item(cython.address(row.item))
    row.weight = _take_amount(reader)
    row.missed = _take_amount(reader)
    return 0


@cython.cfunc
def read_front_coded(fields: FieldReader) -> bytes:
    """Gives the counters of version 2 as version 1 stores them."""
    size: uint64_t = fields.word()
    reader: Reader = fields.binary()
    require(size <= cython.cast(uint64_t, reader.end - reader.at) // 2, "the counters are cut short")
    blob: bytes = new_blob(reader.end - reader.at + size * _MOST_GAINED)
    out: Bytes = blob_start(blob)
    last_item: Bytes = out
    last_size: uint64_t = 0
    amounts: ConstBytes = _FIRST_AMOUNTS
    amounts_size: cython.Py_ssize_t = len(_FIRST_AMOUNTS)
    _: uint64_t
    for _ in range(size):
        opening: cython.uchar = take_bytes(cython.address(reader), 1)[0]
        shared: uint64_t = opening >> 1
        require(shared <= last_size, "an item shares more than the one before has")
        header: uint64_t = take_varint(cython.address(reader))
        rest: ConstBytes = take_bytes(cython.address(reader), header >> 3)
        if not opening & 1:
            amounts = reader.at
            _take_amount(cython.address(reader))
            _take_amount(cython.address(reader))
            amounts_size = reader.at - amounts
            require(amounts_size <= 2 * MAX_VARINT, "a weight is impossible")
        item: Bytes = put_varint(out, header + (shared << 3))
        out = _put(_put(_put(item, last_item, shared), rest, header >> 3), amounts, amounts_size)
        last_item, last_size = item, shared + (header >> 3)
    require(reader.at == reader.end, "there are bytes left over")
    return bytes(blob_until(blob, out))


@cython.cfunc
@cython.exceptval(check=False)
def _put_plain(out: Bytes, listing: Listing) -> Bytes:
    at: cython.Py_ssize_t
    for at in range(listing.size):
        row: Row = listing.rows + at
        out = _put_amount(_put_amount(_put_item(out, cython.address(row.item), 0), row.weight), row.missed)
    return out


@cython.cfunc
@cython.exceptval(check=True)
def _put_front_coded(out: Bytes, listing: Listing) -> Bytes:
    order: Keys = cython.cast(Keys, resized(cython.NULL, 8 * listing.size))
    try:
        _sort_by_items(listing, order)
        before_the_first: Listed = Listed(Item(out, 0, 0), 1, 0, 0, 0)
        last: Row = cython.address(before_the_first)
        at: cython.Py_ssize_t
        for at in range(listing.size):
            row: Row = cython.cast(Row, cython.cast(cython.size_t, order[at]))
            shared: cython.Py_ssize_t = _shared(cython.address(row.item), cython.address(last.item), _MOST_SHARED)
            repeated: cython.bint = row.weight == last.weight and row.missed == last.missed
            out[0] = 2 * shared + repeated
            out = _put_item(out + 1, cython.address(row.item), shared)
            if not repeated:
                out = _put_amount(_put_amount(out, row.weight), row.missed)
            last = row
        return out
    finally:
        PyMem_Free(order)


@cython.cfunc
@cython.exceptval(-1, check=False)
def _sort_by_items(listing: Listing, order: Keys) -> cython.int:
    """Fills `order` with the rows' addresses.

    Integers sort several times as fast as items do. So each row gets a key: its item's first bytes after those that
    all share, and then its position. Only rows that agree in those bytes are compared in full.
    """
    rows: Row = listing.rows
    common: cython.Py_ssize_t = rows[0].item.size
    at: cython.Py_ssize_t
    for at in range(1, listing.size):
        common = _shared(cython.address(rows[0].item), cython.address(rows[at].item), common)
    positions: uint64_t = bit(64 - leading_zeros(listing.size)) - 1
    for at in range(listing.size):
        order[at] = _leading_bytes(cython.address(rows[at].item), common) & ~positions | at
    sort_keys(order, listing.size)
    start: cython.Py_ssize_t = 0
    while start < listing.size:
        leading: uint64_t = order[start] | positions
        end: cython.Py_ssize_t = start
        while end < listing.size and order[end] | positions == leading:
            order[end] = cython.cast(cython.size_t, rows + (order[end] & positions))
            end += 1
        if end - start > 1:
            qsort(order + start, end - start, 8, _by_items)
        start = end
    return 0


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def _by_items(first: cython.p_const_void, second: cython.p_const_void) -> cython.int:
    a: Row = cython.cast(Row, cython.cast(cython.size_t, cython.cast(Keys, first)[0]))
    b: Row = cython.cast(Row, cython.cast(cython.size_t, cython.cast(Keys, second)[0]))
    return compare_items(cython.address(a.item), cython.address(b.item))


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _leading_bytes(item: ItemRef, skipped: cython.Py_ssize_t) -> uint64_t:
    """The next eight, big-endian, with zeros past the end."""
    word: uint64_t = 0
    at: cython.Py_ssize_t
    for at in range(min(8, item.size - skipped)):
        word |= cython.cast(uint64_t, item.data[skipped + at]) << (56 - 8 * at)
    return word


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _shared(a: ItemRef, b: ItemRef, most: cython.Py_ssize_t) -> cython.Py_ssize_t:
    """How many bytes both begin with."""
    most = min(a.size, b.size, most)
    shared: cython.Py_ssize_t = 0
    while shared < most and a.data[shared] == b.data[shared]:
        shared += 1
    return shared


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _put(out: Bytes, data: ConstBytes, size: cython.Py_ssize_t) -> Bytes:
    memcpy(out, data, size)
    return out + size


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _put_item(out: Bytes, item: ItemRef, skipped: cython.Py_ssize_t) -> Bytes:
    size: uint64_t = item.size - skipped
    return _put(put_varint(out, size << 3 | item.kind), item.data + skipped, size)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _put_amount(out: Bytes, amount: cython.double) -> Bytes:
    if amount < 1e15 and amount == cython.cast(cython.longlong, amount):
        return put_varint(out, cython.cast(cython.longlong, amount) + 1)
    out[0] = 0
    memcpy(out + 1, cython.address(amount), 8)
    return out + 9


@cython.cfunc
@cython.inline
@cython.exceptval(-1, check=False)
def _take_amount(reader: ReaderRef) -> cython.double:
    code: uint64_t = take_varint(reader)
    amount: cython.double = code - 1 if code else load_double(take_bytes(reader, 8))
    require(amount >= 0 and isfinite(amount), "a weight is impossible")
    return amount
