"""A cell: the counts and sketches of one group in one pane or window."""

import lz4.block
import msgspec

from ksketch.wire.versions import pack, unpack, unreadable

OVERFLOW = b""
"""The group of the overflow summary. Any other group is the JSON of its fields."""


class Tally(msgspec.Struct, array_like=True, gc=False):
    """One metric. Its counts fall short of the cell's when the metric was added to a running job."""

    count: int
    missing: int
    invalid: int
    sketch: bytes


class Cell(msgspec.Struct, array_like=True, gc=False):
    count: int
    metrics: dict[str, Tally]
    revision: int = 0
    """Only in version 1 of the state. Since then it is stored beside the cell."""
    empty_streak: int = 0
    """How many windows in a row, this one included, the group has had no record in."""


class _Count(msgspec.Struct, array_like=True, gc=False):
    count: int


_decoder = msgspec.msgpack.Decoder(Cell)
_count_decoder = msgspec.msgpack.Decoder(_Count)


def read_count(data: bytes) -> int:
    """A cell's count alone."""
    return unpack(_count_decoder, data, "a stored group").count


def read_cell(data: bytes) -> Cell:
    return unpack(_decoder, data, "a stored group")


def to_stored(cell: Cell) -> bytes:
    """As the merge stage holds a cell, in memory and in the state topic. Samples compress to about half."""
    return compress(pack(cell))


def compress(packed_cell: bytes) -> bytes:
    stored: bytes = lz4.block.compress(packed_cell)
    return stored


def from_stored(data: bytes) -> Cell:
    try:
        return read_cell(lz4.block.decompress(data))
    except (lz4.block.LZ4BlockError, ValueError):
        raise unreadable("a stored group") from None
