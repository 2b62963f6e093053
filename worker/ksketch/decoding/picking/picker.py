# cython: boundscheck=False, wraparound=False
"""What all pickers share: their interface, the steps of a plan, and putting values in the row."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.ksketch.decoding.picking.conversions import Conversion
from cython.cimports.ksketch.decoding.picking.source import SourceRef
from cython.cimports.ksketch.decoding.row import MISSING, Row, Value, put_integer
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.streamsketch.core.item import ITEM_BYTES, ITEM_TEXT, Item, item_from_double
from cython.cimports.streamsketch.core.native import bit, same_bytes

from ksketch.decoding.value_limit import MOST_VALUES
from ksketch.decoding.wanted import key_bytes

if TYPE_CHECKING:  # The compiler has this from picker.pxd.
    from cython.cimports.ksketch.decoding.picking.picker import first_visit

VALUES_AT_MOST = cython.declare(cython.Py_ssize_t, MOST_VALUES)
# Well within what the libraries follow, so that they never refuse for its depth what a picker takes.
_DEEPEST = 64


@cython.final
@cython.cclass
class Step:
    """How to read one value. Each planner says what `number` and the lists hold for its kinds."""

    def __init__(self, kind: int, slot: int = -1, number: int = 0, conversion: Conversion = None) -> None:
        self.kind, self.slot, self.number, self.conversion = kind, slot, number, conversion
        self.inner: list[Any] = []
        self.far: dict[int, Step] = {}
        self.indices: list[tuple[int, Step]] = []
        self.defaults: list[Step] = []
        self.guard: Step | None = None
        self.keys: list[bytes] = []
        self.targets: list[Step] = []
        self.key_sizes: int = 0

    def add_key(self, key: str, target: Step) -> None:
        self.keys.append(spelt := key_bytes(key))
        self.targets.append(target)
        self.key_sizes |= bit(len(spelt) & 63)

    @cython.cfunc
    def follow(self, key: Text, size: cython.Py_ssize_t, otherwise: Step) -> Step:
        index: cython.Py_ssize_t
        for index in range(len(self.keys) if self.key_sizes & bit(size & 63) else 0):
            known: bytes = self.keys[index]
            if len(known) == size and same_bytes(known, key, size):
                target: Step = self.targets[index]
                return target
        return otherwise


@cython.cclass
class Picker:
    """This one gives up on every record. In all of them, a method that gives False has given up."""

    if TYPE_CHECKING:
        bytes_left: Any
        array_length: int

    def __init__(self, row: Row, plan: Any = None) -> None:
        self.row, self.plan, self.depth = row, plan, min(row.max_depth, _DEEPEST)
        self.source: SourceRef = cython.address(self.bytes_left)
        self.visit: int = 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        """The number of events, or 0 to give up. It reads only these bytes, and the row may then point into them."""
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def load(self, event: cython.Py_ssize_t) -> cython.int:
        """Fills the row with an event. Where a value holds just one, `pick` has done so."""
        return 0

    @cython.cfunc
    def alone(self, payload: bytes, event: cython.Py_ssize_t) -> bytes:
        """A value with that event and no other."""
        return payload

    @cython.cfunc
    @cython.exceptval(check=False)
    def begin(self, at: Text, size: cython.Py_ssize_t) -> cython.void:
        slot: cython.Py_ssize_t
        for slot in range(self.row.size):
            self.row.values[slot].item.kind = MISSING
        self.source.at, self.source.end, self.source.failed = at, at + size, False
        self.values_left = VALUES_AT_MOST
        self.visit += 1

    @cython.cfunc
    @cython.exceptval(check=False)
    def finish(self) -> cython.bint:
        return self.source.at == self.source.end and not self.source.failed and self.values_left >= 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_array(self, step: Step, depth: cython.Py_ssize_t) -> cython.bint:
        """Checks and counts the items first, and then goes through them again for each that is wanted."""
        start: Text = self.source.at
        if not self.read_items(step, -1, step, depth):
            return False
        length: cython.Py_ssize_t = self.array_length
        position: cython.Py_ssize_t
        target: Step
        for position, target in step.indices:
            position += length if position < 0 else 0
            if 0 <= position < length:
                self.source.at = start
                if not (first_visit(target, self.visit) and self.read_items(step, position, target, depth)):
                    return False
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_items(
        self, step: Step, position: cython.Py_ssize_t, target: Step, depth: cython.Py_ssize_t
    ) -> cython.bint:
        """Reads the item at `position` with `target`, and skips the others. Sets `array_length`."""
        return False

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put_signed(self, step: Step, number: int64_t) -> cython.bint:
        put_integer(self.row.values + step.slot, number)
        return step.conversion is None or step.conversion.apply(self.row, step.slot)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put_unsigned(self, step: Step, number: uint64_t) -> cython.bint:
        if not number >> 63:
            return self.put_signed(step, number)
        self.row.put(step.slot, number)
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put_double(self, step: Step, number: cython.double) -> cython.bint:
        value: cython.pointer[Value] = self.row.values + step.slot
        if not item_from_double(number, cython.address(value.item), value.scratch):
            self.row.put(step.slot, number)
        return True

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put_text(self, step: Step, at: Text, size: cython.Py_ssize_t) -> cython.bint:
        """Of valid UTF-8."""
        self.row.values[step.slot].item = Item(at, size, ITEM_TEXT)
        return step.conversion is None or step.conversion.apply(self.row, step.slot)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put_bytes(self, step: Step, at: Text, size: cython.Py_ssize_t) -> cython.bint:
        if step.conversion is not None:
            self.row.values[step.slot].item = Item(at, size, ITEM_BYTES)
            return step.conversion.apply(self.row, step.slot)
        if is_utf8(at, size):
            return self.put_text(step, at, size)
        self.row.put(step.slot, at[:size])
        return True
