# cython: boundscheck=False, wraparound=False
"""Puts `$key`, `$headers.NAME` and the like in the row, straight from a batch. `Decoder.record_field` defines them."""

from typing import Any

import cython
from cython.cimports.ksketch.decoding.headers import Header, first_header, has_name, header_at, key_of
from cython.cimports.ksketch.decoding.record_batch import NO_BYTES, Entry, RecordBatch
from cython.cimports.ksketch.decoding.row import MISSING, Row, put_integer
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8
from cython.cimports.libc.stdint import int64_t
from cython.cimports.streamsketch.core.item import ITEM_TEXT, Item

from ksketch.core.paths import is_record_path
from ksketch.decoding.wanted import key_bytes

KEY = cython.declare(cython.int, 0)
HEADER = cython.declare(cython.int, 1)
TOPIC = cython.declare(cython.int, 2)
PARTITION = cython.declare(cython.int, 3)
OFFSET = cython.declare(cython.int, 4)
TIMESTAMP = cython.declare(cython.int, 5)
_PARTS = {"$key": KEY, "$topic": TOPIC, "$partition": PARTITION, "$offset": OFFSET, "$timestamp": TIMESTAMP}
_HEADERS = "$headers."


@cython.final
@cython.cclass
class _Field:
    slot: cython.Py_ssize_t
    part: cython.int
    header: bytes

    def __init__(self, slot: Any, path: str) -> None:
        self.slot, self.part, self.header = slot, _PARTS.get(path, HEADER), key_bytes(path.removeprefix(_HEADERS))


@cython.final
@cython.cclass
class RecordFields:
    def __init__(self, row: Row, types: Any) -> None:
        """`types` is the job's `input.types`."""
        paths = {path: slot for path, slot in row.slots.items() if is_record_path(path)}
        is_usual = all(map(_is_usual, paths)) and paths.keys().isdisjoint(types)
        self.row = row
        self.fields: Any = [_Field(slot, path) for path, slot in paths.items()] if is_usual else None

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def fill(self, records: Any, index: cython.Py_ssize_t) -> cython.int:
        """As `Row.complete` of `records[index]`. The row may then point into the batch."""
        if self.fields is None or not isinstance(records, RecordBatch):
            self.row.complete(records[index])
            return 0
        batch: RecordBatch = records
        entry: cython.pointer[Entry] = batch.entries + index
        field: _Field
        for field in self.fields:
            self.row.values[field.slot].item.kind = MISSING
            if field.part == KEY:
                self.put_bytes(field.slot, key_of(batch.data, entry), entry.key_size)
            elif field.part == HEADER:
                at: Text = first_header(batch.data, entry)
                for _ in range(entry.header_count):
                    header: Header = header_at(at)
                    if has_name(header, field.header):
                        self.put_bytes(field.slot, header.value, header.size)
                    at = header.end
            elif field.part == TOPIC:
                self.row.put(field.slot, batch.topics[entry.topic])
            else:
                number: int64_t = entry.offset if field.part == OFFSET else entry.timestamp
                number = entry.partition if field.part == PARTITION else number
                if number >= 0:
                    put_integer(self.row.values + field.slot, number)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put_bytes(self, slot: cython.Py_ssize_t, at: Text, size: cython.Py_ssize_t) -> cython.int:
        if size == NO_BYTES:
            self.row.values[slot].item.kind = MISSING
        elif is_utf8(at, size):
            self.row.values[slot].item = Item(at, size, ITEM_TEXT)
        else:
            self.row.put(slot, at[:size])
        return 0


def _is_usual(path: str) -> bool:
    """A backslash in a header's name may be the escape of a byte that is not UTF-8."""
    return path in _PARTS or (path.startswith(_HEADERS) and "\\" not in path)
