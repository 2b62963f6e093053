# cython: boundscheck=False, wraparound=False
"""What all pickers share: their interface, and the steps of a plan. picker.pxd puts values in the row."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.ksketch.decoding.picking.conversions import Conversion
from cython.cimports.ksketch.decoding.picking.source import Source, SourceRef
from cython.cimports.ksketch.decoding.row import MISSING, Row
from cython.cimports.ksketch.decoding.utf8 import Text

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

    if TYPE_CHECKING:
        first_keys: list[int]

    def __init__(self, kind: int, slot: int = -1, number: int = 0, conversion: Conversion = None) -> None:
        self.kind, self.slot, self.number, self.conversion = kind, slot, number, conversion
        self.inner: list[Any] = []
        self.far: dict[int, Step] = {}
        self.indices: list[tuple[int, Step]] = []
        self.defaults: list[Step] = []
        self.labels: list[bytes] = []
        self.guard: Step | None = None
        self.keys: list[bytes] = []
        self.targets: list[Step] = []

    def add_key(self, key: str, target: Step) -> None:
        self.keys.append(spelt := key_bytes(key))
        self.targets.append(target)
        if not self.first_keys[len(spelt) & 63]:
            self.first_keys[len(spelt) & 63] = min(len(self.keys), 255)


@cython.cclass
class Picker:
    """This one gives up on every record. In all of them, a method that gives False has given up."""

    if TYPE_CHECKING:
        bytes_left: Any
        whole: Any
        records: Any
        index: int
        transcoder: Any
        array_length: int

    def __init__(self, row: Row, plan: Any = None) -> None:
        self.row, self.plan, self.depth = row, plan, min(row.max_depth, _DEEPEST)
        self.source: SourceRef = cython.address(self.bytes_left)
        self.visit: int = 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t) -> cython.Py_ssize_t:
        """The number of events, or 0 to give up. A zero follows the value's bytes. The row may point into them."""
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def load(self, event: cython.Py_ssize_t) -> cython.int:
        """Fills the row with an event. Where a value holds just one, `pick` has done so."""
        return 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def bytes_of(self, event: cython.Py_ssize_t) -> SourceRef:
        """What its `transcoder` reads to write that event."""
        return cython.address(self.whole)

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
        self.whole = Source(at, at + size, False)
        self.bytes_left = Source(at, at + size, False)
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
