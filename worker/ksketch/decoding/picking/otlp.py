# cython: boundscheck=False, wraparound=False
"""Follows a plan of otlp_plan.py through a request of spans in Protobuf, and keeps the values of each span."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.ksketch.decoding.picking.picker import (
    Step,
    put_double,
)
from cython.cimports.ksketch.decoding.picking.protobuf import SIZED, narrow, skip_value
from cython.cimports.ksketch.decoding.picking.source import Source, SourceRef, take
from cython.cimports.ksketch.decoding.row import MISSING, Row, Value
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.item import ITEM_INTEGER
from cython.cimports.streamsketch.core.native import load64, resized

from ksketch.decoding.framing import varint
from ksketch.decoding.otlp import events

if TYPE_CHECKING:
    from ksketch.decoding.picking.protobuf import ProtobufPicker
else:
    from cython.cimports.ksketch.decoding.picking.protobuf import ProtobufPicker

EARLIEST = cython.declare(int64_t, events.MARCH_1973)
OWN_FIELDS = cython.declare(int64_t, events.OWN_FIELDS)
MOST_FIELDS = cython.declare(int64_t, events.MOST_FIELDS)

Part = cython.struct(start=cython.Py_ssize_t, end=cython.Py_ssize_t)
"""Where a message is in the value, with its length."""


@cython.final
@cython.cclass
class SpanPicker(ProtobufPicker):
    """A resource and a scope are both groups: a header, and then members that inherit its values.

    `saved` has rows: those that the two levels hand down, and then one for each span.
    """

    job_row: Row
    job_slots: list[int]
    headers: list[Any]
    duration: Step
    start_slot: cython.Py_ssize_t
    end_slot: cython.Py_ssize_t
    most_spans: cython.Py_ssize_t
    value: Text
    spans: cython.Py_ssize_t
    fields_left: int64_t
    capacity: cython.Py_ssize_t
    saved: cython.pointer[Value]
    owners: list[Any]
    current = cython.declare(Part[3])
    parts: cython.pointer[Part]
    sources = cython.declare(Source[3])

    def __init__(self, job_row: Row, row: Row, plan: Any) -> None:
        """`row` has the job's slots, and the times of a span even if the job does not read them."""
        super().__init__(row, plan.span)
        self.job_row, self.job_slots, self.headers, self.duration = job_row, plan.job_slots, plan.headers, plan.duration
        self.start_slot, self.end_slot, self.most_spans = plan.start_slot, plan.end_slot, plan.most_spans
        self.owners = []

    def __dealloc__(self) -> None:
        PyMem_Free(self.saved)
        PyMem_Free(self.parts)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        self.begin(at, size)
        self.value, self.spans, self.fields_left = at, 0, MOST_FIELDS
        self.owners.clear()
        slot: cython.Py_ssize_t
        while self.source.at < self.source.end:
            for slot in range(self.row.size):
                self.row.values[slot].item.kind = MISSING
            if take(self.source, 1)[0] != 1 << 3 | SIZED or not self.read_group(0):
                return 0
        return self.spans if self.finish() and self.fields_left >= 0 else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_group(self, level: cython.int) -> cython.bint:
        """The header is field 1, and may come after the members, which are field 2."""
        outer: Text = narrow(self.source)
        start: Text = self.source.at
        self.current[level] = Part(0, 0)
        self.values_left -= 2
        tag: cython.uchar
        while self.source.at < self.source.end:
            tag = take(self.source, 1)[0]
            self.values_left -= 1
            if tag == 1 << 3 | SIZED:
                if self.current[level].end or not self.read_part(level, self.headers[level]):
                    return False
            elif tag not in (2 << 3 | SIZED, 3 << 3 | SIZED) or not skip_value(self.source, SIZED):
                return False
        if self.source.failed:
            return False
        self.save(level)
        self.source.at = start
        self.charge()
        while self.source.at < self.source.end:
            if take(self.source, 1)[0] != 2 << 3 | SIZED:
                skip_value(self.source, SIZED)
                continue
            self.restore(level)
            if not (self.read_span() if level else self.read_group(1)):
                return False
        self.source.end = outer
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_part(self, level: cython.int, step: Step) -> cython.bint:
        # An attribute may replace one of the level above, but not one of its own.
        self.visit += 1
        self.current[level].start = self.source.at - self.value
        is_read: cython.bint = self.read_nested(step, self.depth)
        self.current[level].end = self.source.at - self.value
        return is_read

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_span(self) -> cython.bint:
        # The library counts the values of each span by itself.
        values_left: cython.Py_ssize_t = self.values_left
        if self.spans == self.most_spans or not self.read_part(2, self.plan) or self.values_left < 0:
            return False
        self.values_left = values_left
        start: int64_t = self.time(self.start_slot)
        end: int64_t = self.time(self.end_slot)
        if start < EARLIEST or end < EARLIEST or end - start > 9e15:
            return False
        if self.duration.slot >= 0 and start <= end:
            put_double(self, self.duration, (end - start) / 1e6)
        self.charge()
        self.save(2 + self.spans)
        memcpy(self.parts + 3 * self.spans, self.current, 3 * cython.sizeof(Part))
        self.spans += 1
        return True

    @cython.cfunc
    @cython.exceptval(check=False)
    def time(self, slot: cython.Py_ssize_t) -> int64_t:
        return load64(self.row.values[slot].item.data) if self.row.values[slot].item.kind == ITEM_INTEGER else 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def charge(self) -> cython.void:
        """At least as much as `events.Budget` does for one event, since an attribute takes four bytes or more."""
        size: int64_t = self.current[0].end - self.current[0].start + self.current[1].end - self.current[1].start
        self.fields_left -= size // 4 + 2 + OWN_FIELDS

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def save(self, index: cython.Py_ssize_t) -> cython.int:
        size: cython.Py_ssize_t = self.row.size * cython.sizeof(Value)
        if index >= self.capacity:
            self.saved = cython.cast(cython.pointer[Value], resized(self.saved, 2 * (index + 1) * size))
            self.parts = cython.cast(cython.pointer[Part], resized(self.parts, 6 * (index + 1) * cython.sizeof(Part)))
            self.capacity = 2 * (index + 1)
        memcpy(self.saved + index * self.row.size, self.row.values, size)
        slot: cython.Py_ssize_t
        for slot in range(self.row.size):
            if self.row.owners[slot] is not None:
                self.owners.append(self.row.owners[slot])
                self.row.owners[slot] = None
        return 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def restore(self, index: cython.Py_ssize_t) -> cython.void:
        memcpy(self.row.values, self.saved + index * self.row.size, self.row.size * cython.sizeof(Value))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def load(self, event: cython.Py_ssize_t) -> cython.int:
        self.restore(2 + event)
        slot: cython.Py_ssize_t
        for slot in self.job_slots:
            self.job_row.values[slot].item = self.row.values[slot].item
        return 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def bytes_of(self, event: cython.Py_ssize_t) -> SourceRef:
        """The span's resource, its scope and itself. Each follows its length, unless it is left out."""
        parts: cython.pointer[Part] = self.parts + 3 * event
        level: cython.int
        for level in range(3):
            self.sources[level] = Source(self.value + parts[level].start, self.value + parts[level].end, False)
        return self.sources

    @cython.cfunc
    def alone(self, payload: bytes, event: cython.Py_ssize_t) -> bytes:
        parts: cython.pointer[Part] = self.parts + 3 * event
        member: bytes = payload[parts[2].start : parts[2].end]
        level: cython.int
        for level in range(1, -1, -1):
            header: bytes = payload[parts[level].start : parts[level].end]
            group: bytes = (b"\x0a" + header if header else b"") + b"\x12" + member
            member = varint(len(group)) + group
        return b"\x0a" + member
