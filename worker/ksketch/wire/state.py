"""The state topic: a merge partition's open cells and its checkpoint."""

import struct
from collections.abc import Iterator
from typing import Any

import msgspec

from ksketch.job.window import Span
from ksketch.wire.cell import from_stored
from ksketch.wire.partials import Counts, ReplayProgress
from ksketch.wire.versions import V1, V2, check_version, is_newer, pack, unpack, unreadable

_VALUE = struct.Struct(">cI")  # version, number of pieces
_WHAT = "a record of the state topic"


class StateKey(msgspec.Struct, frozen=True, gc=False):
    summary: str
    start: int
    end: int
    group: bytes
    fold: str = ""
    """For a folded window, 1h or 1d."""


CHECKPOINT = StateKey("", 0, 0, b"")
NEVER = -(2**62)


class Snapshot(msgspec.Struct, array_like=True, gc=False):
    """A cell as it stood at some commit. What came since is in the partials topic."""

    through: int
    """It holds the batches that end before this offset."""
    revision: int
    unpublished: bool
    """Whether it had changes that were still to be published, so that its revision may have risen since."""
    cell: bytes
    """As `cell.to_stored` makes it. Empty if this says only that the group has a cell."""


class WindowsState(msgspec.Struct, omit_defaults=True):
    """Of one summary's windows, or of one of its folds."""

    closed_through: int = NEVER
    """Windows that end by this time are published as final."""
    closing: tuple[int, bytes] | None = None
    """The end of a window that is partly published as final, and the last group that is. They go in byte order."""
    drafted: bool = True
    """Whether the topic has a draft of everything in the open windows."""
    panes_from: int | None = None
    """The offset of the partials from which hopping windows are kept as panes."""
    folded_from: int = 0
    """The offset of the partials from which this fold was kept."""
    gaps: list[Span] = []
    """Of a fold: times whose events were read before it was kept."""
    renewed_at: int | None = None
    """When all cells of an all-time summary were last published, to keep them from expiring."""


class Ahead(msgspec.Struct, array_like=True, gc=False):
    """An input partition has had records dated ahead of the wall clock, or of the records that followed them."""

    moment: int
    """The date of one."""
    seen_at: int
    alone_since: int | None = None
    """Since when the partition has had no other records."""


class InputState(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """The merge partition holds exactly the records from `first_offset` up to `offset` of this input partition."""

    first_offset: int
    offset: int
    event_time: int | None = None
    recent: list[int] = []
    silence: int | None = None
    support: int | None = None
    """How many more records agree with `event_time` than lie well before it. None stands for very many."""
    ledger: Counts | None = None
    """Only in merge partition 0."""
    ahead: Ahead | None = None
    lost_through: int | None = None
    """The event time up to which the job counted records that the partition has since lost, by being recreated."""


class Checkpoint(msgspec.Struct, omit_defaults=True):
    """Written last in every commit of a merge partition."""

    sequence: int = 0
    identities: dict[str, str] = {}
    """Of the internal topics, as in a bookmark."""
    resume_offset: int = 0
    """Where a new owner starts reading partials: at the first piece of any batch that it needs."""
    applied_offset: int = 0
    """Batches that end before this offset are applied. A new owner replays them without publishing."""
    stored_offset: int = 0
    """Batches that end before this offset are in the snapshots, or in windows that have closed."""
    merged_offset: int | None = None
    """Reading from here gives every batch that is not applied. None if that is `resume_offset`."""
    draft_offsets: list[int] = []
    """The `applied_offset` of recent commits that each published every changed cell once, after that of the commit
    before them. From these a replay counts revisions."""
    late_rounds: int = 0
    definitions: dict[str, dict[str, Any]] = {}
    windows: dict[str, dict[str, WindowsState]] = {}
    """By summary, then by fold. The summary's own windows are under the empty string."""
    closed_through: dict[str, int] = {}
    """Only in version 1."""
    uncovered_through: dict[str, int] = {}
    """Per summary, the event time up to which records were read by workers that did not have it."""
    first_topics: dict[str, int] = {}
    topics: dict[str, int] = {}
    inputs: dict[str, dict[int, InputState]] = {}
    watermark: int | None = None
    idle_from: int | None = None
    """The event time from which the watermark runs on while all input is idle."""
    input_topics: list[str] = []
    """As the job file lists them. Only merge partition 0 has these, and `input_ids`."""
    input_ids: dict[str, str] = {}
    refused: list[int] = []
    """The offsets of batches that repeated input, as far back as a new owner would replay."""
    replay: ReplayProgress | None = None
    """Of the dead letters."""


def known_inputs(checkpoint: Checkpoint) -> dict[tuple[str, int], InputState]:
    """By topic and partition."""
    return {(topic, index): known for topic, each in checkpoint.inputs.items() for index, known in each.items()}


class _RecordKey(msgspec.Struct, array_like=True, gc=False):
    summary: str
    start: int
    end: int
    group: bytes
    piece: int
    fold: str = ""


_key_decoder = msgspec.msgpack.Decoder(_RecordKey)
_checkpoint_decoder = msgspec.msgpack.Decoder(Checkpoint)
_snapshot_decoder = msgspec.msgpack.Decoder(Snapshot)


def is_foreign(record_key: bytes | None) -> bool:
    """Whether a record of the state topic is plainly not ksketch's, of this or any later release."""
    if record_key is None or record_key[:1] not in (V1, V2):
        return not is_newer(record_key or b"")
    try:
        _key_decoder.decode(record_key[1:])
    except (msgspec.DecodeError, UnicodeDecodeError):
        return True
    return False


class StateLog:
    """Turns one partition's values into Kafka records and back. A value too large for one record takes several."""

    def __init__(self, record_size: int) -> None:
        self._record_size = record_size
        self._piece_counts: dict[StateKey, int] = {}
        self._first_records: dict[StateKey, bytes] = {}
        self._later_records: dict[tuple[StateKey, int], bytes] = {}

    def write(self, key: StateKey, value: Snapshot | Checkpoint | None) -> Iterator[tuple[bytes, bytes | None]]:
        """The records that store a value. None deletes it."""
        data = b"" if value is None else pack(value)
        room = self._record_size - _VALUE.size - len(key.group) - 4 * len(key.summary) - 64
        count = -(-len(data) // room)
        for index in range(max(count, self._piece_counts.pop(key, 1))):
            piece = data[index * room : (index + 1) * room]
            yield _record_key(key, index), _VALUE.pack(V2, count) + piece if piece else None
        if count > 1:
            self._piece_counts[key] = count

    def read(self, record_key: bytes | None, value: bytes | None) -> None:
        """Takes the partition's records in order."""
        named = unpack(_key_decoder, check_version(record_key, 2, _WHAT, known=(V1, V2))[1:], _WHAT)
        key = StateKey(named.summary, named.start, named.end, named.group, named.fold)
        if value is None:
            if named.piece:
                self._later_records.pop((key, named.piece), None)
            else:
                self._first_records.pop(key, None)
                self._piece_counts.pop(key, None)
            return
        _, count = _VALUE.unpack_from(check_version(value, _VALUE.size, _WHAT, known=(V1, V2)))
        if named.piece:
            self._later_records[key, named.piece] = value
            return
        self._first_records[key] = value
        if count > 1:
            self._piece_counts[key] = count
        else:
            self._piece_counts.pop(key, None)

    def take_checkpoint(self) -> Checkpoint | None:
        """Removes and returns the checkpoint that was read, brought up to the present version."""
        if CHECKPOINT not in self._first_records:
            return None
        version, data = self._take(CHECKPOINT)
        checkpoint = unpack(_checkpoint_decoder, data, _WHAT)
        if version == V1:
            checkpoint.windows = {name: {"": WindowsState(end)} for name, end in checkpoint.closed_through.items()}
            checkpoint.closed_through, checkpoint.stored_offset = {}, checkpoint.applied_offset
        return checkpoint

    def take_snapshots(self) -> Iterator[tuple[StateKey, Snapshot]]:
        """Removes and returns the cells that were read. Take the checkpoint first."""
        for key in list(self._first_records):
            version, data = self._take(key)
            if version == V1:
                yield key, Snapshot(0, from_stored(data).revision, False, data)
            else:
                yield key, unpack(_snapshot_decoder, data, _WHAT)
        self._first_records = {}

    def _take(self, key: StateKey) -> tuple[bytes, bytes]:
        """A value's version, and its pieces joined."""
        records = [self._first_records.pop(key)]
        try:
            records += [self._later_records.pop((key, index)) for index in range(1, self._piece_counts.get(key, 1))]
        except KeyError:
            raise unreadable(_WHAT) from None
        return records[0][:1], b"".join([record[_VALUE.size :] for record in records])


def _record_key(key: StateKey, piece: int) -> bytes:
    """Version 1 wherever it can serve, since only the same key replaces or deletes a record."""
    fields = (key.summary, key.start, key.end, key.group, piece)
    return V2 + pack((*fields, key.fold)) if key.fold else V1 + pack(fields)
