# cython: boundscheck=False, wraparound=False, cdivision=True
"""Distinct counts by HyperLogLog.

While small, the sketch is a set of coupons (26 bits of one hash, and the value from the other), and as good as exact.
Then it is a byte a register. Six bits hold the largest value seen, as in any HyperLogLog, so that it can be exchanged
with DataSketches. The other two say whether the two values below it were seen too, as in Ertl's UltraLogLog (2024).
That cuts the standard error from 1.04 to 0.77 over the root of the number of registers, in any order of merges.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, exp, expm1, floor, ldexp, sqrt
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.streamsketch.core.item import ItemRef, hash_item
from cython.cimports.streamsketch.core.keys import put_ascending, sort_keys, take_ascending, workspace
from cython.cimports.streamsketch.core.native import (
    Bytes,
    Keys,
    Reader,
    Words,
    blob_start,
    blob_until,
    leading_zeros,
    new_blob,
    put_varint,
    reader_of,
    require,
    take_varint,
    zeroed,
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
from streamsketch.errors import IncompatibleSketchError
from streamsketch.interchange import hll as images

if TYPE_CHECKING:
    from streamsketch.core.sketch import ItemSketch, Sketch
else:
    from cython.cimports.streamsketch.core.sketch import ItemSketch, Sketch

COUPONS, REGISTERS, PLAIN_REGISTERS = range(3)
_VALUE_OF_REGISTER = bytes(register >> 2 for register in range(256))

_ERROR_FACTOR = cython.declare(cython.double, 0.78)
_PLAIN_ERROR_FACTOR = cython.declare(cython.double, 1.06)
_DISTINCT_COUPONS = cython.declare(cython.double, 3.0 * (1 << 26))  # two items share a coupon once in so many


@cython.cclass
class HyperLogLog(ItemSketch):
    """The number of distinct items, within a relative `epsilon` with chance 1 - `delta`.

    `precision` sets the number of registers to 2**precision in place of `epsilon`. `seed` picks the hash, and sketches
    merge only if theirs is the same. A merge of two precisions has the lower one.

    >>> users = HyperLogLog()
    >>> users.update_many(["ann", "bob", "ann"])
    >>> users.estimate()
    2.0
    """

    precision = cython.declare(cython.int, visibility="readonly")
    seed = cython.declare(uint32_t, visibility="readonly")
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
    ) -> None:
        self.start(None)
        self.delta = parameters.checked_delta(delta)
        self.seed = parameters.hash_seed(seed)
        if precision is None:
            parameters.checked_epsilon(epsilon)
            precision = MIN_PRECISION
            while expm1(_log_error(precision, False, delta)) > epsilon:
                precision += 1
            if precision > MAX_PRECISION:
                raise ValueError(f"epsilon {epsilon} needs more than 2**{MAX_PRECISION} registers: raise it")
        self.precision = parameters.checked_size(precision, "precision", MIN_PRECISION, MAX_PRECISION)

    def __dealloc__(self) -> None:
        PyMem_Free(self.coupons)
        PyMem_Free(self.registers)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: HyperLogLog = cython.cast(HyperLogLog, self.allocate())
        sketch.precision, sketch.seed, sketch.delta = self.precision, self.seed, self.delta
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return 1 << self.precision if self.registers else 4 * self.slots

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_item(self, item: ItemRef, weight: cython.double) -> cython.int:
        halves = cython.declare(uint64_t[2])
        hash_item(item, self.seed, halves)
        self.add_coupon(cython.cast(uint32_t, halves[0] << 6) | (leading_zeros(halves[1] | 2) + 1))
        self.count += 1
        return 0

    @cython.final
    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def add_coupon(self, coupon: uint32_t) -> cython.int:
        if self.registers:
            register: Bytes = self.registers + ((coupon >> 6) & ((1 << self.precision) - 1))
            if cython.cast(cython.int, coupon & 63) + 2 >= register[0] >> 2:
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
        if other.seed != self.seed:
            raise IncompatibleSketchError(f"cannot merge: the seed is {self.seed} here and {other.seed} there")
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
        if self.registers:
            return float(estimate_registers(self.registers, 1 << self.precision, self.plain))
        return float(floor(self.coupon_count + self.expected_collisions() + 0.5))

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def expected_collisions(self) -> cython.double:
        return 0.5 * self.coupon_count * (self.coupon_count - 1) / _DISTINCT_COUPONS

    def estimate_with_bounds(self) -> tuple[float, float, float]:
        """(estimate, lower, upper): the true number lies within, with chance 1 - delta."""
        estimate: cython.double = self.estimate()
        if self.registers:
            factor: cython.double = exp(_log_error(self.precision, self.plain, self.delta))
            return estimate, floor(estimate / factor), ceil(estimate * factor)
        hidden: cython.double = 0
        if self.expected_collisions() > self.delta:
            hidden = parameters.poisson_limit(self.expected_collisions(), self.delta)
        return (
            estimate,
            cython.cast(cython.double, self.coupon_count),
            max(estimate, self.coupon_count + hidden),
        )

    def to_datasketches(self, bits: int = 4) -> bytes:
        """An Apache DataSketches HLL image, with 4, 6 or 8 bits a register."""
        if self.seed != DATASKETCHES_SEED:
            raise IncompatibleSketchError(f"cannot export: the seed is {self.seed}, and DataSketches' is 9001")
        return images.write(images.Contents(self.precision, self._coupon_list(), self._register_values()), bits)

    @staticmethod
    def from_datasketches(data: bytes) -> "HyperLogLog":
        """An image does not say how many items were given, so `count` is the estimate."""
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

    def _fields(self) -> tuple[Any, ...]:
        blob: bytes = new_blob(2 << self.precision if self.registers else 5 * self.coupon_count + 5)
        out: Bytes = blob_start(blob)
        if self.registers:
            form = PLAIN_REGISTERS if self.plain else REGISTERS
            out = put_registers(out, self.registers, 1 << self.precision, self.plain)
        else:
            form = COUPONS
            keys: Keys = cython.cast(Keys, zeroed(8 * self.coupon_count + 8))
            size: cython.Py_ssize_t = 0
            slot: cython.Py_ssize_t
            for slot in range(self.slots):
                keys[size] = self.coupons[slot]
                size += keys[size] != 0
            try:
                sort_keys(keys, size)
                out = put_ascending(put_varint(out, size), keys, size)
            finally:
                PyMem_Free(keys)
        return self.precision, self.seed, self.delta, form, blob_until(blob, out)

    def _restore(self, precision: int, seed: int, delta: float, form: int, blob: bytes) -> None:
        require(MIN_PRECISION <= precision <= MAX_PRECISION, "the precision is impossible")
        self.precision, self.seed, self.delta = precision, seed, parameters.checked_delta(delta)
        reader: Reader = reader_of(blob)
        if form == COUPONS:
            size: uint64_t = take_varint(cython.address(reader))
            require(size <= cython.cast(uint64_t, len(blob)), "the coupons are cut short")
            self.reserve(size)
            keys: Keys = workspace(size)
            take_ascending(cython.address(reader), keys, size)
            position: uint64_t
            for position in range(size):
                require(keys[position] >> 32 == 0 and keys[position] & 63 != 0, "a coupon is impossible")
                self.add_coupon(keys[position])
        else:
            require(form in (REGISTERS, PLAIN_REGISTERS), "the registers are in no known form")
            require(2 * len(blob) > 1 << self.precision, "the registers are cut short")
            self.plain = form == PLAIN_REGISTERS
            self.rebuild(0)
            take_registers(cython.address(reader), self.registers, 1 << self.precision, self.plain)
        require(reader.at == reader.end, "there are bytes left over")
        require(self.count > 0 or not (self.registers or self.coupon_count), "the count is impossible")


@cython.cfunc
def _log_error(precision: cython.int, plain: cython.bint, delta: float) -> cython.double:
    """The bound on the error of the estimate's logarithm. With few registers, its tails are a little heavy."""
    registers: cython.double = ldexp(1.0, precision)
    factor: cython.double = _PLAIN_ERROR_FACTOR if plain else _ERROR_FACTOR
    return factor * (1 + 2 / registers) / sqrt(registers) * parameters.normal_deviations(delta)


envelope.register(HyperLogLog)
