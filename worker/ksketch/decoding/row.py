# cython: boundscheck=False, wraparound=False
"""The values of one event's fields, as C data that sketches take without a Python object each."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Calloc, PyMem_Free
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.item import ITEM_FLOAT, ITEM_INTEGER, item_from_object, item_to_object

from ksketch.core.paths import ABSENT, has_index, is_record_path, lookup, segments
from ksketch.core.values import as_number, plain
from ksketch.errors import BadRecordError

if TYPE_CHECKING:  # The compiler has these from row.pxd.
    from cython.cimports.ksketch.decoding.row import MISSING, UNUSABLE, Value


@cython.final
@cython.cclass
class Row:
    """Reused from one event to the next. `slots` says where each path, or tuple of paths, is."""

    if TYPE_CHECKING:
        values: cython.pointer[Value]

    def __init__(
        self,
        paths: Sequence[str],
        combinations: Sequence[tuple[str, ...]],
        record_field: Callable[[str], Any],
        max_depth: int,
    ) -> None:
        self.slots: dict[Any, int] = {name: slot for slot, name in enumerate(dict.fromkeys([*paths, *combinations]))}
        self.size: int = len(self.slots)
        self.max_depth: int = max_depth
        self.owners: list[object] = [None] * self.size
        fields = [path for path in paths if not is_record_path(path)]
        keys = {path: segments(path)[0] for path in fields if "." not in path and not has_index(path)}
        self.plain_keys = [(self.slots[path], key) for path, key in keys.items()]
        self.lookups = [(self.slots[path], lookup(path)) for path in fields if path not in keys]
        self.record_fields = [(self.slots[path], record_field(path)) for path in paths if is_record_path(path)]
        self.combinations = [(self.slots[each], [self.slots[path] for path in each]) for each in combinations]
        self.values = cython.cast(cython.pointer[Value], PyMem_Calloc(self.size + 1, cython.sizeof(Value)))
        if not self.values:
            raise MemoryError
        for slot in range(self.size):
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
        """Adds what is not a plain field of the event."""
        for slot, read in self.record_fields:
            value = read(record)
            self.put(slot, None if nests_deeper(value, self.max_depth) else value)
        for slot, members in self.combinations:
            together = [self.get(member) for member in members]
            self.put(slot, None if together.count(None) == len(together) else together)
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
            value = plain(value)
        if value is None:
            target.item.kind = UNUSABLE
        else:
            self.owners[slot] = (value, item_from_object(value, cython.address(target.item), target.scratch))
        return 0

    @cython.cfunc
    def get(self, slot: cython.Py_ssize_t) -> object:
        """None for a value that is missing or unusable."""
        if self.values[slot].item.kind < 0:
            return None
        return item_to_object(cython.address(self.values[slot].item))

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
            spelt = as_number(self.get(slot))
            if spelt is None:
                return 0
            result[0] = spelt
        return 1


@cython.cfunc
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
