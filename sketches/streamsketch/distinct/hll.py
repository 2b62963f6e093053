# cython: boundscheck=False, wraparound=False, cdivision=True
"""Distinct counts by HyperLogLog.

While small, the sketch is a set of coupons (26 bits of one hash, and the value from the other), and as good as exact.
Then it is a byte a register. Six bits hold the largest value seen, as in any HyperLogLog, so that it can be exchanged
with DataSketches. The other two say whether the two values below it were seen too, as in Ertl's UltraLogLog (2024).
That cuts the standard error from 1.04 to 0.77 over the root of the number of registers, in any order of merges.

An item's hash is MurmurHash3 x64 128 with the stored seed (see `hash_item`). Its address is the low 26 bits of the
first half. Its value is 1 plus the leading zeros of the second half, up to 63. A coupon is address << 6 | value. The
low `precision` bits of the address choose the register.

Stored fields, version 1: count, precision, seed, delta, form, data. Form 0 is coupons: their number as a varint, then
`keys.put_ascending`. Form 1 is registers, and form 2 plain registers, both as `registers.py` writes them.

Version 2: count, precision, seed, delta, data. The data's first byte is the form, and `entropy.py` writes the rest.
"""

from typing import TYPE_CHECKING

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, exp, expm1, floor, ldexp, sqrt
from cython.cimports.libc.stdint import UINT32_MAX, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.item import ItemRef
from cython.cimports.streamsketch.core.keys import put_ascending, sort_keys, take_ascending, workspace
from cython.cimports.streamsketch.core.native import (
    Bytes,
    Keys,
    Reader,
    Words,
    put_varint,
    require,
    resized,
    take_bytes,
    take_varint,
    zeroed,
)
from cython.cimports.streamsketch.core.updates import Updates, prefetch
from cython.cimports.streamsketch.distinct.entropy import (
    coupon_room,
    huffman_room,
    put_coupons,
    put_huffman,
    take_coupons,
    take_huffman,
)
from cython.cimports.streamsketch.distinct.registers import (
    estimate_registers,
    join,
    join_all,
    put_registers,
    take_registers,
)

from streamsketch.core import envelope, parameters
from streamsketch.core.parameters import DATASKETCHES_SEED, MAX_PRECISION, MIN_PRECISION
from streamsketch.distinct import seeds
from streamsketch.errors import IncompatibleSketchError
from streamsketch.interchange import hll as images

if TYPE_CHECKING:
    from cython.cimports.streamsketch.distinct.hll import coupon_of

    from streamsketch.core.sketch import ItemSketch, Sketch
else:
    from cython.cimports.streamsketch.core.sketch import ItemSketch, Sketch

_COUPONS = cython.declare(cython.int, 0)
_REGISTERS = cython.declare(cython.int, 1)
_PLAIN_REGISTERS = cython.declare(cython.int, 2)
_VALUE_OF_REGISTER = bytes(register >> 2 for register in range(256))

# The standard error times the root of the number of registers is 0.761 with the two low bits (Ertl 2024) and 1.04
# without (Flajolet and others, 2007). These are 2% more, as a margin. tests/sketches/test_guarantees.py checks them.
_ERROR_FACTOR = cython.declare(cython.double, 0.78)
_PLAIN_ERROR_FACTOR = cython.declare(cython.double, 1.06)
_FEWEST_CODED_COUPONS = cython.declare(cython.Py_ssize_t, 8)  # fewer gain nothing
# Two items share a coupon once in so many: an address with chance 2**-26, and a value with 1/4 + 1/16 + ... = 1/3.
_DISTINCT_COUPONS = cython.declare(cython.double, 3.0 * (1 << 26))


@cython.cclass
class HyperLogLog(ItemSketch):
    """HyperLogLog(epsilon=0.035, delta=0.01, *, precision=None, seed=None, hash_version=2)\n--\n
    The number of distinct items, within a relative `epsilon` with chance 1 - `delta`.

    `precision` sets the number of registers to 2**precision in place of `epsilon`. `seed` picks the hash, and sketches
    merge only if theirs is the same. A merge of two precisions has the lower one.

    Version 0.1 counted short items wrongly with the seeds -5 to 15, so these now stand for other seeds.
    `hash_version=1` takes them as they are, to merge with a sketch that it stored.

    Flajolet, Fusy, Gandouet and Meunier, "HyperLogLog: the analysis of a near-optimal cardinality estimation
    algorithm", 2007, with the registers of Ertl, "UltraLogLog: a practical and more space-efficient alternative to
    HyperLogLog for approximate distinct counting", 2024.

    >>> users = HyperLogLog()
    >>> users.update_many(["ann", "bob", "ann"])
    >>> users.estimate()
    2.0
    """

    merges_in_any_order = True

    precision = cython.declare(cython.int, visibility="readonly")
    hash_seed: uint32_t
    delta = cython.declare(cython.double, visibility="readonly")
    coupons: Words  # a hash table of address << 6 | value, with 0 for a free slot
    slots: cython.Py_ssize_t
    coupon_count: cython.Py_ssize_t
    registers: Bytes  # NULL while there are coupons
    plain: cython.bint  # registers from DataSketches have been merged in, so the two low bits mean nothing

    def __init__(
        self,
        epsilon: float = 0.035,
        delta: float = 0.01,
        *,
        precision: int | None = None,
        seed: int | None = None,
        hash_version: int = 2,
    ) -> None:
        self.start(None)
        self.delta = parameters.checked_delta(delta)
        self.hash_seed = seeds.for_hashing(parameters.hash_seed(seed), hash_version)
        if precision is None:
            parameters.checked_epsilon(epsilon)
            precision = MIN_PRECISION
            while expm1(_log_error(precision, False, delta)) > epsilon:
                precision += 1
            if precision > MAX_PRECISION:
                raise ValueError(f"epsilon {epsilon} needs more than 2**{MAX_PRECISION} registers: raise it")
        self.precision = parameters.checked_size(precision, "precision", MIN_PRECISION, MAX_PRECISION)

    @property
    def seed(self) -> int:
        """The seed that picked the hash."""
        return seeds.as_given(self.hash_seed)

    def __dealloc__(self) -> None:
        PyMem_Free(self.coupons)
        PyMem_Free(self.registers)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: HyperLogLog = cython.cast(HyperLogLog, self.allocate())
        sketch.precision, sketch.hash_seed, sketch.delta = self.precision, self.hash_seed, self.delta
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 1 << self.precision if self.registers else 4 * self.slots

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_item(self, item: ItemRef, weight: cython.double) -> cython.int:
        self.add_coupon(coupon_of(item, self.hash_seed))
        self.count += 1
        return 0

    @cython.final
    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def add_coupon(self, coupon: uint32_t) -> cython.int:
        if self.registers:
            register: Bytes = self.registers + ((coupon >> 6) & ((1 << self.precision) - 1))
            register[0] = join(register[0], (coupon & 63) << 2)
            return 0
        if 2 * self.coupon_count >= self.slots and 4 * self.slots < 1 << self.precision:
            self.rebuild(max(8, 4 * self.slots if 16 * self.slots < 1 << self.precision else 2 * self.slots))
        slot: cython.Py_ssize_t = (coupon >> 6) & (self.slots - 1)
        while self.coupons[slot]:
            if self.coupons[slot] == coupon:
                return 0
            slot = (slot + 1) & (self.slots - 1)
        self.coupons[slot] = coupon
        self.coupon_count += 1
        if 16 * self.coupon_count > 3 << self.precision:
            self.rebuild(0)
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def reserve(self, coupons: cython.Py_ssize_t) -> cython.int:
        """Sizes an empty table at once, in place of growing it step by step."""
        slots: cython.Py_ssize_t = 8
        while slots <= 2 * coupons and 4 * slots < 1 << self.precision:
            slots *= 2
        return self.rebuild(slots) if coupons else 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def rebuild(self, slots: cython.Py_ssize_t) -> cython.int:
        """Moves the coupons to a table with this many slots, or for 0 to registers."""
        coupons: Words = self.coupons
        old_slots: cython.Py_ssize_t = self.slots
        if slots:
            self.coupons = cython.cast(Words, zeroed(4 * slots))
        else:
            self.registers = cython.cast(Bytes, zeroed(1 << self.precision))
            self.coupons = cython.NULL
        self.slots, self.coupon_count = slots, 0
        self.add_coupons(coupons, old_slots)
        PyMem_Free(coupons)
        return 0

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_coupons(self, table: Words, slots: cython.Py_ssize_t) -> cython.int:
        slot: cython.Py_ssize_t
        for slot in range(slots):
            if table[slot]:
                self.add_coupon(table[slot])
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: HyperLogLog = cython.cast(HyperLogLog, sketch)
        if other.hash_seed != self.hash_seed:
            raise IncompatibleSketchError(f"cannot merge: {seeds.difference(self.hash_seed, other.hash_seed)}")
        if other.precision < self.precision:
            finer: HyperLogLog = cython.cast(HyperLogLog, self.blank())
            finer.coupons, finer.slots, finer.registers = self.coupons, self.slots, self.registers
            self.coupons, self.slots, self.coupon_count, self.registers = cython.NULL, 0, 0, cython.NULL
            self.precision = other.precision
            self.absorb(finer)
        if not other.registers:
            return self.add_coupons(other.coupons, other.slots)
        if not self.registers:
            self.rebuild(0)
        self.plain |= other.plain
        size: cython.Py_ssize_t = 1 << self.precision
        fold: cython.Py_ssize_t
        for fold in range(1 << (other.precision - self.precision)):
            join_all(self.registers, other.registers + fold * size, size)
        return 0

    def estimate(self) -> float:
        """The number of distinct items. `estimate_with_bounds` says how far off it may be."""
        if self.registers:
            return float(estimate_registers(self.registers, 1 << self.precision, self.plain))
        return float(floor(self.coupon_count + self.expected_collisions() + 0.5))

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def expected_collisions(self) -> cython.double:
        return 0.5 * self.coupon_count * (self.coupon_count - 1) / _DISTINCT_COUPONS

    def estimate_with_bounds(self, delta: float | None = None) -> tuple[float, float, float]:
        """(estimate, lower, upper): the true number lies within, with chance 1 - `delta` (the sketch's, if None)."""
        risk: cython.double = self.delta if delta is None else parameters.checked_delta(delta)
        estimate: cython.double = self.estimate()
        if self.registers:
            factor: cython.double = exp(_log_error(self.precision, self.plain, risk))
            return estimate, floor(estimate / factor), ceil(estimate * factor)
        hidden: cython.double = 0
        if self.expected_collisions() > risk:
            hidden = parameters.poisson_limit(self.expected_collisions(), risk)
        return (
            estimate,
            cython.cast(cython.double, self.coupon_count),
            max(estimate, self.coupon_count + hidden),
        )

    def to_datasketches(self, bits: int = 4) -> bytes:
        """An Apache DataSketches HLL image, with 4, 6 or 8 `bits` a register. It needs the default seed."""
        if self.seed != DATASKETCHES_SEED:
            raise IncompatibleSketchError(
                f"cannot export: the seed is {self.seed}, and DataSketches' is {DATASKETCHES_SEED}"
            )
        return images.write(images.Contents(self.precision, self._coupon_list(), self._register_values()), bits)

    @staticmethod
    def from_datasketches(data: bytes) -> "HyperLogLog":
        """The sketch in the HLL image `data`. An image has no count of items given, so `count` is the estimate."""
        contents = images.read(data)
        sketch = HyperLogLog(precision=contents.precision)
        sketch._take(contents.coupons, contents.values)
        return sketch

    def _coupon_list(self) -> list[int]:
        return sorted([self.coupons[slot] for slot in range(self.slots) if self.coupons[slot]])

    def _register_values(self) -> bytes:
        if not self.registers:
            return b""
        registers: bytes = self.registers[: 1 << self.precision]
        return registers.translate(_VALUE_OF_REGISTER)

    def _take(self, coupons: list[int], values: bytes) -> None:
        """Fills an empty sketch with checked coupons, or with a value for each register."""
        at: cython.Py_ssize_t
        if values:
            require(len(values) == 1 << self.precision, "the registers are cut short")
            self.rebuild(0)
            self.plain = True
            for at in range(len(values)):
                self.registers[at] = values[at] << 2
        for coupon in coupons:
            self.add_coupon(coupon)
        self.count = max(bool(values), round(min(self.estimate(), 1e18)))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def duplicate(self, sketch: Sketch) -> cython.int:
        twin: HyperLogLog = cython.cast(HyperLogLog, sketch)
        if self.registers:
            twin.registers, twin.plain = cython.cast(Bytes, resized(cython.NULL, 1 << self.precision)), self.plain
            memcpy(twin.registers, self.registers, 1 << self.precision)
        elif self.slots:
            twin.coupons = cython.cast(Words, resized(cython.NULL, 4 * self.slots))
            twin.slots, twin.coupon_count = self.slots, self.coupon_count
            memcpy(twin.coupons, self.coupons, 4 * self.slots)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        gains: cython.bint = self.registers != cython.NULL or self.coupon_count >= _FEWEST_CODED_COUPONS
        coded: cython.bint = fields.compact and gains
        form: cython.int = _COUPONS
        if self.registers:
            form = _PLAIN_REGISTERS if self.plain else _REGISTERS
        fields.integer(self.precision)
        fields.integer(self.hash_seed)
        fields.number(self.delta)
        if not coded:
            fields.integer(form)
        size: cython.Py_ssize_t = 1 << self.precision
        out: Bytes = fields.begin_binary(1 + (huffman_room(size) if self.registers else coupon_room(self.coupon_count)))
        if coded:
            out[0] = form
            out += 1
        if not self.registers:
            out = self.pack_coupons(out, coded)
        elif coded:
            out = put_huffman(out, self.registers, size, 252 if self.plain else 255)
        else:
            out = put_registers(out, self.registers, size, self.plain)
        fields.end_binary(out)
        return 2 if coded else 1

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=True)
    def pack_coupons(self, out: Bytes, coded: cython.bint) -> Bytes:
        keys: Keys = cython.cast(Keys, zeroed(8 * self.coupon_count + 8))
        size: cython.Py_ssize_t = 0
        slot: cython.Py_ssize_t
        for slot in range(self.slots):
            keys[size] = self.coupons[slot]
            size += keys[size] != 0
        try:
            sort_keys(keys, size)
            out = put_varint(out, size)
            return put_coupons(out, keys, size) if coded else put_ascending(out, keys, size)
        finally:
            PyMem_Free(keys)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        self.precision = fields.integer(MAX_PRECISION)
        require(self.precision >= MIN_PRECISION, "the precision is impossible")
        self.hash_seed = fields.integer(UINT32_MAX)
        self.delta = fields.delta()
        coded: cython.bint = fields.version == 2
        form: cython.int = 0 if coded else fields.integer(255)
        reader: Reader = fields.binary()
        length: cython.Py_ssize_t = reader.end - reader.at
        if coded:
            form = take_bytes(cython.address(reader), 1)[0]
        if form == _COUPONS:
            size: uint64_t = take_varint(cython.address(reader))
            require(size <= cython.cast(uint64_t, 4 * length), "the coupons are cut short")
            self.reserve(size)
            keys: Keys = workspace(size)
            if coded:
                take_coupons(cython.address(reader), keys, size)
            else:
                take_ascending(cython.address(reader), keys, size)
            position: uint64_t
            for position in range(size):
                require(keys[position] >> 32 == 0 and keys[position] & 63 != 0, "a coupon is impossible")
                self.add_coupon(keys[position])
        else:
            require(form in (_REGISTERS, _PLAIN_REGISTERS), "the registers are in no known form")
            require(8 * length > 1 << self.precision, "the registers are cut short")
            self.plain = form == _PLAIN_REGISTERS
            self.rebuild(0)
            if coded:
                take_huffman(cython.address(reader), self.registers, 1 << self.precision)
            else:
                take_registers(cython.address(reader), self.registers, 1 << self.precision, self.plain)
        require(reader.at == reader.end, "there are bytes left over")
        return require(self.count > 0 or not (self.registers or self.coupon_count), "the count is impossible")


@cython.cfunc
def _log_error(precision: cython.int, plain: cython.bint, delta: float) -> cython.double:
    """The bound on the error of the estimate's logarithm.

    With few registers its tails are a little heavy. The 2 / registers allows for that. It is not derived:
    tests/sketches/test_guarantees.py holds it to seeded trials.
    """
    registers: cython.double = ldexp(1.0, precision)
    factor: cython.double = _PLAIN_ERROR_FACTOR if plain else _ERROR_FACTOR
    return factor * (1 + 2 / registers) / sqrt(registers) * parameters.normal_deviations(delta)


@cython.cfunc
@cython.exceptval(check=False)
def hash_seed_of(sketch: object) -> uint32_t:
    return cython.cast(HyperLogLog, sketch).hash_seed


@cython.cfunc
@cython.exceptval(-1, check=False)
def add_to_distinct_counts(updates: Updates, count: cython.Py_ssize_t) -> cython.int:
    """As `add_item` for each in turn, but quicker where they go to many sketches, which must all be of this class.

    An update needs no item: its `hashed` is the item's coupon, made with the sketch's seed.
    """
    sketch: HyperLogLog
    at: cython.Py_ssize_t
    for at in range(count):
        sketch = cython.cast(HyperLogLog, updates[at].sketch)
        if sketch.registers:
            prefetch(sketch.registers + ((updates[at].hashed >> 6) & ((1 << sketch.precision) - 1)))
        elif sketch.slots:
            prefetch(sketch.coupons + ((updates[at].hashed >> 6) & (sketch.slots - 1)))
    for at in range(count):
        sketch = cython.cast(HyperLogLog, updates[at].sketch)
        sketch.add_coupon(updates[at].hashed)
        sketch.count += 1
    return 0


envelope.register(HyperLogLog)
