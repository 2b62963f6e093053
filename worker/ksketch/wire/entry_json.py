# cython: boundscheck=False, wraparound=False, cdivision=True
"""Shortcuts from the usual metrics' sketches to the JSON of their entries, with no dicts between.

`Metric.entry` alone says what an entry holds. A shortcut gives the very same bytes or gives up, and
tests/stages/test_entry_json.py holds it to that. Floats, and text that may need escapes, are spelt by msgspec.
"""

from __future__ import annotations

from typing import Any

import cython
import msgspec
from cython.cimports.cpython.mem import PyMem_Free
from cython.cimports.libc.math import ceil, floor, rint
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.item import ITEM_TEXT, ItemRef, item_to_object
from cython.cimports.streamsketch.core.native import Bytes, ConstBytes, resized
from cython.cimports.streamsketch.frequency.listing import Listing, Row, is_noise, upper_of
from cython.cimports.streamsketch.frequency.misra_gries import listing_of

from ksketch.metrics import Distinct, HeavyHitters, Metric, Quantiles, Sample
from ksketch.wire.cell import Tally
from streamsketch import BottomK, HyperLogLog, MisraGries, Paired, Reservoir

_to_json = cython.declare(object, msgspec.json.Encoder().encode)
_Raw = cython.declare(object, msgspec.Raw)
_USUAL_ROOM = cython.declare(cython.Py_ssize_t, 8192)


@cython.final
@cython.cclass
class _Text:
    """JSON, as it is written."""

    start: Bytes
    used: cython.Py_ssize_t
    room: cython.Py_ssize_t

    def __dealloc__(self) -> None:
        PyMem_Free(self.start)

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def copy(self, data: ConstBytes, size: cython.Py_ssize_t) -> cython.int:
        if self.used + size >= self.room:
            room: cython.Py_ssize_t = 2 * self.used + size + _USUAL_ROOM
            self.start = cython.cast(Bytes, resized(self.start, room))
            self.room = room
        memcpy(self.start + self.used, data, size)
        self.used += size
        return 0

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def add(self, json: bytes) -> cython.int:
        return self.copy(json, len(json))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def whole(self, opening: bytes, number: cython.double) -> cython.int:
        """The opening, then the number without its fraction."""
        self.add(opening)
        if not 0 <= number < 2.0**63:
            return self.add(_to_json(int(number)))
        digits = cython.declare(cython.uchar[20])
        rest: uint64_t = cython.cast(uint64_t, number)
        first: cython.int = 20
        while rest or first == 20:
            first -= 1
            digits[first], rest = ord("0") + rest % 10, rest // 10
        return self.copy(digits + first, 20 - first)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def count(self, opening: bytes, count: Any) -> cython.int:
        number: cython.double = count
        if 0 <= number < 2.0**53:  # Up to there, a double holds any integer.
            return self.whole(opening, number)
        self.add(opening)
        return self.add(_to_json(count))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def numbers(self, openings: list[bytes], numbers: list[Any]) -> cython.int:
        """Each after its opening. One call spells them all, and the spellings are found between its commas."""
        spelt: bytes = _to_json(numbers)
        start: ConstBytes = spelt
        for opening in openings:
            start += 1
            end: ConstBytes = start
            while end[0] != ord(",") and end[0] != ord("]"):
                end += 1
            self.add(opening)
            self.copy(start, end - start)
            start = end
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def item(self, item: ItemRef) -> cython.int:
        plain: cython.bint = item.kind == ITEM_TEXT
        at: cython.Py_ssize_t
        for at in range(item.size):
            plain &= ord(" ") <= item.data[at] <= ord("~") and item.data[at] != ord('"') and item.data[at] != ord("\\")
        if not plain:
            return self.add(_to_json(item_to_object(item)))
        self.add(b'"')
        self.copy(item.data, item.size)
        return self.add(b'"')


@cython.cclass
class Shortcut:
    """For one metric."""

    _opening: bytes

    def __init__(self, metric: Metric) -> None:
        self._opening = b'{"type":%b,"count":' % _to_json(metric.type)

    def entry(self, sketch: Any, tally: Tally, exported: dict[str, Any], live: cython.bint) -> Any:
        """A `msgspec.Raw`, or None. The metric must have seen all events. A `live` draft has no sampled records."""
        text: _Text = _Text.__new__(_Text)
        text.count(self._opening, tally.count)
        text.count(b',"missing":', tally.missing)
        text.count(b',"invalid":', tally.invalid)
        if not self.report(text, sketch, live):
            return None
        if exported:
            fields: bytes = _to_json(exported)
            text.add(b",")
            text.copy(cython.cast(ConstBytes, fields) + 1, len(fields) - 2)
        text.add(b"}")
        json: bytes = text.start[: text.used]
        return _Raw(json)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def report(self, text: _Text, sketch: Any, live: cython.bint) -> cython.int:
        """Writes what `Metric.report` gives, each field after a comma. Returns whether it could."""
        raise NotImplementedError


@cython.final
@cython.cclass
class _QuantilesShortcut(Shortcut):
    _quantiles: tuple[float, ...]
    _openings: list[bytes]

    def __init__(self, metric: Quantiles) -> None:
        Shortcut.__init__(self, metric)
        by_label = dict(zip(metric.labels, metric.quantiles, strict=True))
        self._quantiles = tuple(by_label.values())
        self._openings = [b',"min":', b',"max":', b',"rank_error":', b',"relative_error":', b',"confidence":']
        before = b',"quantiles":{'
        for label in by_label:
            self._openings += [before + _to_json(label) + b':{"value":', b',"lower":', b',"upper":']
            before = b"},"

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def report(self, text: _Text, sketch: Any, live: cython.bint) -> cython.int:
        if type(sketch) is not Paired:
            return False
        answers: list[Any] = sketch.quantiles_with_bounds(self._quantiles)
        numbers = [sketch.min(), sketch.max(), sketch.rank_error(), sketch.relative_error(), 1 - sketch.delta]
        for answer in answers:
            numbers.extend(answer)
        text.numbers(self._openings, numbers)
        text.add(b"}}")
        return True


@cython.final
@cython.cclass
class _DistinctShortcut(Shortcut):
    _delta: Any
    _confidence: bytes

    def __init__(self, metric: Distinct) -> None:
        Shortcut.__init__(self, metric)
        self._delta, self._confidence = metric.delta, b',"confidence":' + _to_json(1 - metric.delta)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def report(self, text: _Text, sketch: Any, live: cython.bint) -> cython.int:
        if type(sketch) is not HyperLogLog or not sketch.count:
            return False
        estimate, lower, upper = sketch.estimate_with_bounds(self._delta)
        text.whole(b',"estimate":', rint(estimate))
        text.whole(b',"lower":', floor(lower))
        text.whole(b',"upper":', ceil(upper))
        text.add(self._confidence)
        return True


@cython.final
@cython.cclass
class _HeavyHittersShortcut(Shortcut):
    _top: Any
    _closing: bytes

    def __init__(self, metric: HeavyHitters) -> None:
        Shortcut.__init__(self, metric)
        self._top = metric.top
        self._closing = b'],"top":%d' % metric.top if "top" in metric.report(metric.new_sketch()) else b"]"

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def report(self, text: _Text, sketch: Any, live: cython.bint) -> cython.int:
        if type(sketch) is not MisraGries:
            return False
        max_error: cython.double = sketch.max_error()
        listing: Listing = listing_of(sketch)
        listing.keep_contenders(self._top, max_error)
        text.whole(b',"max_error":', max_error)
        text.add(b',"items":[')
        at: cython.Py_ssize_t
        for at in range(listing.size):
            row: Row = listing.rows + at
            text.add(b',{"item":' if at else b'{"item":')
            text.item(cython.address(row.item))
            text.whole(b',"estimate":', row.score)
            text.whole(b',"lower":', row.weight)
            text.whole(b',"upper":', upper_of(row))
            text.add(b',"noise":true}' if is_noise(row, max_error) else b"}")
        text.add(self._closing)
        return True


@cython.final
@cython.cclass
class _SampleShortcut(Shortcut):
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def report(self, text: _Text, sketch: Any, live: cython.bint) -> cython.int:
        if type(sketch) is not BottomK and type(sketch) is not Reservoir:
            return False
        text.add(b',"items":[')
        items: list[bytes] = [] if live else sketch.items()
        at: cython.Py_ssize_t
        for at in range(len(items)):
            if at:
                text.add(b",")
            text.add(items[at])
        text.add(b"]")
        return True


def shortcut_for(metric: Metric) -> Shortcut | None:
    """It goes by the exact class, since a subclass may report otherwise."""
    if type(metric) is Quantiles and metric.method == "paired" and not metric.weight:
        return _QuantilesShortcut(metric)
    if type(metric) is Distinct and metric.method == "hll":
        return _DistinctShortcut(metric)
    if type(metric) is HeavyHitters and not metric.weight:
        return _HeavyHittersShortcut(metric)
    if type(metric) is Sample and metric.method in ("bottom_k", "reservoir"):
        return _SampleShortcut(metric)
    return None
