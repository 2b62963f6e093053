# cython: boundscheck=False, wraparound=False
"""Follows a plan of protobuf_plan.py through Protobuf's wire format."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.ksketch.decoding.picking.picker import (
    Step,
    first_visit,
    follow,
    put_bytes,
    put_double,
    put_signed,
    put_text,
    put_unsigned,
    step_at,
)
from cython.cimports.ksketch.decoding.picking.source import Source, SourceRef, big_endian, take, varint
from cython.cimports.ksketch.decoding.row import MISSING, Row, put_boolean
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8
from cython.cimports.libc.stdint import int32_t, int64_t, uint32_t, uint64_t
from cython.cimports.streamsketch.core.native import load_double, load_float, unzigzag

from ksketch.decoding.formats import MOST_IN_A_VALUE
from ksketch.decoding.picking.kinds import Kind

if TYPE_CHECKING:  # The compiler has these from protobuf.pxd.
    from cython.cimports.ksketch.decoding.picking.protobuf import (
        FIXED_32,
        FIXED_64,
        SIZED,
        VARINT,
        WireValue,
        narrow,
        read_value,
        short_varint,
        skip_value,
    )

    from ksketch.decoding.picking.picker import Picker

NOTHING = cython.declare(cython.int, Kind.NOTHING)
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
ARRAY = cython.declare(cython.int, Kind.ARRAY)
MAP = cython.declare(cython.int, Kind.MAP)
GIVE_UP = cython.declare(cython.int, Kind.GIVE_UP)
MOST_MESSAGES = cython.declare(cython.Py_ssize_t, MOST_IN_A_VALUE)


@cython.cclass
class ProtobufPicker(Picker):
    def __init__(self, row: Row, plan: Any, length_prefix: Any = "none") -> None:
        super().__init__(row, plan)
        # A message is an object, and may have arrays in it that take no bytes.
        self.depth //= 2
        self.guesses_prefix = length_prefix == "auto"
        self.prefix_width = {"varint": -1, "int32": 4, "grpc": 5}.get(length_prefix, 0)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        if self.guesses_prefix and lengths_may_fit(Source(at, at + size, False)):
            return 0
        self.begin(at, size)
        if self.prefix_width:
            length: int64_t = (
                short_varint(self.source) if self.prefix_width < 0 else big_endian(self.source, self.prefix_width)
            )
            if length != self.source.end - self.source.at:
                return 0
            self.whole.at = self.source.at
        return 1 if self.read_fields(self.plan, self.depth) and self.finish() else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, message: Step, depth: cython.Py_ssize_t) -> cython.bint:
        """Up to the source's end."""
        if depth <= 0 or message.kind == GIVE_UP:
            return False
        self.values_left -= message.number
        source: SourceRef = cython.address(self.bytes_left)
        field: Step
        while source.at < source.end:
            tag: cython.Py_ssize_t = short_varint(source)
            self.values_left -= 1
            field = step_at(message.inner, tag >> 3) if tag >> 3 < len(message.inner) else message.far.get(tag >> 3)
            if field is None:
                is_read: cython.bint = tag >> 3 != 0 and skip_value(source, tag & 7)
            elif field.kind == STRING and tag & 7 == SIZED:
                is_read = self.read_string(field, source)
            else:
                is_read = self.read_field(field, tag & 7, depth)
            if not is_read:
                return False
        index: cython.Py_ssize_t
        for index in range(len(message.defaults)):
            field = step_at(message.defaults, index)
            if field.visit != self.visit and not self.put(field, 0, source.at):
                return False
        return not source.failed

    @cython.final
    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def read_string(self, field: Step, source: SourceRef) -> cython.bint:
        """The commonest field, which needs no call."""
        size: uint64_t = short_varint(source)
        at: Text = take(source, size)
        if not at or (field.guard is not None and not first_visit(field.guard, self.visit)):
            return False
        return is_utf8(at, size) and (field.slot < 0 or put_text(self, field, at, size))

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_field(self, field: Step, wire: cython.int, depth: cython.Py_ssize_t) -> cython.bint:
        if field.kind == STRING:
            return wire == SIZED and self.read_string(field, self.source)
        if field.guard is not None and not first_visit(field.guard, self.visit):
            return False
        if field.kind in (MESSAGE, MAP, ARRAY) and wire == SIZED:
            return self.read_nested(field, depth)
        value: WireValue = read_value(cython.address(self.bytes_left), wire)
        if wire != field.number or field.kind == GIVE_UP:
            return False
        return field.slot < 0 or self.put(field, value.bits, value.at)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_nested(self, field: Step, depth: cython.Py_ssize_t) -> cython.bint:
        outer: Text = narrow(self.source)
        start: Text = self.source.at
        if field.kind == ARRAY:
            while self.source.at < self.source.end:
                skip_value(self.source, field.number)
                self.values_left -= 1
        elif field.kind == MAP:
            if not self.read_entry(field, depth):
                return False
        elif not self.read_fields(step_at(field.inner, 0), depth - 1):
            return False
        self.source.end = outer
        return not self.source.failed and (field.slot < 0 or put_bytes(self, field, start, self.source.at - start))

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_entry(self, field: Step, depth: cython.Py_ssize_t) -> cython.bint:
        """Of a map with text for keys. It must have just a key and a value, in either order."""
        key: Text = cython.NULL
        size: uint64_t = 0
        value: Text = cython.NULL
        wire: cython.int = 0
        self.values_left -= 4
        while self.source.at < self.source.end:
            tag: cython.uchar = take(self.source, 1)[0]
            if tag == 1 << 3 | SIZED and not key:
                size = short_varint(self.source)
                key = take(self.source, size)
            elif tag >> 3 == 2 and not value:
                value, wire = self.source.at, tag & 7
                skip_value(self.source, wire)
            else:
                return False
        if self.source.failed or not key or not is_utf8(key, size):
            return False
        skip: Step = step_at(field.inner, 0)
        target: Step = follow(field, key, size, skip)
        if not value:
            # The library makes a default, which may be a message and so nest.
            return target is skip and depth > 1
        end: Text = self.source.end
        self.source.at = value
        if not self.read_field(target, wire, depth):
            return False
        self.source.at = end
        return True

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put(self, field: Step, bits: uint64_t, at: Text) -> cython.bint:
        """`bits` is a number as the wire has it, or the size of the bytes at `at`. So 0 is each kind's default."""
        kind: cython.int = field.kind
        low: uint32_t = cython.cast(uint32_t, bits)
        if kind == STRING:
            return put_text(self, field, at, bits)
        if kind in (INT64, INT32):
            return put_signed(self, field, cython.cast(int64_t, bits) if kind == INT64 else cython.cast(int32_t, low))
        if kind == DOUBLE:
            return put_double(self, field, load_double(cython.address(bits)))
        if kind == FLOAT:
            return put_double(self, field, load_float(cython.address(low)))
        if kind in (UINT64, UINT32):
            return put_unsigned(self, field, bits if kind == UINT64 else low)
        if kind in (SINT64, SINT32):
            return put_signed(self, field, unzigzag(bits if kind == SINT64 else low))
        if kind == BYTES:
            return put_bytes(self, field, at, bits)
        if kind == BOOLEAN:
            put_boolean(self.row.values + field.slot, bits != 0)
        else:
            self.row.values[field.slot].item.kind = MISSING
        return kind in (BOOLEAN, NOTHING)


def may_have_lengths(payload: bytes) -> bool:
    """False if the value is certainly not messages that each follow their length."""
    at: Text = payload
    return bool(lengths_may_fit(Source(at, at + len(payload), False)))


@cython.cfunc
@cython.exceptval(check=False)
def lengths_may_fit(source: Source) -> cython.bint:
    if source.at == source.end or source.at[0] == 0:
        return source.at != source.end
    count: cython.Py_ssize_t = 0
    while source.at < source.end and count < MOST_MESSAGES:
        size: uint64_t = varint(cython.address(source))
        at: Text = take(cython.address(source), size)
        if source.failed or not may_be_message(Source(at, at + size, False)):
            return False
        count += 1
    return True


@cython.cfunc
@cython.exceptval(check=False)
def may_be_message(message: Source) -> cython.bint:
    source: cython.pointer[Source] = cython.address(message)
    while source.at < source.end:
        tag: uint64_t = varint(source)
        wire: cython.int = tag & 7
        if tag >> 3 == 0 or wire > FIXED_32:
            return False
        if wire == SIZED:
            take(source, varint(source))
        elif wire in (VARINT, FIXED_64, FIXED_32):
            skip_value(source, wire)
        else:
            # Only the library follows groups.
            return True
    return not source.failed
