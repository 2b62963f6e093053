# cython: boundscheck=False, wraparound=False
"""Follows a plan of avro_plan.py through Avro's binary encoding."""

from typing import TYPE_CHECKING

import cython
from cython.cimports.ksketch.decoding.picking.avro_wire import block_count, read_long
from cython.cimports.ksketch.decoding.picking.picker import (
    Step,
    first_visit,
    follow,
    put_bytes,
    put_double,
    put_signed,
    put_text,
    step_at,
)
from cython.cimports.ksketch.decoding.picking.source import SourceRef, take
from cython.cimports.ksketch.decoding.row import AN_OBJECT, put_boolean
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8
from cython.cimports.libc.stdint import int32_t, int64_t, uint64_t
from cython.cimports.streamsketch.core.native import load_double, load_float

from ksketch.decoding.picking.kinds import Kind

if TYPE_CHECKING:
    from ksketch.decoding.picking.picker import Picker
else:
    from cython.cimports.ksketch.decoding.picking.picker import Picker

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
class AvroPicker(Picker):
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        self.begin(at, size)
        return 1 if self.read(self.plan, self.depth) and self.finish() else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read(self, step: Step, depth: cython.Py_ssize_t) -> cython.bint:
        self.values_left -= 1
        if self.values_left < 0 or self.source.failed:
            return False
        if step.kind == UNION:
            branch: uint64_t = read_long(self.source)
            return branch < cython.cast(uint64_t, len(step.inner)) and self.read(step_at(step.inner, branch), depth)
        if step.kind == RECORD:
            return depth > 0 and self.read_fields(step, depth - 1)
        if step.kind in (ARRAY, MAP):
            return depth > 0 and self.read_array(step, depth - 1)
        return self.read_scalar(step)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, step: Step, depth: cython.Py_ssize_t) -> cython.bint:
        """The usual fields, also where they may be null, are read here with no call."""
        source: SourceRef = cython.address(self.bytes_left)
        if step.slot >= 0:
            self.row.values[step.slot].item.kind = AN_OBJECT
        self.values_left -= len(step.inner)
        index: cython.Py_ssize_t
        for index in range(len(step.inner)):
            field: Step = step_at(step.inner, index)
            if field.kind == UNION:
                number: int64_t = read_long(source)
                if not 0 <= number < len(field.inner):
                    return False
                field = step_at(field.inner, number)
            if field.kind == STRING:
                is_read: cython.bint = self.read_string(field, source)
            elif field.kind in (INT64, INT32):
                is_read = self.read_integer(field, source)
            else:
                is_read = self.read_scalar(field) if field.kind < RECORD else self.read(field, depth)
            if not is_read:
                return False
        return True

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def read_string(self, step: Step, source: SourceRef) -> cython.bint:
        size: int64_t = read_long(source)
        at: Text = take(source, size)
        return at != cython.NULL and (step.slot < 0 or (is_utf8(at, size) and put_text(self, step, at, size)))

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def read_integer(self, step: Step, source: SourceRef) -> cython.bint:
        number: int64_t = read_long(source)
        if step.kind == INT32 and number != cython.cast(int32_t, number):
            return False
        return step.slot < 0 or put_signed(self, step, number)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_scalar(self, step: Step) -> cython.bint:
        kind: cython.int = step.kind
        unwanted: cython.bint = step.slot < 0
        number: int64_t
        at: Text
        if kind == NOTHING:
            return True
        if kind in (DOUBLE, FLOAT):
            at = take(self.source, 8 if kind == DOUBLE else 4)
            return at != cython.NULL and (
                unwanted or put_double(self, step, load_double(at) if kind == DOUBLE else load_float(at))
            )
        if kind == BOOLEAN:
            at = take(self.source, 1)
            if at and not unwanted:
                put_boolean(self.row.values + step.slot, at[0] == 1)
            return at != cython.NULL and at[0] <= 1
        if kind == ENUM:
            number = read_long(self.source)
            return 0 <= number < step.number and (unwanted or put_signed(self, step, number))
        if kind in (BYTES, FIXED):
            number = read_long(self.source) if kind == BYTES else step.number
            at = take(self.source, number)
            return at != cython.NULL and (unwanted or put_bytes(self, step, at, number))
        if kind == STRING:
            return self.read_string(step, self.source)
        return kind in (INT64, INT32) and self.read_integer(step, self.source)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_items(
        self, step: Step, position: cython.Py_ssize_t, target: Step, depth: cython.Py_ssize_t
    ) -> cython.bint:
        """Of an array or a map, which both come in blocks."""
        skip: Step = step.inner[0]
        length: cython.Py_ssize_t = 0
        count: uint64_t = block_count(self.source)
        while count:
            item: Step = target if length == position else skip
            if step.kind == MAP:
                size: int64_t = read_long(self.source)
                key: Text = take(self.source, size)
                if not key or not is_utf8(key, size):
                    return False
                item = follow(step, key, size, skip)
                if item is not skip and not first_visit(item, self.visit):
                    return False
            if not self.read(item, depth):
                return False
            length, count = length + 1, count - 1 if count > 1 else block_count(self.source)
        self.array_length = length
        return True
