# cython: boundscheck=False, wraparound=False
"""Avro to JSON, by the plan of `AvroPlanner.whole`."""

from typing import TYPE_CHECKING

import cython
from cython.cimports.ksketch.decoding.picking.avro_wire import block_count, read_long
from cython.cimports.ksketch.decoding.picking.picker import Step, step_at
from cython.cimports.ksketch.decoding.picking.source import Source, SourceRef, take
from cython.cimports.ksketch.decoding.transcoding.writer import JsonWriter, put_end, put_literal, put_mark, put_truth
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.streamsketch.core.item import ITEM_BYTES, ITEM_TEXT
from cython.cimports.streamsketch.core.native import load_double, load_float

from ksketch.decoding.picking.kinds import Kind

if TYPE_CHECKING:
    from ksketch.decoding.transcoding.writer import Transcoder
else:
    from cython.cimports.ksketch.decoding.transcoding.writer import Transcoder

NOTHING = cython.declare(cython.int, Kind.NOTHING)
BOOLEAN = cython.declare(cython.int, Kind.BOOLEAN)
INT32 = cython.declare(cython.int, Kind.INT32)
INT64 = cython.declare(cython.int, Kind.INT64)
FLOAT = cython.declare(cython.int, Kind.FLOAT)
DOUBLE = cython.declare(cython.int, Kind.DOUBLE)
STRING = cython.declare(cython.int, Kind.STRING)
BYTES = cython.declare(cython.int, Kind.BYTES)
RECORD = cython.declare(cython.int, Kind.RECORD)
ARRAY = cython.declare(cython.int, Kind.ARRAY)
MAP = cython.declare(cython.int, Kind.MAP)
ENUM = cython.declare(cython.int, Kind.ENUM)
FIXED = cython.declare(cython.int, Kind.FIXED)
UNION = cython.declare(cython.int, Kind.UNION)


@cython.final
@cython.cclass
class AvroTranscoder(Transcoder):
    plan: Step

    def __init__(self, plan: Step) -> None:
        self.plan = plan

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        source: Source = event[0]
        return write_value(self.plan, cython.address(source), out)


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_value(step: Step, source: SourceRef, out: JsonWriter) -> cython.bint:
    kind: cython.int = step.kind
    number: int64_t
    at: Text
    if kind == UNION:
        number = read_long(source)
        return 0 <= number < len(step.inner) and write_value(step_at(step.inner, number), source, out)
    if kind in (STRING, BYTES, FIXED):
        number = step.number if kind == FIXED else read_long(source)
        at = take(source, number)
        if not at:
            return False
        if step.conversion is not None:
            out.converted(step.conversion, ITEM_TEXT if kind == STRING else ITEM_BYTES, at, number)
        elif kind == STRING:
            out.text(at, number)
        else:
            out.binary(at, number)
    elif kind in (INT64, INT32, ENUM):
        out.converted_integer(step.conversion, read_long(source))
    elif kind in (DOUBLE, FLOAT):
        at = take(source, 8 if kind == DOUBLE else 4)
        if at:
            out.real(load_double(at) if kind == DOUBLE else load_float(at))
    elif kind == NOTHING:
        put_literal(out, b"null")
    elif kind == BOOLEAN:
        put_truth(out, read_long(source) != 0)
    elif kind == RECORD:
        return write_record(step, source, out)
    else:
        return kind in (ARRAY, MAP) and write_items(step, source, out)
    return not source.failed


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_record(step: Step, source: SourceRef, out: JsonWriter) -> cython.bint:
    is_outermost: cython.bint = out.at == out.start
    put_mark(out, ord("{"))
    index: cython.Py_ssize_t
    for index in range(len(step.inner)):
        if is_outermost:
            out.note_member()
        put_literal(out, cython.cast(bytes, step.labels[index]))
        if not write_value(step_at(step.inner, index), source, out):
            return False
        put_mark(out, ord(","))
    put_end(out, ord("}"))
    return True


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_items(step: Step, source: SourceRef, out: JsonWriter) -> cython.bint:
    """Of an array or a map, which both come in blocks."""
    owner: Text = out.at
    item: Step = step.inner[0]
    put_mark(out, ord("{") if step.kind == MAP else ord("["))
    count: uint64_t = block_count(source)
    while count:
        if step.kind == MAP:
            size: int64_t = read_long(source)
            key: Text = take(source, size)
            if not key:
                return False
            out.key(owner, key, size)
        if out.failed or not write_value(item, source, out):
            return False
        put_mark(out, ord(","))
        count = count - 1 if count > 1 else block_count(source)
    put_end(out, ord("}") if step.kind == MAP else ord("]"))
    return True
