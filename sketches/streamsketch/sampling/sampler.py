# cython: boundscheck=False, wraparound=False, cdivision=True
"""What samplers share: holding items, knowing their memory, and storing them.

Stored items follow one another. Each is a varint, then its bytes. The varint is twice their length, plus 1 if they are
msgpack from `packing.pack_exact`. Otherwise the item is those bytes.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter, new_writer
from cython.cimports.streamsketch.core.native import (
    MAX_VARINT,
    Bytes,
    Reader,
    blob_start,
    put_varint,
    random_bits,
    take_bytes,
    take_varint,
)

from streamsketch.core import packing, parameters
from streamsketch.errors import IncompatibleSketchError

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch


@cython.cclass
class Sampler(Sketch):
    """A random sample of `size` items. They may be any objects, but only plain data can be stored as bytes."""

    if TYPE_CHECKING:
        size: int
        kept: list[Any]
        kept_bytes: int

    def __cinit__(self) -> None:
        self.kept = []

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def start_sample(self, size: object, seed: object) -> cython.int:
        self.start(seed)
        self.size = parameters.checked_size(size)
        return 0

    @cython.cfunc
    def blank(self) -> Sketch:
        sampler: Sampler = cython.cast(Sampler, self.allocate())
        sampler.size = self.size
        return sampler

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 56 + self.kept_bytes

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_object(self, value: Any) -> cython.int:
        return self.add_weighted(value, 1.0)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_weighted(self, item: object, weight: cython.double) -> cython.int:
        return self.keep(item) if self.offer(weight, random_bits(cython.address(self.random))) else 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def require_same_size(self, other: Sampler) -> cython.int:
        if other.size != self.size:
            raise IncompatibleSketchError(f"cannot merge: the size is {self.size} here and {other.size} there")
        return 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def whole_size(self) -> cython.Py_ssize_t:
        """Of a sample without replacement."""
        return min(cython.cast(uint64_t, self.size), self.count)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def put(self, slot: cython.Py_ssize_t, item: object) -> cython.int:
        """Replaces the item in a slot, or appends for the slot after the last."""
        self.kept_bytes += _memory_of(item)
        if slot >= len(self.kept):
            self.kept.append(item)
        else:
            self.kept_bytes -= _memory_of(self.kept[slot])
            self.kept[slot] = item
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def replace_all(self, items: list[Any]) -> cython.int:
        self.kept, self.kept_bytes = items, 0
        for item in items:
            self.kept_bytes += _memory_of(item)
        return 0

    def items(self) -> list[Any]:
        """The sample, in no particular order."""
        return list(self.kept)

    def replace_items(self, items: Iterable[Any]) -> None:
        """Puts `items` in the places of those that `items()` gives, in that order. There must be as many.

        So large items can be stored apart from the sketch, and put back before a merge.
        """
        replacements = list(items)
        if len(replacements) != len(self.kept):
            raise ValueError(f"the sample has {len(self.kept)} items, so {len(replacements)} cannot replace them")
        self.replace_all(replacements)

    def outline(self) -> bytes:
        """What `to_bytes(compact=True)` would give if every item were empty bytes. `replace_items` puts them back."""
        fields: FieldWriter = new_writer(True)
        fields.without_items = True
        return self.sealed(fields)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_items(self, fields: FieldWriter, items: list[Any]) -> cython.int:
        out: Bytes = fields.begin_binary(0)
        for item in items:
            packed: cython.bint = not fields.without_items and type(item) is not bytes
            part: bytes = b""
            if not fields.without_items:
                part = packing.pack_exact(item) if packed else item
            out = put_varint(fields.extend_binary(out, MAX_VARINT + len(part)), 2 * len(part) + packed)
            memcpy(out, blob_start(part), len(part))
            out += len(part)
        return fields.end_binary(out)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_items(self, fields: FieldReader) -> cython.int:
        """Into a sketch that keeps none yet."""
        reader: Reader = fields.binary()
        while reader.at < reader.end:
            header: uint64_t = take_varint(cython.address(reader))
            part: bytes = take_bytes(cython.address(reader), header >> 1)[: header >> 1]
            self.put(len(self.kept), packing.unpack_exact(part) if header & 1 else part)
        return 0


@cython.cfunc
@cython.exceptval(-1, check=False)
def _memory_of(item: object) -> cython.Py_ssize_t:
    """With its place in the list. What a container refers to is not counted."""
    if type(item) is bytes:
        return 41 + len(cython.cast(bytes, item))
    return 8 + sys.getsizeof(item)
