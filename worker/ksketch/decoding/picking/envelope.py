# cython: boundscheck=False, wraparound=False
"""Follows a plan of envelope_plan.py: another picker reads the whole document, and this takes the event out of it."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.ksketch.decoding.picking.picker import Step, step_at
from cython.cimports.ksketch.decoding.picking.source import SourceRef
from cython.cimports.ksketch.decoding.row import AN_ARRAY, AN_OBJECT, MISSING, Row, Value
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.string import memcmp
from cython.cimports.streamsketch.core.item import ITEM_FLOAT, ITEM_INTEGER, ITEM_TEXT, Item
from cython.cimports.streamsketch.core.native import load64

from ksketch.decoding.picking.kinds import Kind

if TYPE_CHECKING:
    from ksketch.decoding.picking.picker import Picker
else:
    from cython.cimports.ksketch.decoding.picking.picker import Picker

RECORD = cython.declare(cython.int, Kind.RECORD)
ARRAY = cython.declare(cython.int, Kind.ARRAY)


@cython.final
@cython.cclass
class EnvelopePicker(Picker):
    inner: Picker
    shapes: list[Any]
    copies: list[Any]
    copies_of_a_delete: list[Any]
    time_slots: list[int]
    op_slot: cython.Py_ssize_t
    after_slot: cython.Py_ssize_t

    def __init__(self, row: Row, inner: Any, plan: Any) -> None:
        self.row, self.inner, self.shapes = row, inner, plan.shapes
        self.copies, self.copies_of_a_delete, self.time_slots = plan.copies, plan.copies_of_a_delete, plan.time_slots
        self.op_slot, self.after_slot = plan.op_slot, plan.after_slot

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        found: cython.pointer[Value] = self.inner.row.values
        if not self.inner.pick(at, size) or (self.op_slot >= 0 and found[self.op_slot].item.kind < 0):
            return 0
        step: Step
        index: cython.Py_ssize_t
        for index in range(len(self.shapes)):
            step = step_at(self.shapes, index)
            fitting: cython.int = AN_OBJECT if step.kind == RECORD else AN_ARRAY if step.kind == ARRAY else MISSING
            if found[step.slot].item.kind not in (MISSING, fitting):
                return 0
        is_delete: cython.bint = self.after_slot >= 0 and found[self.after_slot].item.kind == MISSING
        copies: list[Any] = self.copies_of_a_delete if is_delete else self.copies
        for index in range(len(copies)):
            step = step_at(copies, index)
            self.row.values[step.slot].item = found[step.number].item
            if step.conversion is not None:
                step.conversion.apply(self.row, step.slot)
        slot: cython.Py_ssize_t
        if is_delete:
            for slot in self.time_slots:
                if may_be_zero(self.row.values[slot].item):
                    return 0
        return 1

    @cython.cfunc
    @cython.exceptval(check=False)
    def bytes_of(self, event: cython.Py_ssize_t) -> SourceRef:
        return self.inner.bytes_of(event)


@cython.cfunc
@cython.exceptval(check=False)
def may_be_zero(time: Item) -> cython.bint:
    """A deleted row with no time of its own gets that of the change, from the library."""
    if time.kind == ITEM_TEXT:
        return time.size < 4 or memcmp(time.data, b"1970", 4) == 0
    return load64(time.data) == 0 if time.kind == ITEM_INTEGER else time.kind != ITEM_FLOAT
