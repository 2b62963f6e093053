# cython: boundscheck=False, wraparound=False
"""Pickers that hand JSON to the scanner. It stops at the zero byte that follows a record's value, at the latest."""

from typing import TYPE_CHECKING, Any

import cython
import msgspec
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.ksketch.decoding.headers import Header, first_header, has_name, header_at, name_starts_with
from cython.cimports.ksketch.decoding.picking.picker import Step, follow, put_bytes, step_at
from cython.cimports.ksketch.decoding.picking.source import Source, SourceRef
from cython.cimports.ksketch.decoding.record_batch import NO_BYTES, Entry, RecordBatch
from cython.cimports.ksketch.decoding.row import AN_ARRAY, AN_OBJECT, MISSING, Row, Value
from cython.cimports.ksketch.decoding.scanner import Scanner
from cython.cimports.ksketch.decoding.transcoding.writer import JsonWriter, Transcoder, put_mark
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.native import resized

from ksketch.decoding.workload import CHEAP_TO_DECODE

if TYPE_CHECKING:
    from ksketch.decoding.picking.picker import Picker
else:
    from cython.cimports.ksketch.decoding.picking.picker import Picker

MOST_OBJECTS = cython.declare(cython.Py_ssize_t, CHEAP_TO_DECODE)
_decode = msgspec.json.Decoder().decode


@cython.final
@cython.cclass
class JsonPicker(Picker):
    """Of one object."""

    scanner: Scanner
    wrapped: cython.bint

    def __init__(self, row: Row, wanted: Any, wrapped: Any = False) -> None:
        """If `wrapped`, the brace that closes a Connect envelope follows the object."""
        self.row, self.scanner, self.wrapped = row, Scanner(row, wanted), wrapped

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        # After a schema's id, the library takes no space.
        start: Text = skip_space(at) if self.wrapped else at
        # The scanner's text must end at the zero byte, so it includes the envelope's brace.
        self.scanner.begin(at, size)
        end: Text = self.scanner.scan_object(start)
        if not end:
            return 0
        self.whole = Source(start, end, False)
        end = skip_space(end)
        if self.wrapped:
            if end[0] != ord("}"):
                return 0
            end = skip_space(end + 1)
        return 1 if end == at + size else 0


@cython.final
@cython.cclass
class LinePicker(Picker):
    """Of a line of text, which is first written as JSON. A sample gets that as it is."""

    scanner: Scanner
    as_json: Transcoder
    writer: JsonWriter

    def __init__(self, row: Row, wanted: Any, as_json: Any) -> None:
        self.row, self.scanner, self.as_json, self.writer = row, Scanner(row, wanted), as_json, JsonWriter()

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        while size and at[size - 1] in b"\r\n":
            size -= 1
        line: Source = Source(at, at + size, False)
        self.writer.begin()
        if not self.as_json.write(cython.address(line), self.writer):
            return 0
        self.whole = Source(self.writer.start, self.writer.at, False)
        put_mark(self.writer, 0)
        return 1 if not self.writer.failed and self.scanner.scan(self.whole.at, self.whole.end - self.whole.at) else 0


@cython.final
@cython.cclass
class ArrayPicker(Picker):
    """Of an array of events, which is the whole value or is within an object. `saved` has a row for each event."""

    scanner: Scanner
    outer: Scanner
    copies: list[Any]
    inherited: list[Any]
    most_events: cython.Py_ssize_t
    most_repeated: cython.Py_ssize_t
    opening: bytes
    closing: bytes
    array_end: Text
    end: Text
    capacity: cython.Py_ssize_t
    saved: cython.pointer[Value]
    elements: SourceRef

    def __init__(self, row: Row, plan: Any) -> None:
        self.row, self.scanner, self.outer = row, plan.scanner, plan.outer
        self.copies, self.inherited = plan.copies, plan.inherited
        self.most_events, self.most_repeated = plan.most_events, plan.most_repeated
        self.opening, self.closing = plan.opening, plan.closing

    def __dealloc__(self) -> None:
        PyMem_Free(self.saved)
        PyMem_Free(self.elements)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        self.end = at + size
        if at[0] != (ord("[") if self.outer is None else ord("{")):
            return 0
        # The library refuses a flood of objects wherever they are.
        if size > MOST_OBJECTS and at[:size].count(b"{") > MOST_OBJECTS:
            return 0
        if self.outer is None:
            count: cython.Py_ssize_t = self.read_elements(at)
            return count if count and skip_space(self.array_end) == self.end else 0
        if not self.outer.scan(at, size) or self.outer.row.values[0].item.kind != AN_ARRAY:
            return 0
        shared: cython.Py_ssize_t = 0
        step: Step
        for step in self.inherited:
            if self.outer.row.values[step.number].item.kind >= 0:
                shared += self.outer.row.values[step.number].item.size
        count = self.read_elements(self.outer.row.values[0].item.data)
        return count if count * shared <= self.most_repeated else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_elements(self, at: Text) -> cython.Py_ssize_t:
        """How many there are, or 0 to give up."""
        slots: cython.Py_ssize_t = self.scanner.row.size
        count: cython.Py_ssize_t = 0
        self.scanner.begin(at, self.end - at)
        while count == 0 or at[0] == ord(","):
            start: Text = skip_space(at + 1)
            at = self.scanner.scan_object(start)
            if not at or count == self.most_events:
                return 0
            if count == self.capacity:
                size: cython.Py_ssize_t = 2 * count + 16
                self.saved = cython.cast(
                    cython.pointer[Value], resized(self.saved, size * slots * cython.sizeof(Value))
                )
                self.elements = cython.cast(SourceRef, resized(self.elements, size * cython.sizeof(Source)))
                self.capacity = size
            memcpy(self.saved + count * slots, self.scanner.row.values, slots * cython.sizeof(Value))
            self.elements[count] = Source(start, at, False)
            at, count = skip_space(at), count + 1
        self.array_end = at + 1
        return count if at[0] == ord("]") else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def load(self, event: cython.Py_ssize_t) -> cython.int:
        # A saved number points into the scanner's row, so it goes back there.
        slots: cython.Py_ssize_t = self.scanner.row.size
        memcpy(self.scanner.row.values, self.saved + event * slots, slots * cython.sizeof(Value))
        copy_values(self.copies, self.scanner.row.values, self.row.values)
        if self.outer is not None:
            copy_values(self.inherited, self.outer.row.values, self.row.values)
        return 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def bytes_of(self, event: cython.Py_ssize_t) -> SourceRef:
        return self.elements + event

    @cython.cfunc
    def alone(self, payload: bytes, event: cython.Py_ssize_t) -> bytes:
        """With none of the value's other fields, which would be decoded again for each sampled event."""
        element: Source = self.elements[event]
        return b"%b%b%b" % (self.opening, element.at[: element.end - element.at], self.closing)


@cython.final
@cython.cclass
class ElementsPicker(Picker):
    """For a job with `[*]`. The scanner finds each array, and the library decodes only that."""

    scanner: Scanner
    copies: list[Any]
    arrays: list[Any]
    most_elements: cython.Py_ssize_t

    def __init__(self, row: Row, plan: Any) -> None:
        self.row, self.scanner, self.copies = row, plan.scanner, plan.copies
        self.arrays, self.most_elements = plan.arrays, plan.most_elements

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        found: Row = self.scanner.row
        if not self.scanner.scan(at, size):
            return 0
        self.whole = Source(at, at + size, False)
        copy_values(self.copies, found.values, self.row.values)
        slot: cython.Py_ssize_t
        place: cython.Py_ssize_t
        for slot, place, elements_of in self.arrays:
            if found.values[place].item.kind == AN_OBJECT:
                return 0
            if found.values[place].item.kind == AN_ARRAY:
                start: Text = found.values[place].item.data
                value = _decode(start[: self.scanner.skip_array(start, found.max_depth) - start])
            else:
                value = found.get(place)
            elements = elements_of(value)
            if len(elements) > self.most_elements:
                return 0
            self.row.put(slot, elements)
        return 1


@cython.final
@cython.cclass
class CloudEventPicker(Picker):
    """In binary mode the value is the event's `data`, and its attributes are headers. It needs a batch for those."""

    structured: Scanner
    data: Scanner
    copies: list[Any]
    sources = cython.declare(Source[2])

    def __init__(self, row: Row, plan: Any) -> None:
        super().__init__(row, plan.attributes)
        self.structured, self.data, self.copies = plan.structured, plan.data, plan.copies

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        if not isinstance(self.records, RecordBatch) or at[0] != ord("{"):
            return 0
        batch: RecordBatch = self.records
        entry: cython.pointer[Entry] = batch.entries + self.index
        headers: Source = Source(first_header(batch.data, entry), first_header(batch.data, entry), False)
        is_binary: cython.bint = False
        for _ in range(entry.header_count):
            header: Header = header_at(headers.end)
            is_binary |= has_name(header, b"ce_specversion")
            headers.end = header.end
        self.sources[0] = Source(at, at + size, False)
        self.sources[1] = headers if is_binary else Source(cython.NULL, cython.NULL, False)
        if not is_binary:
            return 1 if self.structured.scan(at, size) else 0
        if not self.data.scan(at, size):
            return 0
        self.begin(at, size)
        copy_values(self.copies, self.data.row.values, self.row.values)
        return 1 if self.read_attributes(headers) else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_attributes(self, headers: Source) -> cython.bint:
        while headers.at < headers.end:
            header: Header = header_at(headers.at)
            headers.at = header.end
            if not name_starts_with(header, b"ce_"):
                continue
            target: Step | None = follow(self.plan, header.name + 3, header.name_size - 3, None)
            if target is None:
                continue
            if target.slot < 0:
                return False
            if header.size == NO_BYTES:
                self.row.values[target.slot].item.kind = MISSING
            else:
                put_bytes(self, target, header.value, header.size)
        return True

    @cython.cfunc
    @cython.exceptval(check=False)
    def bytes_of(self, event: cython.Py_ssize_t) -> SourceRef:
        """The value, and then the headers, which are at NULL for a structured event."""
        return self.sources


@cython.cfunc
@cython.inline
@cython.exceptval(-1, check=False)
def copy_values(copies: list[Any], source: cython.pointer[Value], target: cython.pointer[Value]) -> cython.int:
    """Each step is from the slot `number` to its `slot`."""
    index: cython.Py_ssize_t
    for index in range(len(copies)):
        step: Step = step_at(copies, index)
        target[step.slot].item = source[step.number].item
    return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def skip_space(at: Text) -> Text:
    while at[0] in b" \t\r\n":
        at += 1
    return at
