# cython: boundscheck=False, wraparound=False
"""Picks from msgpack. It has no schema, so its plan is just the wanted fields."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.ksketch.decoding.picking.picker import Step, first_visit
from cython.cimports.ksketch.decoding.picking.source import SourceRef, big_endian, fail, take
from cython.cimports.ksketch.decoding.row import Row, put_boolean
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8
from cython.cimports.libc.stdint import int64_t, uint32_t, uint64_t
from cython.cimports.streamsketch.core.native import load_double, load_float

from ksketch.decoding.picking.kinds import Kind

if TYPE_CHECKING:
    from ksketch.decoding.picking.picker import Picker
else:
    from cython.cimports.ksketch.decoding.picking.picker import Picker


@cython.final
@cython.cclass
class MessagePackPicker(Picker):
    skip: Step

    def __init__(self, row: Row, wanted: Any) -> None:
        steps = {node: Step(Kind.MAP, node.slot) for node in wanted.reachable()}
        for node, step in steps.items():
            step.indices = [(index, steps[target]) for index, target in node.indices]
            for key, target in node.keys.items():
                step.add_key(key, steps[target])
        super().__init__(row, steps[wanted])
        self.skip = Step(Kind.MAP)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        self.begin(at, size)
        return 1 if size and is_map(at[0]) and self.read(self.plan, self.depth) and self.finish() else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read(self, step: Step, depth: cython.Py_ssize_t) -> cython.bint:
        code: cython.uchar = big_endian(self.source, 1)
        unwanted: cython.bint = step.slot < 0
        bits: uint64_t
        at: Text
        self.values_left -= 1
        if self.values_left < 0 or self.source.failed:
            return False
        if code >> 5 == 0b101 or 0xD9 <= code <= 0xDB:
            bits = text_size(self.source, code)
            at = take(self.source, bits)
            return at != cython.NULL and is_utf8(at, bits) and (unwanted or self.put_text(step, at, bits))
        if code < 0x80 or code >= 0xE0:
            return unwanted or self.put_signed(step, cython.cast(cython.schar, code))
        if 0xCC <= code <= 0xD3:
            size: cython.int = 1 << (code & 3)
            bits = big_endian(self.source, size)
            if code < 0xD0:
                return unwanted or self.put_unsigned(step, bits)
            return unwanted or self.put_signed(step, cython.cast(int64_t, bits << (64 - 8 * size)) >> (64 - 8 * size))
        if code == 0xCB:
            bits = big_endian(self.source, 8)
            return unwanted or self.put_double(step, load_double(cython.address(bits)))
        if code == 0xCA:
            narrow: uint32_t = big_endian(self.source, 4)
            return unwanted or self.put_double(step, load_float(cython.address(narrow)))
        if is_map(code):
            return unwanted and depth > 0 and self.read_map(step, length_of(self.source, code), depth - 1)
        if code >> 4 == 0x9 or code in (0xDC, 0xDD):
            self.source.at -= 1
            return unwanted and depth > 0 and self.read_array(step, depth - 1)
        if 0xC4 <= code <= 0xC6:
            bits = big_endian(self.source, 1 << (code & 3))
            at = take(self.source, bits)
            return at != cython.NULL and (unwanted or self.put_bytes(step, at, bits))
        if code in (0xC2, 0xC3) and not unwanted:
            put_boolean(self.row.values + step.slot, code & 1)
        # What is left besides these and nil is extensions.
        return code in (0xC0, 0xC2, 0xC3)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_map(self, step: Step, length: int64_t, depth: cython.Py_ssize_t) -> cython.bint:
        for _ in range(length):
            size: uint64_t = text_size(self.source, big_endian(self.source, 1))
            key: Text = take(self.source, size)
            if not key or not is_utf8(key, size):
                return False
            target: Step = step.follow(key, size, self.skip)
            if not ((target is self.skip or first_visit(target, self.visit)) and self.read(target, depth)):
                return False
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_items(
        self, step: Step, position: cython.Py_ssize_t, target: Step, depth: cython.Py_ssize_t
    ) -> cython.bint:
        length: int64_t = length_of(self.source, big_endian(self.source, 1))
        index: int64_t
        for index in range(length):
            if not self.read(target if index == position else self.skip, depth):
                return False
        self.array_length = length
        return True


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def is_map(code: cython.uchar) -> cython.bint:
    return code >> 4 == 0x8 or code in (0xDE, 0xDF)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def length_of(source: SourceRef, code: cython.uchar) -> int64_t:
    """Of a map or an array."""
    return code & 15 if code < 0xA0 else big_endian(source, 2 << (code & 1))


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def text_size(source: SourceRef, code: cython.uchar) -> uint64_t:
    """It fails if the code is not that of a string."""
    if code >> 5 == 0b101:
        return code & 31
    if 0xD9 <= code <= 0xDB:
        return big_endian(source, 1 << (code - 0xD9))
    fail(source)
    return 0
