# cython: boundscheck=False, wraparound=False
"""Protobuf to JSON, as proto_values.py has it: every field in the schema's order, with zeros for those left out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.ksketch.decoding.picking.conversions import Conversion
from cython.cimports.ksketch.decoding.picking.protobuf import (
    SIZED,
    Entry,
    WireValue,
    contents,
    entry_in,
    read_value,
    short_varint,
)
from cython.cimports.ksketch.decoding.picking.source import Source, SourceRef
from cython.cimports.ksketch.decoding.transcoding.writer import JsonWriter, put_end, put_literal, put_mark, put_truth
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.stdint import int32_t, int64_t, uint32_t
from cython.cimports.libc.string import memcmp, memset
from cython.cimports.streamsketch.core.item import ITEM_BYTES
from cython.cimports.streamsketch.core.native import load_double, load_float, unzigzag

from ksketch.decoding.picking.kinds import Kind

if TYPE_CHECKING:
    from ksketch.decoding.transcoding.writer import Transcoder
else:
    from cython.cimports.ksketch.decoding.transcoding.writer import Transcoder

BOOLEAN = cython.declare(cython.int, Kind.BOOLEAN)
INT32 = cython.declare(cython.int, Kind.INT32)
INT64 = cython.declare(cython.int, Kind.INT64)
UINT32 = cython.declare(cython.int, Kind.UINT32)
UINT64 = cython.declare(cython.int, Kind.UINT64)
SINT32 = cython.declare(cython.int, Kind.SINT32)
SINT64 = cython.declare(cython.int, Kind.SINT64)
FLOAT = cython.declare(cython.int, Kind.FLOAT)
DOUBLE = cython.declare(cython.int, Kind.DOUBLE)
STRING = cython.declare(cython.int, Kind.STRING)
BYTES = cython.declare(cython.int, Kind.BYTES)
MESSAGE = cython.declare(cython.int, Kind.MESSAGE)
MAP = cython.declare(cython.int, Kind.MAP)

MOST_ENTRIES = cython.declare(cython.Py_ssize_t, 64)
MOST_PLACES = cython.declare(cython.Py_ssize_t, 1024)


@cython.final
@cython.cclass
class Field:
    """A MAP has the Field of its values as `inner`. A MESSAGE has its Message there, or else a conversion."""

    kind: cython.int
    wire: cython.int
    inner: Any
    conversion: Conversion
    number = cython.declare(cython.Py_ssize_t, visibility="public")
    place = cython.declare(cython.Py_ssize_t, visibility="public")
    label = cython.declare(bytes, visibility="public")
    is_repeated = cython.declare(cython.bint, visibility="public")
    has_presence = cython.declare(cython.bint, visibility="public")

    def __init__(self, kind: Any, wire: Any, inner: Any = None, conversion: Any = None) -> None:
        self.kind, self.wire, self.inner, self.conversion = kind, wire, inner, conversion


@cython.final
@cython.cclass
class Message:
    """A field's `place` is its index in `fields`, but those of a oneof share one. A wrapper is just its one field."""

    fields: list[Any]
    near: list[Any]
    by_number: dict[int, Any]
    is_wrapper: cython.bint

    def fill(self, fields: list[Any], is_wrapper: Any) -> None:
        self.fields, self.is_wrapper = fields, is_wrapper
        self.by_number = {field.number: field for field in fields}
        self.near = [self.by_number.get(number) for number in range(2 * len(fields) + 16)]


@cython.final
@cython.cclass
class ProtobufTranscoder(Transcoder):
    """For each field of the messages that are being written, `places` has the bytes from its first tag to its end."""

    plan: Message
    places = cython.declare(Source[1024])

    def __init__(self, plan: Message) -> None:
        self.plan = plan

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        return self.write_message(self.plan, event[0], 0, out)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_message(self, message: Message, source: Source, used: cython.Py_ssize_t, out: JsonWriter) -> cython.bint:
        """So many `places` are `used` by the messages around it."""
        places: SourceRef = self.places + used
        used += len(message.fields)
        if used > MOST_PLACES or out.failed or not find_fields(message, cython.address(source), places):
            return False
        if not message.is_wrapper:
            put_mark(out, ord("{"))
        field: Field
        for field in message.fields:
            place: Source = places[field.place]
            value: WireValue = WireValue(0, source.at)
            if not field.is_repeated:
                tag: cython.Py_ssize_t = short_varint(cython.address(place))
                if tag == field.number << 3 | field.wire:
                    value = read_value(cython.address(place), field.wire)
                elif field.has_presence:
                    continue
            put_literal(out, field.label)
            if field.kind == MAP:
                is_written: cython.bint = self.write_map(field, cython.address(place), used, out)
            elif field.is_repeated:
                is_written = self.write_list(field, cython.address(place), used, out)
            else:
                is_written = self.write_value(field, value, used, out)
            if message.is_wrapper or not is_written:
                return is_written
            put_mark(out, ord(","))
        put_end(out, ord("}"))
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_list(self, field: Field, source: SourceRef, used: cython.Py_ssize_t, out: JsonWriter) -> cython.bint:
        put_mark(out, ord("["))
        while source.at < source.end:
            tag: cython.Py_ssize_t = short_varint(source)
            value: WireValue = read_value(source, tag & 7)
            if tag == field.number << 3 | field.wire:
                if not self.write_value(field, value, used, out):
                    return False
                put_mark(out, ord(","))
            elif tag == field.number << 3 | SIZED:
                packed: Source = contents(value)
                while packed.at < packed.end:
                    if not self.write_value(field, read_value(cython.address(packed), field.wire), used, out):
                        return False
                    put_mark(out, ord(","))
        put_end(out, ord("]"))
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_map(self, field: Field, source: SourceRef, used: cython.Py_ssize_t, out: JsonWriter) -> cython.bint:
        """In the order of its keys, which must be text."""
        entries = cython.declare(Entry[64])
        count: cython.Py_ssize_t = 0
        index: cython.Py_ssize_t
        while source.at < source.end:
            tag: cython.Py_ssize_t = short_varint(source)
            value: WireValue = read_value(source, tag & 7)
            if tag != field.number << 3 | SIZED:
                continue
            entry: Entry = entry_in(contents(value))
            if count == MOST_ENTRIES or field.inner is None or not entry.key.at or not entry.value.at:
                return False
            index, count = count, count + 1
            while index and sorts_before(entry.key, entries[index - 1].key):
                entries[index], index = entries[index - 1], index - 1
            entries[index] = entry
        owner: Text = out.at
        put_mark(out, ord("{"))
        for index in range(count):
            out.key(owner, entries[index].key.at, entries[index].key.bits)
            if not self.write_value(field.inner, entries[index].value, used, out):
                return False
            put_mark(out, ord(","))
        put_end(out, ord("}"))
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_value(self, field: Field, value: WireValue, used: cython.Py_ssize_t, out: JsonWriter) -> cython.bint:
        kind: cython.int = field.kind
        low: uint32_t = cython.cast(uint32_t, value.bits)
        if kind == STRING:
            out.text(value.at, value.bits)
        elif kind == INT64:
            out.integer(cython.cast(int64_t, value.bits))
        elif kind == INT32:
            out.converted_integer(field.conversion, cython.cast(int32_t, low))
        elif kind in (DOUBLE, FLOAT):
            out.real(load_double(cython.address(value.bits)) if kind == DOUBLE else load_float(cython.address(low)))
        elif kind in (UINT64, UINT32):
            out.natural(value.bits if kind == UINT64 else low)
        elif kind in (SINT64, SINT32):
            out.integer(unzigzag(value.bits if kind == SINT64 else low))
        elif kind == BOOLEAN:
            put_truth(out, value.bits != 0)
        elif kind == BYTES:
            out.binary(value.at, value.bits)
        elif field.conversion is not None:
            out.converted(field.conversion, ITEM_BYTES, value.at, value.bits)
        else:
            return kind == MESSAGE and self.write_message(field.inner, contents(value), used, out)
        return True


@cython.cfunc
@cython.exceptval(-1, check=False)
def find_fields(message: Message, source: SourceRef, places: SourceRef) -> cython.bint:
    """False for a field that comes twice, which the library merges, and for two of a oneof."""
    memset(places, 0, len(message.fields) * cython.sizeof(Source))
    while source.at < source.end:
        start: Text = source.at
        tag: cython.Py_ssize_t = short_varint(source)
        read_value(source, tag & 7)
        field: Field | None = (
            message.near[tag >> 3] if tag >> 3 < len(message.near) else message.by_number.get(tag >> 3)
        )
        if field is None:
            continue
        place: SourceRef = places + field.place
        if place.at and not field.is_repeated:
            return False
        place.at, place.end = place.at if place.at else start, source.at
    return not source.failed


@cython.cfunc
@cython.exceptval(check=False)
def sorts_before(left: WireValue, right: WireValue) -> cython.bint:
    """UTF-8 sorts as its characters do."""
    order: cython.int = memcmp(left.at, right.at, min(left.bits, right.bits))
    return order < 0 or (order == 0 and left.bits < right.bits)
