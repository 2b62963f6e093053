# cython: boundscheck=False, wraparound=False
"""One summary's cells since the last commit, found by pane and group in a hash table."""

import json
from typing import TYPE_CHECKING, Any

import cython
import msgspec
from cython.cimports.cpython.bytes import PyBytes_FromStringAndSize
from cython.cimports.cpython.mem import PyMem_Calloc, PyMem_Free
from cython.cimports.ksketch.decoding.expressions.program import Program
from cython.cimports.ksketch.decoding.picking.dispatch import event_json
from cython.cimports.ksketch.decoding.row import ELEMENTS, MISSING, Row
from cython.cimports.ksketch.stages.sketch.waiting import Waiting, start_loading
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.item import Item
from cython.cimports.streamsketch.core.short_bytes import equal_bytes, mix_in, table_hash
from cython.cimports.streamsketch.core.sketch import Sketch

from ksketch.decoding.expressions.plan import Plan
from ksketch.job import Summary
from ksketch.metrics import Takes
from ksketch.wire.cell import OVERFLOW, Cell, Tally
from ksketch.wire.versions import pack

if TYPE_CHECKING:  # The compiler has these from table.pxd.
    from cython.cimports.ksketch.stages.sketch.table import Bucket, Counter, Feed

    from ksketch.stages.sketch.ceilings import Ceilings

NUMBERS = cython.declare(cython.int, Takes.NUMBERS)
ITEMS = cython.declare(cython.int, Takes.ITEMS)
MATCHES = cython.declare(cython.int, Takes.MATCHES)
# An odd constant that gives each element of an event its own identity.
_ELEMENT_STRIDE = cython.declare(uint64_t, 0xA0761D6478BD642F)
_CELL_OVERHEAD = 400
_MOST_CARRIED = 100_000

_to_json = msgspec.json.Encoder().encode
# A group's JSON is its identity for ever, so floats and objects are spelt by the standard library's stable rules.
_to_canonical_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), sort_keys=True).encode


@cython.cfunc
def allocate(count: cython.Py_ssize_t, size: cython.size_t) -> cython.p_void:
    memory: cython.p_void = PyMem_Calloc(count + 1, size)
    if not memory:
        raise MemoryError
    return memory


@cython.final
@cython.cclass
class Origin:
    """Where the row's event came from, for samples: the `event` or its dispatcher, or else JSON `text`."""

    def __init__(self) -> None:
        self.opening, self.offset, self.identity = b"", 0, 0
        self.text, self.text_size, self.one_line = cython.NULL, 0, True
        self.event: object = None


@cython.final
@cython.no_gc
@cython.cclass
class OpenCell:
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def begin(
        self, pane: int64_t, key: cython.pointer[Item], fields: cython.Py_ssize_t, group: bytes, sketches: list[Any]
    ) -> cython.int:
        self.pane, self.group, self.sketches, self.count = pane, group, sketches, 0
        self.fields, self.key_size = fields, fields * cython.sizeof(Item)
        index: cython.Py_ssize_t
        for index in range(fields):
            self.key_size += key[index].size
        self.counters = cython.cast(
            cython.pointer[Counter], allocate(len(sketches) * cython.sizeof(Counter) + self.key_size, 1)
        )
        self.key = cython.cast(cython.pointer[Item], self.counters + len(sketches))
        copy: cython.p_uchar = cython.cast(cython.p_uchar, self.key + fields)
        for index in range(fields):
            memcpy(copy, key[index].data, key[index].size)
            self.key[index] = Item(copy, key[index].size, key[index].kind)
            copy += key[index].size
        for index in range(len(sketches)):
            self.counters[index].sketch = cython.cast(
                cython.p_void, cython.cast(Sketch, sketches[index], typecheck=True)
            )
        return 0

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def has_key(self, pane: int64_t, key: cython.pointer[Item], fields: cython.Py_ssize_t) -> cython.bint:
        index: cython.Py_ssize_t
        for index in range(min(fields, self.fields)):
            own: cython.pointer[Item] = self.key + index
            if own.kind != key[index].kind or own.size != key[index].size:
                return False
            if not equal_bytes(own.data, key[index].data, own.size):
                return False
        return self.pane == pane and self.fields == fields

    def __dealloc__(self) -> None:
        PyMem_Free(self.counters)


@cython.final
@cython.cclass
class Table:
    if TYPE_CHECKING:
        buckets: cython.pointer[Bucket]
        feeds: cython.pointer[Feed]
        group_slots: cython.p_Py_ssize_t
        computed_slots: cython.p_Py_ssize_t
        key: cython.pointer[Item]

    def __init__(self, summary: Summary, plan: Plan, program: Program, longest_item: int) -> None:
        self.program = program
        self.row: Row = program.row
        self.longest_item, self.window = longest_item, summary.window
        self.pane_size: int = summary.window.pane_size if summary.window and summary.window.is_plain else 0
        self.pane_start: int = 0
        self.pane_end: int = 0
        self.names, self.metrics = list(summary.metrics), list(summary.metrics.values())
        self.sampled_fields = [
            {path: plan.path(path) for path in getattr(metric, "fields", ())} for metric in self.metrics
        ]
        self.templates = [metric.new_sketch() for metric in self.metrics]
        self.waiting = [Waiting(template) for template in self.templates]
        self.carried: Any = {} if any(metric.carries for metric in self.metrics) else None
        self.ceilings: Ceilings | None = None

        self.filter_slot = plan.condition(summary.where)
        computed = [slot for slot in dict.fromkeys(plan.counted_by(summary)) if plan.is_computed(slot)]
        self.computes, self.computed_count = self.filter_slot >= 0 or len(computed) > 0, len(computed)
        self.computed_slots = cython.cast(cython.p_Py_ssize_t, allocate(self.computed_count, 8))
        for index, slot in enumerate(computed):
            self.computed_slots[index] = slot

        self.group_labels = [_to_json(path) + b":" for path in summary.group_by]
        self.group_count = len(summary.group_by)
        self.group_slots = cython.cast(cython.p_Py_ssize_t, allocate(self.group_count, 8))
        for index, path in enumerate(summary.group_by):
            self.group_slots[index] = plan.path(path)
        self.key = cython.cast(cython.pointer[Item], allocate(self.group_count, cython.sizeof(Item)))

        self.feed_count = len(self.metrics)
        self.feeds = cython.cast(cython.pointer[Feed], allocate(self.feed_count, cython.sizeof(Feed)))
        for index, metric in enumerate(self.metrics):
            self.feeds[index] = Feed(
                metric.takes,
                plan.source(metric.source()),
                plan.source(metric.weight_path() or metric.rank_path()),
                metric.rank_path() is not None,
                longest_item if metric.holds_items else 2**62,
                plan.condition(metric.condition()),
                cython.cast(cython.p_void, self.waiting[index]),
            )
        self.cells: list[Any] = []
        self.resize(64)

    def __dealloc__(self) -> None:
        PyMem_Free(self.buckets)
        PyMem_Free(self.feeds)
        PyMem_Free(self.group_slots)
        PyMem_Free(self.computed_slots)
        PyMem_Free(self.key)

    def nbytes(self) -> int:
        total: cython.Py_ssize_t = 0
        cell: OpenCell
        index: cython.Py_ssize_t
        for cell in self.cells:
            total += cell.key_size + len(cell.group)
            for index in range(self.feed_count):
                total += cython.cast(Sketch, cell.counters[index].sketch).nbytes()
        return int(total) + _CELL_OVERHEAD * len(self.cells)

    def take_cells(self) -> list[Any]:
        """Empties the table."""
        cells, self.cells = self.cells, []
        self.resize(self.mask + 1 if cython.cast(uint64_t, len(cells)) * 8 > self.mask else 64)
        if self.carried is not None:
            if len(self.carried) > _MOST_CARRIED:
                self.carried.clear()
            cell: OpenCell
            for cell in cells:
                pairs = zip(self.metrics, cell.sketches, strict=True)
                self.carried[cell.group] = [sketch if metric.carries else None for metric, sketch in pairs]
        if self.ceilings is not None:
            self.ceilings.note(cells)
        return cells

    def serialise(self, cell: OpenCell) -> bytes:
        tallies = {}
        index: cython.Py_ssize_t
        for index in range(self.feed_count):
            missing, invalid = cell.counters[index].missing, cell.counters[index].invalid
            sketch = cell.sketches[index].to_bytes()
            tallies[self.names[index]] = Tally(cell.count - missing - invalid, missing, invalid, sketch)
        return pack(Cell(cell.count, tallies))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add(self, moment: int64_t, origin: Origin) -> cython.int:
        """Sketches the row, unless the summary's filter turns it away. Returns whether it did. `flush` must follow."""
        if self.computes and not self.accepts():
            return 0
        cell: cython.p_void = cython.NULL
        self.find(moment, cython.address(cell))
        cython.cast(OpenCell, cell).count += 1
        index: cython.Py_ssize_t
        for index in range(self.feed_count):
            start_loading(cython.cast(OpenCell, cell).counters[index].sketch)
        for index in range(self.feed_count):
            self.feed(index, cython.cast(OpenCell, cell).counters + index, origin)
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def flush(self) -> cython.int:
        """Brings the sketches up to date with all rows that were added."""
        waiting: Waiting
        for waiting in self.waiting:
            waiting.flush()
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def accepts(self) -> cython.int:
        """Whether the row passes the filter. Only then are the summary's derived fields computed."""
        if self.filter_slot >= 0 and not self.program.holds(self.filter_slot):
            return 0
        index: cython.Py_ssize_t
        for index in range(self.computed_count):
            self.program.run(self.computed_slots[index])
        return 1

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def feed(self, index: cython.Py_ssize_t, counter: cython.pointer[Counter], origin: Origin) -> cython.int:
        feed: cython.pointer[Feed] = self.feeds + index
        kind: cython.int = self.row.values[feed.slot].item.kind if feed.slot >= 0 else 0
        weight: cython.double = 1.0
        number: cython.double = 0.0
        if kind == MISSING or (feed.weight_slot >= 0 and self.row.values[feed.weight_slot].item.kind == MISSING):
            counter.missing += 1
        elif kind < 0 or (
            feed.weight_slot >= 0
            and not (
                self.row.number(feed.weight_slot, cython.address(weight)) and (feed.ranked or 0 <= weight <= 1e100)
            )
        ):
            if kind == ELEMENTS:
                return self.feed_elements(index, counter, origin)
            counter.invalid += 1
        elif feed.takes == NUMBERS:
            if not self.row.number(feed.slot, cython.address(number)):
                counter.invalid += 1
            elif weight > 0:
                cython.cast(Waiting, feed.waiting).add_number(counter.sketch, number, weight)
        elif feed.takes == MATCHES:
            cython.cast(Sketch, counter.sketch).add_number(self.program.holds(feed.condition_slot))
        elif weight == 0 and not feed.ranked:
            pass
        elif feed.takes == ITEMS:
            if self.row.values[feed.slot].item.size <= feed.longest_item:
                item: cython.pointer[Item] = cython.address(self.row.values[feed.slot].item)
                cython.cast(Waiting, feed.waiting).add_item(counter.sketch, item, weight)
            else:
                counter.invalid += 1
        elif cython.cast(Sketch, counter.sketch).offer(weight, origin.identity):
            cython.cast(Sketch, counter.sketch).keep(self.sample(index, origin))
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def feed_elements(self, index: cython.Py_ssize_t, counter: cython.pointer[Counter], origin: Origin) -> cython.int:
        """Each element takes the slot in turn. The event still counts once: as usable if any element is."""
        slot: cython.Py_ssize_t = self.feeds[index].slot
        elements, identity = self.row.elements(slot), origin.identity
        unused: Counter = Counter(counter.sketch, 0, 0)
        for element in elements:
            self.row.put(slot, element)
            self.feed(index, cython.address(unused), origin)
            origin.identity += _ELEMENT_STRIDE
        self.row.put(slot, elements)
        origin.identity = identity
        if unused.missing + unused.invalid == len(elements):
            counter.invalid += unused.invalid > 0
            counter.missing += unused.invalid == 0
        return 0

    @cython.cfunc
    def sample(self, index: cython.Py_ssize_t, origin: Origin) -> bytes:
        """The JSON that a summary shows for the row's event. It is made only for events that are chosen."""
        value: bytes
        if self.feeds[index].slot >= 0:
            value = _to_json(self.row.get(self.feeds[index].slot))
        elif fields := self.sampled_fields[index]:
            value = _to_json({path: self.row.get(slot) for path, slot in fields.items()})
        elif origin.event is not None:
            value = event_json(origin.event)
        elif origin.one_line:
            return entry(origin.opening, origin.offset, origin.text, origin.text_size)
        else:
            value = msgspec.json.format(origin.text[: origin.text_size], indent=-1)
        return entry(origin.opening, origin.offset, value, len(value))

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def find(self, moment: int64_t, found: cython.pointer[cython.p_void]) -> cython.int:
        if self.window is not None and not self.pane_start <= moment < self.pane_end:
            if self.pane_size:
                self.pane_start = moment - moment % self.pane_size
                self.pane_end = self.pane_start + self.pane_size
            else:
                self.pane_start, self.pane_end = self.window.pane(moment)

        # The key is the pane and the group's fields. Overflow has the pane alone.
        fields: cython.Py_ssize_t = self.group_count
        hash: uint64_t = mix_in(0, self.pane_start)
        index: cython.Py_ssize_t
        for index in range(self.group_count):
            item: cython.pointer[Item] = self.key + index
            item[0] = self.row.values[self.group_slots[index]].item
            if item.kind < 0:
                item[0] = Item(cython.cast(cython.p_const_uchar, b""), 0, MISSING)
            elif item.size > self.longest_item:
                fields, hash = 0, mix_in(0, self.pane_start)
                break
            hash = table_hash(item.data, item.size, hash)

        at: uint64_t = hash & self.mask
        while self.buckets[at].cell:
            cell: cython.p_void = self.buckets[at].cell
            start_loading(self.buckets[at].counters)
            if self.buckets[at].hash == hash and cython.cast(OpenCell, cell).has_key(self.pane_start, self.key, fields):
                found[0] = cell
                return 0
            at = (at + 1) & self.mask
        found[0] = self.open(hash, fields)
        return 0

    @cython.cfunc
    @cython.exceptval(check=True)
    def open(self, hash: uint64_t, fields: cython.Py_ssize_t) -> cython.p_void:
        group = OVERFLOW if fields < self.group_count else self.group_json()
        if self.carried is None or group not in self.carried:
            sketches = [cython.cast(Sketch, template).spawn() for template in self.templates]
        else:
            choices = zip(self.metrics, self.templates, self.carried[group], strict=True)
            sketches = [fresh.spawn() if last is None else metric.successor(last) for metric, fresh, last in choices]
        if self.ceilings is not None:
            self.ceilings.hand_over(self.pane_start, group, sketches)
        cell: OpenCell = OpenCell.__new__(OpenCell)
        cell.begin(self.pane_start, self.key, fields, group, sketches)
        if 2 * cython.cast(uint64_t, len(self.cells)) >= self.mask:
            self.resize(4 * (self.mask + 1))
        self.cells.append(cell)
        insert(self.buckets, self.mask, Bucket(hash, cython.cast(cython.p_void, cell), cell.counters))
        return cython.cast(cython.p_void, cell)

    @cython.cfunc
    def group_json(self) -> bytes:
        fields: list[bytes] = []
        index: cython.Py_ssize_t
        for index in range(self.group_count):
            value = self.row.get(self.group_slots[index])
            simple = value is None or isinstance(value, (str, int))
            spelt = _to_json(value) if simple else _to_canonical_json(value).encode()
            fields.append(self.group_labels[index] + spelt)
        return b"{%b}" % b",".join(fields)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def resize(self, size: uint64_t) -> cython.int:
        buckets: cython.pointer[Bucket] = cython.cast(cython.pointer[Bucket], allocate(size, cython.sizeof(Bucket)))
        at: uint64_t
        for at in range(self.mask + 1 if self.cells else 0):
            if self.buckets[at].cell:
                insert(buckets, size - 1, self.buckets[at])
        PyMem_Free(self.buckets)
        self.buckets = buckets
        self.mask: int = size - 1
        return 0


@cython.cfunc
@cython.exceptval(check=False)
def insert(buckets: cython.pointer[Bucket], mask: uint64_t, bucket: Bucket) -> cython.void:
    at: uint64_t = bucket.hash & mask
    while buckets[at].cell:
        at = (at + 1) & mask
    buckets[at] = bucket


@cython.cfunc
def entry(opening: bytes, offset: int64_t, value: cython.p_const_uchar, value_size: cython.Py_ssize_t) -> bytes:
    """The opening, the offset, then `,"value":`, the value and `}`. With many groups, most records come here."""
    digits = cython.declare(cython.char[20])
    first: cython.int = 20
    while offset or first == 20:
        first -= 1
        digits[first], offset = ord("0") + offset % 10, offset // 10
    size: cython.Py_ssize_t = len(opening) + 20 - first + 9 + value_size + 1
    joined: bytes = PyBytes_FromStringAndSize(cython.NULL, size)
    at: cython.p_char = joined
    memcpy(at, cython.cast(cython.p_char, opening), len(opening))
    at += len(opening)
    memcpy(at, digits + first, 20 - first)
    at += 20 - first
    memcpy(at, b',"value":', 9)
    memcpy(at + 9, value, value_size)
    at[9 + value_size] = ord("}")
    return joined
