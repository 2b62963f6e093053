# cython: boundscheck=False, wraparound=False, cdivision=True
"""How levels of compactors are stored. docs/sketch-formats.md has the fields."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.coding import coded_room, most_coded, put_values, take_values
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.keys import put_numbers, take_numbers
from cython.cimports.streamsketch.core.native import Bytes, Keys, Reader, from_key, put_varint, require, take_varint
from cython.cimports.streamsketch.quantiles.base import ROUNDED_WEIGHTS

if TYPE_CHECKING:  # The compiler has this from stored_compactors.pxd.
    from streamsketch.quantiles.compactors import Compactors

_MAX_WIDTH = cython.declare(cython.Py_ssize_t, 1 << 32)


@cython.cclass
class StoredCompactors(Compactors):
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        coded: cython.bint = fields.compact or self.weighting != 0
        fields.number(self.epsilon)
        fields.number(self.delta)
        self.write_state(fields)
        fields.number(self.least)
        fields.number(self.most)
        self.write_values(fields, coded)
        if not coded:
            return 1
        fields.integer(self.weighting)
        return 2

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_state(self, fields: FieldWriter) -> cython.int:
        unpaired: uint64_t = self.unpaired if self.weighted is None else 0
        fields.integer(self.width)
        fields.number(self.variance)
        fields.integer(unpaired)
        return fields.integer(self.coins & unpaired)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_values(self, fields: FieldWriter, coded: cython.bint) -> cython.int:
        """Version 2 has them `coded`."""
        if self.weighted is not None:
            blob: bytes = self.weighted.to_blob()
            return fields.binary(blob, len(blob))
        self.sort_bottom()
        out: Bytes = put_varint(fields.begin_binary(coded_room(self.levels[0].end + 4 * self.height)), self.height)
        h: cython.int
        for h in range(self.height - 1, -1, -1):
            size: cython.Py_ssize_t = self.levels[h].end - self.levels[h + 1].end
            run: Keys = self.keys + self.levels[h + 1].end
            out = put_varint(out, size)
            out = put_values(out, run, size, False) if coded else put_numbers(out, run, size)
        return fields.end_binary(out)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        epsilon: cython.double = fields.epsilon()
        self.configure(epsilon, fields.delta())
        self.read_state(fields)
        least: cython.double = fields.number()
        self.restore_range(least, fields.number())
        values: Reader = fields.binary()
        coded: cython.bint = fields.version == 2
        return self.restore_values(values, coded, fields.integer(ROUNDED_WEIGHTS) if coded else 0)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_state(self, fields: FieldReader) -> cython.int:
        self.width = fields.integer(_MAX_WIDTH)
        self.variance = fields.number()
        self.unpaired = fields.word()
        self.coins = fields.word()
        return require(self.width > 0 and isfinite(self.variance) and self.variance >= 0, "a size is impossible")

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def restore_values(self, reader: Reader, coded: cython.bint, weighting: cython.int) -> cython.int:
        """The count, the range and the state must be in place."""
        if not weighting:
            return self.restore_levels(reader, coded)
        self.start_weighing()
        self.weighted.take(cython.address(reader))
        require(reader.at == reader.end, "there are bytes left over")
        _require_in_range(self, self.weighted.entries[0].key, self.weighted.entries[self.weighted.used - 1].key)
        return self.restore_weighting(weighting, self.weighted.total)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def restore_levels(self, reader: Reader, coded: cython.bint) -> cython.int:
        height: uint64_t = take_varint(cython.address(reader))
        require(1 <= height <= 62, "the number of levels is impossible")
        self.set_height(height)
        weight_left: uint64_t = self.count
        h: cython.int
        for h in range(self.height - 1, -1, -1):
            size: uint64_t = take_varint(cython.address(reader))
            require(size <= most_coded(reader.end - reader.at), "a level is cut short")
            require(size <= weight_left >> h, "the weights exceed the count")
            weight_left -= size << h
            start: cython.Py_ssize_t = self.levels[h + 1].end
            self.levels[h].end = start + size
            if size:
                self.set_room(start + size)
                if coded:
                    take_values(cython.address(reader), self.keys + start, size, False)
                else:
                    take_numbers(cython.address(reader), self.keys + start, size)
                _require_in_range(self, self.keys[start], self.keys[start + size - 1])
        return require(weight_left == 0 and reader.at == reader.end, "the levels do not add up to the count")


@cython.cfunc
@cython.exceptval(-1, check=False)
def _require_in_range(sketch: Compactors, first: uint64_t, last: uint64_t) -> cython.int:
    return require(sketch.least <= from_key(first) and from_key(last) <= sketch.most, "a value is outside the range")
