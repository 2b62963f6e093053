# cython: boundscheck=False, wraparound=False
"""Picks from msgpack. It has no schema, so its plan is just the wanted fields."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.ksketch.decoding.picking.message_pack_wire import (
    ARRAY,
    BINARY,
    MAP,
    NIL,
    REAL,
    SIGNED,
    TEXT,
    TRUTH,
    UNSIGNED,
    Token,
    read_token,
)
from cython.cimports.ksketch.decoding.picking.picker import (
    Step,
    first_visit,
    follow,
    put_bytes,
    put_double,
    put_signed,
    put_text,
    put_unsigned,
)
from cython.cimports.ksketch.decoding.picking.source import SourceRef
from cython.cimports.ksketch.decoding.row import Row, put_boolean
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8
from cython.cimports.libc.stdint import int64_t
from cython.cimports.streamsketch.core.native import load_double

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
        token: Token = read_token(self.source)
        return 1 if token.kind == MAP and self.read_map(self.plan, token.bits, self.depth - 1) and self.finish() else 0

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def read(self, step: Step, source: SourceRef, depth: cython.Py_ssize_t) -> cython.bint:
        start: Text = source.at
        token: Token = read_token(source)
        if token.kind == TEXT:
            return is_utf8(token.at, token.bits) and (step.slot < 0 or put_text(self, step, token.at, token.bits))
        if token.kind == MAP:
            return step.slot < 0 and self.read_map(step, token.bits, depth - 1)
        if token.kind == ARRAY:
            source.at = start
            return step.slot < 0 and depth > 0 and self.read_array(step, depth - 1)
        return token.kind <= NIL and (step.slot < 0 or self.put(step, token))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put(self, step: Step, token: Token) -> cython.bint:
        if token.kind == UNSIGNED:
            return put_unsigned(self, step, token.bits)
        if token.kind == REAL:
            return put_double(self, step, load_double(cython.address(token.bits)))
        if token.kind == SIGNED:
            return put_signed(self, step, token.bits)
        if token.kind == TRUTH:
            put_boolean(self.row.values + step.slot, token.bits)
        return token.kind != BINARY or put_bytes(self, step, token.at, token.bits)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_map(self, step: Step, length: int64_t, depth: cython.Py_ssize_t) -> cython.bint:
        source: SourceRef = cython.address(self.bytes_left)
        skip: Step = self.skip
        self.values_left -= length
        if depth < 0 or self.values_left < 0:
            return False
        for _ in range(length):
            key: Token = read_token(source)
            if key.kind != TEXT or not is_utf8(key.at, key.bits):
                return False
            target: Step = follow(step, key.at, key.bits, skip)
            if not ((target is skip or first_visit(target, self.visit)) and self.read(target, source, depth)):
                return False
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_items(
        self, step: Step, position: cython.Py_ssize_t, target: Step, depth: cython.Py_ssize_t
    ) -> cython.bint:
        length: int64_t = read_token(self.source).bits
        self.values_left -= length
        if self.values_left < 0 or self.source.failed:
            return False
        index: int64_t
        for index in range(length):
            if not self.read(target if index == position else self.skip, self.source, depth):
                return False
        self.array_length = length
        return True
