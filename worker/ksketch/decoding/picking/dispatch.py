# cython: boundscheck=False, wraparound=False
"""Hands each record to the picker of its schema.

A value names its schema in its first bytes: a registry's id, or a whole Kafka Connect schema. Those bytes are a
framing. It is understood once, in Python, and after that only compared.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.ksketch.decoding.headers import Header, first_header, header_at, name_starts_with
from cython.cimports.ksketch.decoding.picking.picker import Picker
from cython.cimports.ksketch.decoding.record_batch import Entry, RecordBatch
from cython.cimports.ksketch.decoding.transcoding.writer import JsonWriter, Transcoder, to_json
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.string import memcmp

from ksketch.decoding.record import headers_of

_ROOM = 16 * 2**20
_SIZE_OF_A_PLAN = 16 * 2**10
_TURNED_AWAY_BEFORE_FORGETTING = 100_000
_ID_HEADERS = ("__value_", "apicurio")


@cython.final
@cython.cclass
class Dispatcher:
    if TYPE_CHECKING:
        last_place: Any
        last_framings: list[Any]

    def __init__(self, decoder: Any, unframed: Any, learn: Any = None, by_topic: bool = False) -> None:
        """`unframed` is the picker for a value with no known framing. `learn` gives a record's framing and its picker.

        With `by_topic`, a framing holds only for one topic and for the same headers that may name a schema.
        """
        self.decoder, self.unframed, self.learn, self.by_topic = decoder, unframed, learn, by_topic
        self._forget()

    @cython.cfunc
    def json(self) -> bytes:
        """The whole of the loaded event, for a sample that has chosen it."""
        transcoder: Transcoder = self.picker.transcoder
        if transcoder is not None:
            if self.writer is None:
                self.writer: JsonWriter = JsonWriter()
            self.writer.begin()
            if transcoder.write(self.picker.bytes_of(self.event), self.writer) and not self.writer.failed:
                written: bytes = self.writer.start[: self.writer.at - self.writer.start]
                return written
        record = self.records[self.index]
        written = to_json(self.decoder.events(self.picker.alone(record.value(), self.event), record)[0])
        return written

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def pick(self, at: Text, size: cython.Py_ssize_t, records: Any, index: cython.Py_ssize_t) -> cython.bint:
        """Of the value of `records[index]`. It sets `events`, or leaves the record to the library."""
        # Under a schema, what starts as gzip or zstd does could also pass for a record.
        if size >= 3 and (memcmp(at, b"\x1f\x8b\x08", 3) == 0 or memcmp(at, b"\x28\xb5\x2f", 3) == 0):
            return False
        self.records, self.index = records, index
        if self.by_topic and (place := place_of(records, index)) is not self.last_place and place != self.last_place:
            self.last_place, self.last_framings = place, self.framings.get(place, [])
        framings: list[Any] = self.last_framings
        rank: cython.Py_ssize_t
        prefix: bytes
        picker: Picker
        for rank in range(len(framings)):
            prefix, picker = framings[rank]
            if len(prefix) <= size and memcmp(at, cython.cast(cython.p_char, prefix), len(prefix)) == 0:
                if rank:
                    framings.insert(0, framings.pop(rank))
                return self.pick_with(picker, at + len(prefix), size - len(prefix))
        if self.unframed is not None:
            self.unframed.records, self.unframed.index = records, index
            if self.pick_with(self.unframed, at, size):
                return True
        if self.learn is not None:
            self._learn_from(records[index])
        return False

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def pick_with(self, picker: Picker, at: Text, size: cython.Py_ssize_t) -> cython.bint:
        self.picker, self.events = picker, picker.pick(at, size)
        return self.events > 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def load(self, event: cython.Py_ssize_t) -> cython.int:
        self.event = event
        return self.picker.load(event)

    def _learn_from(self, record: Any) -> None:
        """If every record has a schema of its own, neither the plans' memory nor their making may run away."""
        if self.room <= 0:
            self.turned_away += 1
            if self.turned_away > _TURNED_AWAY_BEFORE_FORGETTING:
                self._forget()
        elif framing := self.learn(record):
            self.last_framings.insert(0, framing)
            self.framings[self.last_place] = self.last_framings
            self.room -= len(framing[0]) + _SIZE_OF_A_PLAN

    def _forget(self) -> None:
        self.framings: dict[Any, list[Any]] = {}
        self.last_place, self.last_framings = None, []
        self.room: int = _ROOM
        self.turned_away: int = 0


@cython.cfunc
def event_json(event: Any) -> bytes:
    """Of a decoded event, or of the one that a dispatcher has loaded."""
    text: bytes = cython.cast(Dispatcher, event).json() if type(event) is Dispatcher else to_json(event)
    return text


@cython.cfunc
def place_of(records: Any, index: cython.Py_ssize_t) -> Any:
    """The record's topic, together with any headers that may name its schema."""
    if not isinstance(records, RecordBatch):
        record = records[index]
        naming = [pair for pair in headers_of(record) if pair[0].startswith(_ID_HEADERS)]
        return (record.topic(), *naming) if naming else record.topic()
    batch: RecordBatch = records
    entry: cython.pointer[Entry] = batch.entries + index
    at: Text = first_header(batch.data, entry)
    named: bytes = b""
    for _ in range(entry.header_count):
        header: Header = header_at(at)
        if name_starts_with(header, b"__value_") or name_starts_with(header, b"apicurio"):
            named += at[: header.end - at]
        at = header.end
    return (batch.topics[entry.topic], named) if named else batch.topics[entry.topic]
