# cython: boundscheck=False, wraparound=False, cdivision=True
"""The values of one event's fields, as C data that sketches take without a Python object each."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Calloc, PyMem_Free
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.item import (
    ITEM_FLOAT,
    ITEM_INTEGER,
    ITEM_PACKED,
    ITEM_TEXT,
    item_from_double,
    item_from_object,
    item_to_object,
)
from cython.cimports.streamsketch.core.native import load64, load_double

from ksketch.core.paths import ABSENT, Elements, is_record_path, lookup, segments
from ksketch.core.values import as_number, plain
from ksketch.errors import BadRecordError

if TYPE_CHECKING:  # The compiler has these from row.pxd.
    from cython.cimports.ksketch.decoding.row import ELEMENTS, MISSING, UNUSABLE, Value, put_integer


@cython.final
@cython.cclass
class Row:
    """Reused from one event to the next. `slots` says where each path is. The slots past `size` are a program's."""

    if TYPE_CHECKING:
        values: cython.pointer[Value]

    def __init__(self, paths: Sequence[str], slots: int, record_field: Callable[[str], Any], max_depth: int) -> None:
        self.slots: dict[str, int] = {path: slot for slot, path in enumerate(paths)}
        self.size: int = len(paths)
        self.max_depth: int = max_depth
        self.owners: list[Any] = [None] * slots
        fields = [path for path in paths if not is_record_path(path)]
        keys = {path: segments(path)[0] for path in fields if "." not in path and "[" not in path}
        self.plain_keys = [(self.slots[path], key) for path, key in keys.items()]
        self.lookups = [(self.slots[path], lookup(path)) for path in fields if path not in keys]
        self.record_fields = [(self.slots[path], record_field(path)) for path in paths if is_record_path(path)]
        self.values = cython.cast(cython.pointer[Value], PyMem_Calloc(slots + 1, cython.sizeof(Value)))
        if not self.values:
            raise MemoryError
        for slot in range(slots):
            self.values[slot].item.kind = MISSING

    def __dealloc__(self) -> None:
        PyMem_Free(self.values)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def load(self, event: Any) -> cython.int:
        """Takes the fields of a decoded event."""
        if nests_deeper(event, self.max_depth):
            raise BadRecordError("nested too deeply: see limits.depth")
        for slot, key in self.plain_keys:
            self.put(slot, event.get(key))
        for slot, find in self.lookups:
            self.put(slot, find(event))
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def complete(self, record: object) -> cython.int:
        """Adds the fields of the Kafka record, such as `$key`. They stay for all of its events."""
        for slot, read in self.record_fields:
            value = read(record)
            self.put(slot, None if nests_deeper(value, self.max_depth) else value)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put(self, slot: cython.Py_ssize_t, value: object) -> cython.int:
        target: cython.pointer[Value] = cython.address(self.values[slot])
        if value is None or value is ABSENT:
            target.item.kind = MISSING
            return 0
        if not (
            type(value) is int or (type(value) is float and isfinite(value)) or (type(value) is str and value.isascii())
        ):
            if type(value) is Elements:
                target.item.kind, self.owners[slot] = ELEMENTS, value
                return 0
            value = plain(value)
        if value is None:
            target.item.kind = UNUSABLE
        else:
            self.owners[slot] = (value, item_from_object(value, cython.address(target.item), target.scratch))
        return 0

    @cython.cfunc
    def elements(self, slot: cython.Py_ssize_t) -> Any:
        return self.owners[slot]

    @cython.cfunc
    def get(self, slot: cython.Py_ssize_t) -> object:
        """None for a value that is missing or unusable."""
        if self.values[slot].item.kind < 0:
            return None
        value = item_to_object(cython.address(self.values[slot].item))
        # An item has its arrays as tuples.
        return plain(value) if self.values[slot].item.kind == ITEM_PACKED else value

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def number(self, slot: cython.Py_ssize_t, result: cython.p_double) -> cython.int:
        """Whether the value is a measurement."""
        whole: int64_t = 0
        if self.values[slot].item.kind == ITEM_FLOAT:
            memcpy(result, self.values[slot].item.data, 8)
        elif self.values[slot].item.kind == ITEM_INTEGER:
            memcpy(cython.address(whole), self.values[slot].item.data, 8)
            result[0] = whole
        else:
            return self.number_in_text(slot, result)
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def number_in_text(self, slot: cython.Py_ssize_t, result: cython.p_double) -> cython.int:
        spelt = cython.declare(Value)
        if spelt_number(self.values + slot, cython.address(spelt)):
            is_float: cython.bint = spelt.item.kind == ITEM_FLOAT
            result[0] = load_double(spelt.scratch) if is_float else cython.cast(int64_t, load64(spelt.scratch))
        elif (number := as_number(self.get(slot))) is not None:
            result[0] = number
        else:
            return 0
        return 1


@cython.cfunc
@cython.exceptval(check=False)
def spelt_number(text: cython.pointer[Value], number: cython.pointer[Value]) -> cython.bint:
    """Reads text such as -12.50. False leaves it to `as_number`."""
    if text.item.kind != ITEM_TEXT or not text.item.size:
        return False
    negative: cython.bint = text.item.data[0] == ord("-")
    size: cython.Py_ssize_t = text.item.size - negative
    digits: uint64_t = 0
    scale: cython.double = 1
    if not size or read_decimal(text.item.data + negative, size, cython.address(digits), cython.address(scale)) != size:
        return False
    signed: int64_t = -cython.cast(int64_t, digits) if negative else cython.cast(int64_t, digits)
    if scale == 1:
        put_integer(number, signed)
        return True
    # A quotient of two exact doubles is rounded correctly.
    return not digits >> 53 and item_from_double(signed / scale, cython.address(number.item), number.scratch)


@cython.cfunc
@cython.exceptval(check=False)
def read_decimal(
    text: cython.p_const_uchar, size: cython.Py_ssize_t, digits: cython.pointer[uint64_t], scale: cython.p_double
) -> cython.Py_ssize_t:
    """How many bytes at the start spell `digits / scale`, with a digit on both sides of any point. 0 if too many do."""
    at: cython.Py_ssize_t = 0
    point: cython.Py_ssize_t = 0
    while at < size and at < 20:
        if ord("0") <= text[at] <= ord("9"):
            digits[0] = digits[0] * 10 + (text[at] - ord("0"))
            scale[0] *= 10 if point else 1
        elif text[at] == ord(".") and at and not point:
            point = at
        else:
            break
        at += 1
    return 0 if at == 20 or digits[0] >> 63 or (point and point == at - 1) else at


@cython.ccall
@cython.exceptval(-1, check=False)
def nests_deeper(value: object, depth: cython.Py_ssize_t) -> cython.bint:
    if not isinstance(value, (dict, list, tuple)):
        return False
    if depth == 0:
        return True
    inners = value.values() if isinstance(value, dict) else value
    for inner in inners:  # noqa: SIM110 (a generator is slow)
        if nests_deeper(inner, depth - 1):
            return True
    return False
