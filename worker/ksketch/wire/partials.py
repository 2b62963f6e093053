"""The partials topic: what one commit of the sketch stage sends to one merge partition."""

import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import mmh3
import msgspec
import zstandard

from ksketch.wire.versions import V1, V2, check_version, is_newer, pack, unpack, unreadable

_PIECE = struct.Struct(">c16sII")  # version, batch id, index, number of pieces
_COMPRESSION_LEVEL = 3
_LEVEL_IN_A_BACKLOG = 1
"""It takes half the time, for 1 or 2% more bytes."""
_MOST_PIECES = 2**20

Counts = tuple[int, ...]
"""A ledger's fields, in order."""


class Progress(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """What one commit read of one input partition."""

    topic: str
    partition: int
    start_offset: int
    end_offset: int
    records: int
    event_time: int | None
    """Set when the commit read enough records to tell by itself."""
    recent: list[int]
    """The timestamps of the last few records."""
    silence: int | None
    """For an idle partition, milliseconds since its last record."""
    ledger: Counts | None = None
    """The partition's totals since the job began. Only merge partition 0 gets them."""
    skipped: int = 0
    """How many offsets just before `start_offset` were never read."""
    ahead: int | None = None
    """The earliest of the last timestamps that lie ahead of the wall clock. `recent` leaves those out."""


class ReplayProgress(msgspec.Struct, omit_defaults=True):
    """How far `ksketch replay` has got."""

    topic_id: str = ""
    """Of the dead-letter topic."""
    offsets: dict[int, int] = {}
    summarised: int = 0
    filtered: int = 0
    """With `summarised`, the dead letters that it has counted since the job began."""
    commits: int = 0


class Partial(msgspec.Struct, array_like=True, gc=False):
    pane: int
    group: bytes
    cell: bytes


class Batch(msgspec.Struct, omit_defaults=True):
    """The merge stage applies a batch whole or not at all."""

    sent_at: int
    definitions: dict[str, dict[str, Any]]
    topics: dict[str, int]
    """The number of partitions of every input topic."""
    progress: list[Progress]
    partials: dict[str, list[Partial]]
    backlog: bool = msgspec.field(default=False, name="catching_up")
    """The worker has a backlog, so there is no hurry to publish this."""
    input_bytes: int = 0
    """Of the records that the whole commit read."""
    input_topics: list[str] = []
    """As the job file lists them. Only merge partition 0 gets these, and `input_ids`."""
    input_ids: dict[str, str] = {}
    replay: ReplayProgress | None = None
    """Set if the partials come from dead letters. The batch then has no progress."""


_decoder = msgspec.msgpack.Decoder(Batch)


def route(summary: str, group: bytes, on_one_partition: bool, partitions: int) -> int:
    """The merge partition that holds a group."""
    seed = zlib.crc32(summary.encode())
    return mmh3.mmh3_32_uintdigest(b"" if on_one_partition else group, seed) % partitions


def split(batch: Batch, record_size: int) -> Iterator[bytes]:
    """The Kafka record values of a batch."""
    data = memoryview(zstandard.compress(pack(batch), _LEVEL_IN_A_BACKLOG if batch.backlog else _COMPRESSION_LEVEL))
    room = record_size - _PIECE.size
    starts = range(0, len(data), room)
    batch_id = os.urandom(16)
    for index, start in enumerate(starts):
        yield _PIECE.pack(V2, batch_id, index, len(starts)) + data[start : start + room]


def is_foreign(value: bytes | None) -> bool:
    """Whether a record of the partials topic is plainly not ksketch's, of this or any later release."""
    if value is None or len(value) < _PIECE.size:
        return True
    version, _, index, total = _PIECE.unpack_from(value)
    return not (is_newer(value) or (version in (V1, V2) and index < total <= _MOST_PIECES))


class Assembler:
    """Joins the pieces of batches, which several workers interleave in one partition."""

    def __init__(self, what: str = "the partials topic") -> None:
        """`what` names the partition in an error."""
        self._what = what
        self._unfinished: dict[bytes, tuple[int, list[memoryview]]] = {}

    @property
    def oldest_offset(self) -> int | None:
        """Where the oldest unfinished batch starts."""
        return min((offset for offset, _ in self._unfinished.values()), default=None)

    def add(self, offset: int, value: bytes | None) -> Batch | None:
        """Returns the batch that this piece completes. Ignores one whose first piece was not seen."""
        what = f"{self._what}, offset {offset}"
        value = check_version(value, _PIECE.size, what, known=(V1, V2))
        version, batch_id, index, total = _PIECE.unpack_from(value)
        if index == 0:
            self._unfinished[batch_id] = (offset, [])
        if batch_id not in self._unfinished:
            return None
        self._unfinished[batch_id][1].append(memoryview(value)[_PIECE.size :])
        if index + 1 < total:
            return None
        data = b"".join(self._unfinished.pop(batch_id)[1])
        try:
            return unpack(_decoder, data if version == V1 else zstandard.decompress(data), what)
        except zstandard.ZstdError:
            raise unreadable(what) from None
