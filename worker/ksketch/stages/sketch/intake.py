# cython: boundscheck=False, wraparound=False
"""The per-record loop: decode, date, and hand to each summary's table."""

from collections.abc import Callable
from typing import Any

import cython
import mmh3
import msgspec
from cython.cimports.ksketch.decoding.expressions.program import Program
from cython.cimports.ksketch.decoding.picking.dispatch import Dispatcher
from cython.cimports.ksketch.decoding.record_batch import NO_BYTES, Entry, RecordBatch
from cython.cimports.ksketch.decoding.record_fields import RecordFields
from cython.cimports.ksketch.decoding.row import Row
from cython.cimports.ksketch.decoding.scanner import Scanner
from cython.cimports.ksketch.decoding.time_reader import TimeReader
from cython.cimports.ksketch.stages.sketch.native import call
from cython.cimports.ksketch.stages.sketch.table import Origin, Table
from cython.cimports.libc.stdint import int64_t, uint64_t

from ksketch.decoding import timestamps
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.expressions.plan import Plan
from ksketch.decoding.picking.choice import dispatcher_for
from ksketch.decoding.wanted import can_pick
from ksketch.errors import BadRecordError
from ksketch.job import Job
from ksketch.wire.bookmarks import Ledger

UNDATED = cython.declare(int64_t, timestamps.UNDATED)
LATEST = cython.declare(int64_t, timestamps.LATEST)
_REMEMBERED = cython.declare(uint64_t, 64)
# Odd constants that give every event of a partition its own identity.
_OFFSET_STRIDE = cython.declare(uint64_t, 0x9E3779B97F4A7C15)
_EVENT_STRIDE = cython.declare(uint64_t, 0xD1B54A32D192ED03)


@cython.final
@cython.cclass
class Cursor:
    """How far one input partition has been read, and what was found since the last commit."""

    offset = cython.declare(int64_t, visibility="public")
    committed_offset = cython.declare(int64_t, visibility="readonly")
    heard_at = cython.declare(int64_t, visibility="public")
    summarised: int64_t
    filtered: int64_t
    tombstones: int64_t
    dead_lettered: int64_t
    skipped: int64_t
    dated: uint64_t
    moments = cython.declare(int64_t[64])
    seed: uint64_t
    opening: bytes

    def __init__(self, topic: str, partition: int, offset: int, now: int, skipped: int) -> None:
        self.offset = self.committed_offset = offset
        self.heard_at, self.skipped = now, skipped
        self.opening = b'{"topic":%b,"partition":%d,"offset":' % (msgspec.json.encode(topic), partition)
        self.seed = mmh3.hash64(self.opening, signed=False)[0]

    def ledger(self) -> Ledger:
        outcomes = (self.summarised, self.filtered, self.tombstones, self.dead_lettered)
        return Ledger(sum(outcomes), *outcomes, self.skipped)

    def timestamps(self) -> list[int]:
        """Of the last events, in the order they came."""
        first = self.dated - _REMEMBERED if self.dated > _REMEMBERED else 0
        return [self.moments[index % _REMEMBERED] for index in range(first, self.dated)]

    def settle(self) -> None:
        self.committed_offset = self.offset
        self.summarised = self.filtered = self.tombstones = self.dead_lettered = self.skipped = self.dated = 0


@cython.final
@cython.cclass
class Intake:
    tables = cython.declare(list, visibility="readonly")
    bytes_read = cython.declare(int64_t, visibility="public")
    row: Row
    program: Program
    scanner: Scanner
    pickers: Dispatcher
    origin: Origin
    decoder: Any
    dater: Any
    cursors: dict[tuple[str, int], Cursor]
    many_topics: cython.bint
    reject: Any
    time_slots: list[int]
    derived_times: list[int]
    time_slot: cython.Py_ssize_t
    times: TimeReader
    record_fields: RecordFields
    incomplete: cython.bint
    largest_record: cython.Py_ssize_t

    def __init__(
        self, job: Job, cursors: dict[tuple[str, int], Cursor], reject: Callable[[Any, str], None], scan: bool = True
    ) -> None:
        """`reject` is given each bad record, and the reason. Without `scan`, the library decodes every record."""
        self.cursors, self.reject, self.largest_record = cursors, reject, job.limits.record_size
        plan = Plan(job)
        self.decoder = Decoder(job.input, job.limits, plan.inputs)
        self.dater, self.origin = timestamps.Dater(job), Origin()
        self.many_topics = len(job.input.topics) > 1 or bool(job.input.patterns)
        self.row = Row(plan.inputs, len(plan.steps), self.decoder.record_field, job.limits.depth)
        self.program = Program(plan, self.row)
        self.incomplete = len(plan.steps) > len(plan.inputs) or bool(self.row.record_fields)
        self.scanner = Scanner(self.row) if scan and self.decoder.plain_json and can_pick(plan.inputs) else None
        self.pickers = dispatcher_for(job, self.decoder, self.row) if scan else None
        self.tables = [Table(each, plan, self.program, job.limits.item_length) for each in job.summaries.values()]
        self.time_slots = [plan.path(path) for path in self.dater.paths]
        self.derived_times = [slot for slot in self.time_slots if plan.is_computed(slot)]
        self.time_slot = self.time_slots[0] if self.time_slots else -1
        self.times = TimeReader(*self.dater.first_reading) if self.dater.first_reading else None
        self.record_fields = RecordFields(self.row, job.input.types)

    def add(self, records: Any, on_event: Callable[[Any], None]) -> None:
        """Skips records that were read before or are not ours. `on_event` gets those that carry an error."""
        table: Table
        try:
            if isinstance(records, RecordBatch):
                self.add_batch(records, on_event)
            else:
                self.add_objects(records if type(records) is list else list(records), on_event)
        finally:
            for table in self.tables:
                table.flush()

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_batch(self, batch: RecordBatch, on_event: Any) -> cython.int:
        cursor: Cursor | None = None
        cursor_partition: cython.long = -1
        cursor_topic: cython.long = -1
        index: cython.Py_ssize_t
        for index in range(batch.count):
            entry: cython.pointer[Entry] = batch.entries + index
            if entry.is_error:
                on_event(batch[index])
                continue
            if entry.partition != cursor_partition or entry.topic != cursor_topic:
                cursor = self.cursors.get((batch.topics[entry.topic], entry.partition))
                cursor_partition, cursor_topic = entry.partition, entry.topic
            if cursor is not None and entry.offset >= cursor.offset:
                if entry.value_size == NO_BYTES:
                    cursor.tombstones += 1
                else:
                    self.take(batch, index, batch.data + entry.start, entry.value_size, cursor, entry.offset)
                cursor.offset = entry.offset + 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_objects(self, records: list[Any], on_event: Any) -> cython.int:
        if not records:
            return 0
        # Unbound methods save a look-up on each call.
        kind = type(records[0])
        error_of, topic_of, partition_of = kind.error, kind.topic, kind.partition
        offset_of, value_of = kind.offset, kind.value
        cursor: Cursor | None = None
        cursor_partition: cython.long = -1
        index: cython.Py_ssize_t
        for index, record in enumerate(records):
            if call(error_of, record) is not None:
                on_event(record)
                continue
            partition: cython.long = call(partition_of, record)
            if partition != cursor_partition or self.many_topics:
                cursor, cursor_partition = self.cursors.get((topic_of(record), partition)), partition
            offset: int64_t = call(offset_of, record)
            if cursor is not None and offset >= cursor.offset:
                payload: bytes | None = call(value_of, record)
                if payload is None:
                    cursor.tombstones += 1
                else:
                    self.take(records, index, payload, len(payload), cursor, offset)
                cursor.offset = offset + 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def take(
        self,
        records: Any,
        index: cython.Py_ssize_t,
        value: cython.p_const_uchar,
        size: cython.Py_ssize_t,
        cursor: Cursor,
        offset: int64_t,
    ) -> cython.int:
        """A zero byte follows the value. In a batch, `records[index]` makes an object, so the usual path avoids it."""
        self.bytes_read += size
        origin: Origin = self.origin
        origin.opening, origin.offset = cursor.opening, offset
        origin.identity = cursor.seed + cython.cast(uint64_t, offset) * _OFFSET_STRIDE
        accepted: cython.bint
        try:
            if size > self.largest_record:
                raise BadRecordError("larger than limits.record_size")
            if self.scanner is not None and self.scanner.scan(value, size):
                origin.event, origin.text, origin.text_size, origin.one_line = None, value, size, self.scanner.one_line
                if self.incomplete:
                    if self.row.record_fields:
                        self.record_fields.fill(records, index)
                    self.begin_event()
                accepted = self.sketch(self.date(records, index), cursor)
            elif self.pickers is not None and self.pickers.pick(value, size, records, index):
                accepted = self.sketch_picked(records, index, cursor)
            else:
                accepted = self.sketch_events(records, index, cursor)
        except BadRecordError as error:
            self.reject(records[index], str(error))
            cursor.dead_lettered += 1
            return 0
        cursor.summarised += accepted
        cursor.filtered += not accepted
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def sketch_picked(self, records: Any, index: cython.Py_ssize_t, cursor: Cursor) -> cython.bint:
        """As `sketch_events`, for the events that a picker has found."""
        if self.row.record_fields:
            self.record_fields.fill(records, index)
        event: cython.Py_ssize_t
        for event in range(self.pickers.events if self.pickers.events > 1 else 0):
            self.pickers.load(event)
            self.begin_event()
            self.date(records, index)
        accepted: cython.bint = False
        self.origin.event = self.pickers
        for event in range(self.pickers.events):
            self.pickers.load(event)
            self.begin_event()
            accepted |= self.sketch(self.date(records, index), cursor)
            self.origin.identity += _EVENT_STRIDE
        return accepted

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def sketch_events(self, records: Any, index: cython.Py_ssize_t, cursor: Cursor) -> cython.bint:
        record = records[index]
        events: list[Any] = self.decoder.events(record.value(), record)
        self.row.complete(record)
        if len(events) > 1:
            # A record is sketched whole or dead-lettered whole.
            for event in events:
                self.row.load(event)
                self.begin_event()
                self.date(records, index)
        accepted: cython.bint = False
        for event in events:
            self.row.load(event)
            self.begin_event()
            self.origin.event = event
            accepted |= self.sketch(self.date(records, index), cursor)
            self.origin.identity += _EVENT_STRIDE
        return accepted

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def begin_event(self) -> cython.int:
        self.program.event += 1
        for slot in self.derived_times:
            self.program.run(slot)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=True)
    def date(self, records: Any, index: cython.Py_ssize_t) -> int64_t:
        moment: int64_t = -1
        if self.times is not None:
            moment = self.times.read(self.row.values + self.time_slot)
        elif self.time_slot < 0 and isinstance(records, RecordBatch):
            moment = cython.cast(RecordBatch, records).entries[index].timestamp
        elif self.time_slot < 0:
            moment = records[index].timestamp()[1]
        if not 0 <= moment < LATEST:
            moment = self.dater.date([self.row.get(slot) for slot in self.time_slots], records[index])
        return moment

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def sketch(self, moment: int64_t, cursor: Cursor) -> cython.bint:
        if moment != UNDATED:
            cursor.moments[cursor.dated & (_REMEMBERED - 1)] = moment
            cursor.dated += 1
        accepted: cython.bint = False
        table: Table
        for table in self.tables:
            accepted |= table.add(moment, self.origin)
        return accepted
