# cython: boundscheck=False, wraparound=False
"""Follows a plan of avro_plan.py through Avro's binary encoding."""

from typing import TYPE_CHECKING

import cython
from cython.cimports.ksketch.decoding.picking.picker import Step, first_visit
from cython.cimports.ksketch.decoding.picking.source import SourceRef, fail, take, varint
from cython.cimports.ksketch.decoding.row import AN_OBJECT, put_boolean
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8
from cython.cimports.libc.stdint import int32_t, int64_t, uint64_t
from cython.cimports.streamsketch.core.native import load_double, load_float, unzigzag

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
        kind: cython.int = step.kind
        unwanted: cython.bint = step.slot < 0
        number: int64_t
        at: Text
        self.values_left -= 1
        if self.values_left < 0 or self.source.failed:
            return False
        if kind == STRING:
            number = read_long(self.source)
            at = take(self.source, number)
            return at != cython.NULL and (unwanted or (is_utf8(at, number) and self.put_text(step, at, number)))
        if kind in (INT64, INT32, ENUM):
            number = read_long(self.source)
            if (kind == INT32 and number != cython.cast(int32_t, number)) or (
                kind == ENUM and not 0 <= number < step.number
            ):
                return False
            return unwanted or self.put_signed(step, number)
        if kind == UNION:
            number = read_long(self.source)
            return 0 <= number < len(step.inner) and self.read(step.inner[number], depth)
        if kind in (DOUBLE, FLOAT):
            at = take(self.source, 8 if kind == DOUBLE else 4)
            return at != cython.NULL and (
                unwanted or self.put_double(step, load_double(at) if kind == DOUBLE else load_float(at))
            )
        if kind in (BYTES, FIXED):
            number = read_long(self.source) if kind == BYTES else step.number
            at = take(self.source, number)
            return at != cython.NULL and (unwanted or self.put_bytes(step, at, number))
        if kind == BOOLEAN:
            at = take(self.source, 1)
            if at and not unwanted:
                put_boolean(self.row.values + step.slot, at[0] == 1)
            return at != cython.NULL and at[0] <= 1
        if kind == RECORD:
            return depth > 0 and self.read_fields(step, depth - 1)
        if kind in (ARRAY, MAP):
            return depth > 0 and self.read_array(step, depth - 1)
        return kind == NOTHING

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, step: Step, depth: cython.Py_ssize_t) -> cython.bint:
        if step.slot >= 0:
            self.row.values[step.slot].item.kind = AN_OBJECT
        field: Step
        for field in step.inner:  # noqa: SIM110 (a generator is slow)
            if not self.read(field, depth):
                return False
        return True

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
                item = step.follow(key, size, skip)
                if item is not skip and not first_visit(item, self.visit):
                    return False
            if not self.read(item, depth):
                return False
            length, count = length + 1, count - 1 if count > 1 else block_count(self.source)
        self.array_length = length
        return True


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def read_long(source: SourceRef) -> int64_t:
    start: Text = source.at
    number: int64_t = unzigzag(varint(source))
    if source.at - start == 10 and start[9] > 1:
        fail(source)
    return number


@cython.cfunc
@cython.exceptval(check=False)
def block_count(source: SourceRef) -> uint64_t:
    count: int64_t = read_long(source)
    if count >= 0:
        return count
    # A negative count is followed by the block's size.
    read_long(source)
    return 0 - cython.cast(uint64_t, count)
