# cython: boundscheck=False, wraparound=False
"""The records of one poll as C data, so that reading them takes no Python object each."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free, PyMem_Malloc, PyMem_Realloc
from cython.cimports.libc.stdint import int32_t
from cython.cimports.libc.string import memcpy, strlen

from ksketch.decoding.record import Headers

if TYPE_CHECKING:  # The compiler has these from record_batch.pxd.
    from cython.cimports.ksketch.decoding.record_batch import NO_BYTES, Entry


@cython.final
@cython.no_gc
@cython.cclass
class RecordBatch:
    """To Python it is a sequence of records. It has its own copy of their bytes, so it may outlive its consumer."""

    if TYPE_CHECKING:
        entries: cython.pointer[Entry]
        data: cython.p_uchar
        count: int
        size: int

    def __init__(self) -> None:
        self.topics: list[str | None] = []
        self.errors: dict[int, Any] = {}

    def __dealloc__(self) -> None:
        PyMem_Free(self.entries)
        PyMem_Free(self.data)

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator["BatchedRecord"]:
        return iter(self[:])

    def __getitem__(self, where: Any) -> Any:
        if isinstance(where, slice):
            return [self[each] for each in range(*where.indices(self.count))]
        index: cython.Py_ssize_t = where
        if not -self.count <= index < self.count:
            raise IndexError(where)
        record: BatchedRecord = BatchedRecord.__new__(BatchedRecord)
        record.batch, record.index = self, index if index >= 0 else index + self.count
        record.entry = self.entries + record.index
        return record

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def reserve(self, records: cython.Py_ssize_t, size: cython.Py_ssize_t) -> cython.int:
        """Once, first. `records` is the most that will be appended, and `size` a guess at their bytes."""
        self.entries = cython.cast(cython.pointer[Entry], PyMem_Malloc(records * cython.sizeof(Entry)))
        self.data, self.capacity = cython.cast(cython.p_uchar, PyMem_Malloc(size + records)), size + records
        if not self.entries or not self.data:
            raise MemoryError
        return 0

    @cython.cfunc
    @cython.exceptval(check=True)
    def append(
        self,
        value: cython.p_const_void,
        value_size: cython.Py_ssize_t,
        key: cython.p_const_void,
        key_size: cython.Py_ssize_t,
    ) -> cython.pointer[Entry]:
        """A record of the last of `topics`. The caller fills in its partition, offset and timestamp."""
        entry: cython.pointer[Entry] = self.entries + self.count
        entry.start, entry.topic, entry.header_count, entry.is_error = self.size, len(self.topics) - 1, 0, False
        entry.value_size = value_size if value else NO_BYTES
        entry.key_size = key_size if key else NO_BYTES
        self.write(value, entry.value_size)
        # The scanner stops at this byte.
        self.write(cython.cast(cython.p_const_char, b"\0"), 1)
        self.write(key, entry.key_size)
        self.count += 1
        return entry

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_header(self, name: cython.p_const_char, value: cython.p_const_void, size: cython.Py_ssize_t) -> cython.int:
        """To the last record."""
        sizes = cython.declare(int32_t[2])
        sizes[0], sizes[1] = strlen(name), size if value else NO_BYTES
        self.write(sizes, cython.sizeof(sizes))
        self.write(name, sizes[0])
        self.write(value, sizes[1])
        self.entries[self.count - 1].header_count += 1
        return 0

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def write(self, source: cython.p_const_void, size: cython.Py_ssize_t) -> cython.int:
        if size <= 0:
            return 0
        if self.size + size > self.capacity:
            capacity: cython.Py_ssize_t = self.size + size + self.capacity // 2
            grown: cython.p_void = PyMem_Realloc(self.data, capacity)
            if not grown:
                raise MemoryError
            self.data, self.capacity = cython.cast(cython.p_uchar, grown), capacity
        memcpy(self.data + self.size, source, size)
        self.size += size
        return 0

    @cython.cfunc
    def copy(self, start: cython.Py_ssize_t, size: cython.Py_ssize_t) -> bytes | None:
        copied: bytes | None = None if size == NO_BYTES else self.data[start : start + size]
        return copied


@cython.final
@cython.no_gc
@cython.cclass
class BatchedRecord:
    """One record of a batch, with the methods of `Record`."""

    if TYPE_CHECKING:
        batch: RecordBatch
        index: int
        entry: cython.pointer[Entry]

    def __init__(self) -> None:
        raise TypeError("only a RecordBatch makes these")

    def error(self) -> Any:
        return self.batch.errors[self.index] if self.entry.is_error else None

    def topic(self) -> Any:
        return self.batch.topics[self.entry.topic]

    def partition(self) -> Any:
        return self.entry.partition if self.entry.partition >= 0 else None

    def offset(self) -> Any:
        return self.entry.offset if self.entry.offset >= 0 else None

    def timestamp(self) -> tuple[int, int]:
        return self.entry.timestamp_type, self.entry.timestamp

    def value(self) -> bytes | None:
        return self.batch.copy(self.entry.start, self.entry.value_size)

    def key(self) -> bytes | None:
        return self.batch.copy(key_start(self.entry), self.entry.key_size)

    def headers(self) -> Headers | None:
        """A name that is not UTF-8 has its odd bytes spelt as escapes."""
        headers: Headers = []
        sizes = cython.declare(int32_t[2])
        at: cython.Py_ssize_t = key_start(self.entry) + max(self.entry.key_size, 0)
        for _ in range(self.entry.header_count):
            memcpy(sizes, self.batch.data + at, cython.sizeof(sizes))
            at += cython.sizeof(sizes)
            name: bytes = self.batch.data[at : at + sizes[0]]
            headers.append((name.decode("utf-8", "backslashreplace"), self.batch.copy(at + sizes[0], sizes[1])))
            at += sizes[0] + max(sizes[1], 0)
        return headers or None


def batch_of(records: list[Any]) -> RecordBatch:
    """A copy of records that carry no error, so that a poll's path can be tested and measured without Kafka."""
    batch: RecordBatch = RecordBatch()
    batch.reserve(len(records) + 1, 0)
    for record in records:
        if batch.topics[len(batch.topics) - 1 :] != [record.topic()]:
            batch.topics.append(record.topic())
        value, key = record.value(), record.key()
        entry: cython.pointer[Entry] = batch.append(start_of(value), len(value or b""), start_of(key), len(key or b""))
        entry.partition, entry.offset = record.partition(), record.offset()
        entry.timestamp_type, entry.timestamp = record.timestamp()
        for name, content in record.headers() or ():
            spelt = name.encode()
            batch.add_header(spelt, start_of(content), len(content or b""))
    return batch


@cython.cfunc
def start_of(data: bytes | None) -> cython.p_char:
    return cython.NULL if data is None else cython.cast(cython.p_char, data)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def key_start(entry: cython.pointer[Entry]) -> cython.Py_ssize_t:
    return entry.start + max(entry.value_size, 0) + 1
