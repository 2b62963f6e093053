# cython: boundscheck=False, wraparound=False, cdivision=True
"""What all sketches share: counting, randomness, bulk updates, merging and bytes."""

from __future__ import annotations

import copyreg
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import cython
from cython.cimports.cpython.buffer import (
    PyBUF_RECORDS_RO,
    PyBuffer_Release,
    PyObject_CheckBuffer,
    PyObject_GetBuffer,
)
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.streamsketch.core.envelope import class_in, make_room_for_header, seal, unseal
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter, new_reader, new_writer
from cython.cimports.streamsketch.core.item import ITEM_INTEGER, Item, ItemRef, item_from_double, item_from_object
from cython.cimports.streamsketch.core.native import (
    MAX_COUNT,
    MAX_WEIGHT,
    MIN_WEIGHT,
    Bytes,
    ConstBytes,
    basic_size,
    load64,
    load_double,
    load_float,
    load_int32,
    random_bits,
    require,
    scramble,
)

from streamsketch.core import envelope, parameters
from streamsketch.errors import CorruptSketchError, IncompatibleSketchError

if TYPE_CHECKING:
    from cython.cimports.cpython.buffer import Py_buffer

_entropy = cython.declare(uint64_t, int.from_bytes(os.urandom(8)))
_fork_salt = cython.declare(uint64_t, 0)


def _part_from_parent_process() -> None:
    global _entropy, _fork_salt
    _entropy = int.from_bytes(os.urandom(8))
    _fork_salt = random_bits(cython.address(_entropy))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_part_from_parent_process)


@cython.cclass
class Sketch:
    """A small summary of a stream. `count` is how many values it has been given.

    A subclass implements one of `add_number`, `add_item` and `offer` with `keep`; then `blank`, `absorb`,
    `held_bytes`, `write_fields` and `read_fields`.
    """

    merges_in_any_order = False  # whether any order of merges gives the very same sketch

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def start(self, seed: Any) -> cython.int:
        require(self.count == 0, "a sketch in use cannot be initialised again")
        self.count: int = 0
        self.seeded: bool = seed is not None
        self.random: int = (
            scramble(parameters.seed_bits(seed)) if self.seeded else random_bits(cython.address(_entropy))
        )
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_number(self, value: cython.double) -> cython.int:
        raise TypeError("this sketch does not summarise numbers")

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_weighted_number(self, value: cython.double, weight: cython.double) -> cython.int:
        if weight != 1:
            raise ValueError(f"{type(self).__name__} cannot take weights: use Paired, Histogram, KLL or DDSketch")
        return self.add_number(value)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_item(self, item: ItemRef, weight: cython.double) -> cython.int:
        raise TypeError("this sketch does not count items")

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def offer(self, weight: cython.double, identity: uint64_t) -> cython.int:
        raise TypeError("this sketch does not sample")

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def keep(self, item: object) -> cython.int:
        raise TypeError("this sketch does not sample")

    @cython.cfunc
    def allocate(self) -> Sketch:
        """An object of this class, with every field zero."""
        cls: type[Sketch] = type(self)
        return cls.__new__(cls)

    @cython.cfunc
    def blank(self) -> Sketch:
        """An empty sketch with these parameters, its randomness not yet started."""
        raise NotImplementedError

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, other: Sketch) -> cython.int:
        """Merges another sketch of this class, or refuses before any change. The caller adds the counts."""
        raise NotImplementedError

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_object(self, value: Any) -> cython.int:
        raise NotImplementedError

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_double(self, value: cython.double) -> cython.int:
        return self.add_object(value)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_integer(self, value: int64_t) -> cython.int:
        return self.add_object(value)

    @cython.ccall
    def spawn(self) -> Sketch:
        """An empty sketch with the same parameters and independent randomness, which repeats if this is seeded."""
        child: Sketch = self.blank()
        child.seeded = self.seeded
        if self.seeded:
            child.random = scramble(random_bits(cython.address(self.random)) + _fork_salt)
        else:
            child.random = random_bits(cython.address(_entropy))
        return child

    @cython.ccall
    def nbytes(self) -> cython.Py_ssize_t:
        """The memory held now."""
        return basic_size(self) + self.held_bytes()

    def update_many(self, values: Iterable[Any]) -> None:
        """Adds each of `values`, fastest from an array. One that is refused raises, and those before it stay added."""
        if not (PyObject_CheckBuffer(values) and self.add_array(values)):
            for value in values:
                self.add_object(value)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_array(self, values: object) -> cython.int:
        """Adds a flat array of numbers with no Python object for each. Returns 0 if it is something else."""
        view = cython.declare(Py_buffer)
        try:
            PyObject_GetBuffer(values, cython.address(view), PyBUF_RECORDS_RO)
        except (BufferError, ValueError):
            return 0
        try:
            if view.ndim != 1 or not view.format or not view.strides:
                return 0
            layout: bytes = view.format
            floating: cython.bint = layout in (b"d", b"f")
            if not (floating or layout in (b"q", b"l", b"i")):
                return 0
            at: ConstBytes = cython.cast(ConstBytes, view.buf)
            _: cython.Py_ssize_t
            for _ in range(view.shape[0]):
                if floating:
                    self.add_double(load_double(at) if view.itemsize == 8 else load_float(at))
                else:
                    self.add_integer(cython.cast(int64_t, load64(at)) if view.itemsize == 8 else load_int32(at))
                at += view.strides[0]
            return 1
        finally:
            PyBuffer_Release(cython.address(view))

    def merge(self, other: Sketch) -> None:
        """Makes this the sketch of both streams. `other` is unchanged."""
        if other is None or (
            type(other) is not type(self) and envelope.tag_of(type(other)) != envelope.tag_of(type(self))
        ):
            raise IncompatibleSketchError(f"cannot merge a {type(other).__name__} into a {type(self).__name__}")
        total: uint64_t = self.count + other.count
        if total >= MAX_COUNT:
            raise IncompatibleSketchError("cannot merge: the count would pass 2**62")
        self.absorb(self._twin() if other is self else other)
        self.count = total

    def _twin(self) -> Any:
        """The copy that stands in when a sketch is merged with itself."""
        return self.copy()

    def copy(self) -> Self:
        """A sketch with the same content, and independent randomness from here on."""
        twin: Sketch = self.spawn()
        twin.count = self.count
        self.duplicate(twin)
        return twin  # type: ignore[return-value]

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def duplicate(self, twin: Sketch) -> cython.int:
        """Fills a blank sketch that has this one's count. A subclass may know a quicker way to the same result."""
        fields: FieldWriter = new_writer(False)
        version: cython.int = self.write_fields(fields)
        return twin.read_fields(new_reader(fields, fields.start, fields.used, version))

    def to_bytes(self, *, compact: bool = False) -> bytes:
        """Bytes that `streamsketch.from_bytes` reads, in this version and every later one.

        With `compact`, they are as few as can be. That takes longer, and streamsketch 0.1 may not read them.
        """
        return self.sealed(new_writer(compact))

    @cython.cfunc
    def sealed(self, fields: FieldWriter) -> bytes:
        make_room_for_header(fields)
        fields.integer(self.count)
        sealed: bytes = seal(type(self), self.write_fields(fields), fields)
        return sealed

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        """Writes all but the count, and returns the version.

        Unless `fields.compact`, that is the oldest one that can hold this sketch, so that most readers can open it.
        """
        raise NotImplementedError

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        """Reads what `write_fields` wrote, and checks it. The count is in place."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        if envelope.is_registered(type(self)):
            return from_bytes, (self.to_bytes(),)
        return _subclass_from_bytes, (type(self), self.to_bytes()), self.__getstate__()

    def __getstate__(self) -> Any:
        """The attributes that a subclass has added."""
        attributes = getattr(self, "__dict__", None)
        slots = [name for name in copyreg._slotnames(type(self)) if hasattr(self, name)]  # type: ignore[attr-defined]
        return (attributes, {name: getattr(self, name) for name in slots}) if slots else attributes

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.count} values>"


@cython.cfunc
@cython.inline
@cython.exceptval(-1, check=False)
def _require_finite(value: cython.double) -> cython.int:
    return require(isfinite(value), "a sketch of numbers cannot take NaN or an infinity")


@cython.cclass
class NumberSketch(Sketch):
    """A sketch of finite numbers."""

    takes_weights = True

    def update(self, value: float, weight: float = 1.0) -> None:
        """Adds the number `value`. NaN and the infinities raise ValueError.

        It stands for `weight` values: 1 / 0.3 if 30% of them were sampled, say. A weight is from 1e-100 to 1e100.
        Where `takes_weights` is false, it must be 1.
        """
        if weight == 1:
            self.add_double(value)
            return
        if not MIN_WEIGHT <= weight <= MAX_WEIGHT:
            raise ValueError(f"a weight must be from {MIN_WEIGHT} to {MAX_WEIGHT}, not {weight!r}")
        _require_finite(value)
        self.add_weighted_number(value, weight)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_object(self, value: Any) -> cython.int:
        return self.add_double(value)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_double(self, value: cython.double) -> cython.int:
        _require_finite(value)
        return self.add_number(value)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_integer(self, value: int64_t) -> cython.int:
        return self.add_number(cython.cast(cython.double, value))


@cython.cclass
class ItemSketch(Sketch):
    """A sketch that tells items apart. 1 and 1.0 are one item; "1" and True are two others."""

    def update(self, item: object) -> None:
        """Adds `item`: text, bytes, a number, a boolean, None, or a list, tuple or dict of these."""
        self.add_weighted(item, 1.0)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_weighted(self, value: object, weight: cython.double) -> cython.int:
        item = cython.declare(Item)
        scratch = cython.declare(uint64_t)
        _owner = item_from_object(value, cython.address(item), cython.cast(Bytes, cython.address(scratch)))
        return self.add_item(cython.address(item), weight)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_object(self, value: Any) -> cython.int:
        return self.add_weighted(value, 1.0)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_double(self, value: cython.double) -> cython.int:
        item = cython.declare(Item)
        scratch = cython.declare(uint64_t)
        if item_from_double(value, cython.address(item), cython.cast(Bytes, cython.address(scratch))):
            return self.add_item(cython.address(item), 1.0)
        return self.add_weighted(value, 1.0)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_integer(self, value: int64_t) -> cython.int:
        item: Item = Item(cython.cast(ConstBytes, cython.address(value)), 8, ITEM_INTEGER)
        return self.add_item(cython.address(item), 1.0)


def from_bytes(data: Any, *, seed: Any = None) -> Any:
    """The sketch that `to_bytes` wrote as `data`. Raises CorruptSketchError, and nothing else, for any other bytes.

    Its randomness starts afresh, from `seed` if one is given. A subclass comes back as the sketch that it derives from.
    """
    return _load(data, seed, None)


def _subclass_from_bytes(subclass: type, data: bytes) -> Any:
    """Pickles name this function, so it must stay where it is."""
    return _load(data, None, subclass)


@cython.cfunc
def _load(data: Any, seed: object, subclass: Any) -> Sketch:
    try:
        sealed: bytes = data if type(data) is bytes else bytes(memoryview(data))
        fields: FieldReader = unseal(sealed)
        cls: type[Sketch] = class_in(sealed) if subclass is None else subclass
        sketch: Sketch = cls.__new__(cls)
        sketch.start(seed)
        sketch.count = fields.word()
        require(sketch.count < MAX_COUNT, "the count is too large")
        sketch.read_fields(fields)
        require(fields.rest.at == fields.rest.end, "there are bytes left over")
    except (ValueError, OverflowError) as error:
        raise CorruptSketchError(f"cannot read the sketch: {error}") from error
    return sketch
