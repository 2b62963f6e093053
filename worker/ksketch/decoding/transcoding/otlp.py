# cython: boundscheck=False, wraparound=False
"""An OTLP span in Protobuf to JSON, as `events.span_event` has it. It gives up where two attributes have one name."""

from typing import TYPE_CHECKING

import cython
from cython.cimports.ksketch.decoding.picking.conversions import Conversion
from cython.cimports.ksketch.decoding.picking.picker import Step, follow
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
from cython.cimports.ksketch.decoding.transcoding.writer import (
    JsonWriter,
    has_room,
    put_end,
    put_literal,
    put_mark,
    put_truth,
)
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.stdint import int32_t, int64_t, uint64_t
from cython.cimports.libc.string import memset
from cython.cimports.streamsketch.core.native import load_double

from ksketch.decoding.otlp import events
from ksketch.decoding.picking.conversions import Names
from ksketch.decoding.picking.kinds import Kind
from ksketch.decoding.picking.otlp_plan import ALWAYS_OWN, OF_THE_SCOPE, SOMETIMES_OWN

if TYPE_CHECKING:
    from ksketch.decoding.transcoding.writer import Transcoder
else:
    from cython.cimports.ksketch.decoding.transcoding.writer import Transcoder

EARLIEST = cython.declare(uint64_t, events.MARCH_1973)
HEXADECIMAL = cython.declare(cython.p_const_char, b"0123456789abcdef")
KINDS = cython.declare(Conversion, Names(int, events.KINDS))
STATUSES = cython.declare(Conversion, Names(int, events.STATUSES))


def _with_keys(*names: str) -> Step:
    step: Step = Step(Kind.MAP)
    for name in names:
        step.add_key(name, Step(Kind.GIVE_UP))
    return step


OWN_OF_A_SPAN = cython.declare(Step, _with_keys(*ALWAYS_OWN, *SOMETIMES_OWN, *OF_THE_SCOPE))
OWN_OF_AN_EVENT = cython.declare(Step, _with_keys("time", "name"))
OWN_OF_A_VALUE = cython.declare(Step, _with_keys())

Fields = cython.struct(last=WireValue[16], repeated=cython.uint)
"""A message's values by their numbers, which otlp/protobuf_encoding.py names. `repeated` has a bit for each number."""


@cython.final
@cython.cclass
class SpanTranscoder(Transcoder):
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        resource: Source = after_length(event[0])
        scope: Source = after_length(event[1])
        span: Source = after_length(event[2])
        owner: Text = out.at
        put_mark(out, ord("{"))
        if not (write_own_fields(span, out) and write_attributes(resource, 1, owner, OWN_OF_A_SPAN, out)):
            return False
        of_scope = cython.declare(Fields)
        read_fields(scope, cython.address(of_scope))
        write_text_if_any(b',"scope.name":', of_scope.last[1], out)
        write_text_if_any(b',"scope.version":', of_scope.last[2], out)
        if not (
            write_attributes(scope, 3, owner, OWN_OF_A_SPAN, out)
            and write_attributes(span, 9, owner, OWN_OF_A_SPAN, out)
        ):
            return False
        put_end(out, ord("}"))
        return True


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_own_fields(span: Source, out: JsonWriter) -> cython.bint:
    fields = cython.declare(Fields)
    status = cython.declare(Fields)
    read_fields(span, cython.address(fields))
    read_fields(contents(fields.last[15]), cython.address(status))
    start: uint64_t = fields.last[7].bits
    end: uint64_t = fields.last[8].bits
    put_literal(out, b'"time":')
    out.natural(start)
    put_literal(out, b',"end_time":')
    out.natural(end)
    put_literal(out, b',"name":')
    out.text(fields.last[5].at, fields.last[5].bits)
    put_literal(out, b',"duration_ms":')
    if start <= end:
        out.real((end - start) / 1e6)
    else:
        put_literal(out, b"null")
    put_literal(out, b',"kind":')
    out.converted_integer(KINDS, cython.cast(int32_t, fields.last[6].bits))
    put_literal(out, b',"status":')
    out.converted_integer(STATUSES, cython.cast(int32_t, status.last[3].bits))
    write_id(b',"trace_id":', fields.last[1], out)
    write_id(b',"span_id":', fields.last[2], out)
    write_id(b',"parent_span_id":', fields.last[4], out)
    write_text_if_any(b',"status_message":', status.last[2], out)
    # The library merges two statuses.
    return not fields.repeated & 1 << 15 and (not fields.last[11].at or write_events(span, out))


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_events(span: Source, out: JsonWriter) -> cython.bint:
    event = cython.declare(Source)
    fields = cython.declare(Fields)
    put_literal(out, b',"events":')
    put_mark(out, ord("["))
    while find_next(cython.address(span), 11, cython.address(event)):
        read_fields(event, cython.address(fields))
        owner: Text = out.at
        put_mark(out, ord("{"))
        put_literal(out, b'"time":')
        out.natural(fields.last[1].bits)
        put_literal(out, b',"name":')
        out.text(fields.last[2].at, fields.last[2].bits)
        if fields.last[1].bits < EARLIEST or not write_attributes(event, 3, owner, OWN_OF_AN_EVENT, out):
            return False
        put_literal(out, b"},")
    put_end(out, ord("]"))
    return True


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_attributes(message: Source, number: cython.int, owner: Text, own: Step, out: JsonWriter) -> cython.bint:
    """It gives up on one that has the name of an `own` field."""
    pair = cython.declare(Source)
    while find_next(cython.address(message), number, cython.address(pair)):
        entry: Entry = entry_in(pair)
        if follow(own, entry.key.at, entry.key.bits, None) is not None:
            return False
        if out.at > owner + 1:
            put_mark(out, ord(","))
        out.key(owner, entry.key.at, entry.key.bits)
        if not write_any_value(contents(entry.value), out):
            return False
    return True


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_any_value(source: Source, out: JsonWriter) -> cython.bint:
    if source.at == source.end:
        put_literal(out, b"null")
        return True
    tag: uint64_t = short_varint(cython.address(source))
    value: WireValue = read_value(cython.address(source), tag & 7)
    number: cython.Py_ssize_t = tag >> 3
    owner: Text = out.at
    if source.at != source.end or out.failed:
        return False
    if number == 1:
        out.text(value.at, value.bits)
    elif number == 2:
        put_truth(out, value.bits != 0)
    elif number == 3:
        out.integer(cython.cast(int64_t, value.bits))
    elif number == 4:
        out.real(load_double(cython.address(value.bits)))
    elif number == 5:
        return write_array(contents(value), out)
    elif number == 6:
        put_mark(out, ord("{"))
        if not write_attributes(contents(value), 1, owner, OWN_OF_A_VALUE, out):
            return False
        put_mark(out, ord("}"))
    elif number == 7:
        out.binary(value.at, value.bits)
    return number <= 7


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_array(values: Source, out: JsonWriter) -> cython.bint:
    element = cython.declare(Source)
    put_mark(out, ord("["))
    while find_next(cython.address(values), 1, cython.address(element)):
        if not write_any_value(element, out):
            return False
        put_mark(out, ord(","))
    put_end(out, ord("]"))
    return True


@cython.cfunc
@cython.exceptval(check=False)
def write_text_if_any(label: bytes, text: WireValue, out: JsonWriter) -> cython.void:
    if text.bits:
        put_literal(out, label)
        out.text(text.at, text.bits)


@cython.cfunc
@cython.exceptval(check=False)
def write_id(label: bytes, value: WireValue, out: JsonWriter) -> cython.void:
    put_literal(out, label)
    size: cython.Py_ssize_t = value.bits
    index: cython.Py_ssize_t
    if not size:
        put_literal(out, b"null")
    elif has_room(out, 2 * size + 2):
        text: cython.p_uchar = out.at
        text[0] = text[2 * size + 1] = ord('"')
        for index in range(size):
            text[2 * index + 1] = HEXADECIMAL[value.at[index] >> 4]
            text[2 * index + 2] = HEXADECIMAL[value.at[index] & 15]
        out.at = text + 2 * size + 2


@cython.cfunc
@cython.exceptval(check=False)
def after_length(part: Source) -> Source:
    return contents(read_value(cython.address(part), SIZED))


@cython.cfunc
@cython.exceptval(check=False)
def read_fields(message: Source, fields: cython.pointer[Fields]) -> cython.void:
    memset(fields, 0, cython.sizeof(Fields))
    while message.at < message.end:
        tag: uint64_t = short_varint(cython.address(message))
        value: WireValue = read_value(cython.address(message), tag & 7)
        if tag >> 3 < 16:
            fields.repeated |= (fields.last[tag >> 3].at != cython.NULL) << (tag >> 3)
            fields.last[tag >> 3] = value


@cython.cfunc
@cython.exceptval(check=False)
def find_next(message: SourceRef, number: uint64_t, found: SourceRef) -> cython.bint:
    """Of a repeated field of messages."""
    while message.at < message.end:
        tag: uint64_t = short_varint(message)
        value: WireValue = read_value(message, tag & 7)
        if tag == number << 3 | SIZED:
            found[0] = contents(value)
            return True
    return False
