"""The state topic: a merge partition's open cells and its checkpoint."""

import struct
from collections.abc import Iterator
from typing import Any

import msgspec

from ksketch.wire.versions import V1, check_version, pack, unpack, unreadable

_VALUE = struct.Struct(">cI")  # version, number of pieces
_WHAT = "a record of the state topic"


class StateKey(msgspec.Struct, frozen=True, gc=False):
    summary: str
    start: int
    end: int
    group: bytes


CHECKPOINT = StateKey("", 0, 0, b"")


class InputState(msgspec.Struct, array_like=True, gc=False):
    """The merge partition holds exactly the records from `first_offset` up to `offset` of this input partition."""

    first_offset: int
    offset: int
    event_time: int | None = None
    recent: list[int] = []
    silence: int | None = None


class Checkpoint(msgspec.Struct):
    """Written last in every commit of a merge partition."""

    sequence: int = 0
    identities: dict[str, str] = {}
    """Of the internal topics, as in a bookmark."""
    resume_offset: int = 0
    """Where a new owner starts reading partials: before any batch that was only partly read."""
    applied_offset: int = 0
    """Batches that end before this offset are in the state already."""
    late_rounds: int = 0
    definitions: dict[str, dict[str, Any]] = {}
    closed_through: dict[str, int] = {}
    uncovered_through: dict[str, int] = {}
    """Per summary, the event time up to which records were read by workers that did not have it."""
    first_topics: dict[str, int] = {}
    topics: dict[str, int] = {}
    inputs: dict[str, dict[int, InputState]] = {}
    watermark: int | None = None
    idle_from: int | None = None
    """The event time from which the watermark runs on while all input is idle."""


_key_decoder = msgspec.msgpack.Decoder(tuple[str, int, int, bytes, int])
_checkpoint_decoder = msgspec.msgpack.Decoder(Checkpoint)


def read_checkpoint(data: bytes) -> Checkpoint:
    return unpack(_checkpoint_decoder, data, _WHAT)


class StateLog:
    """Turns one partition's values into Kafka records and back. A value too large for one record takes several."""

    def __init__(self, record_size: int) -> None:
        self._record_size = record_size
        self._piece_counts: dict[StateKey, int] = {}
        self._first_pieces: dict[StateKey, bytes] = {}
        self._later_pieces: dict[tuple[StateKey, int], bytes] = {}

    def write(self, key: StateKey, data: bytes) -> Iterator[tuple[bytes, bytes | None]]:
        """The records that store a value. Empty data deletes it."""
        room = self._record_size - _VALUE.size - len(key.group) - 4 * len(key.summary) - 64
        count = -(-len(data) // room)
        for index in range(max(count, self._piece_counts.pop(key, 1))):
            piece = data[index * room : (index + 1) * room]
            record_key = V1 + pack((key.summary, key.start, key.end, key.group, index))
            yield record_key, _VALUE.pack(V1, count) + piece if piece else None
        if count > 1:
            self._piece_counts[key] = count

    def read(self, record_key: bytes | None, value: bytes | None) -> None:
        """Takes the partition's records in order."""
        summary, start, end, group, index = unpack(_key_decoder, check_version(record_key, 2, _WHAT)[1:], _WHAT)
        key = StateKey(summary, start, end, group)
        if value is None:
            if index:
                self._later_pieces.pop((key, index), None)
            else:
                self._first_pieces.pop(key, None)
                self._piece_counts.pop(key, None)
            return
        _, count = _VALUE.unpack_from(check_version(value, _VALUE.size, _WHAT))
        if index:
            self._later_pieces[key, index] = value[_VALUE.size :]
            return
        self._first_pieces[key] = value[_VALUE.size :]
        if count > 1:
            self._piece_counts[key] = count
        else:
            self._piece_counts.pop(key, None)

    def take(self, key: StateKey) -> bytes | None:
        """Removes and returns one of the values read."""
        if key not in self._first_pieces:
            return None
        data = self._first_pieces.pop(key)
        try:
            later = [self._later_pieces.pop((key, index)) for index in range(1, self._piece_counts.get(key, 1))]
        except KeyError:
            raise unreadable(_WHAT) from None
        return b"".join([data, *later]) if later else data

    def take_all(self) -> Iterator[tuple[StateKey, bytes]]:
        for key in list(self._first_pieces):
            yield key, self.take(key) or b""
        self._first_pieces = {}
