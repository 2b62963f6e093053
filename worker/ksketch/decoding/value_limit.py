"""How much a binary record may decode to. A few bytes can claim a billion nulls, or a thousand empty fields."""

from ksketch.errors import BadRecordError

MOST_VALUES = 1_000_000
DEEPEST = 200
"""The most that `limits.depth` can be."""


def most_values(size: int) -> int:
    """For a record of this many bytes. The share for its size lets a long array of doubles through."""
    return MOST_VALUES + size // 8


def too_many_values() -> BadRecordError:
    return BadRecordError("holds over a million values: have the producer send smaller records")


def too_deep() -> BadRecordError:
    return BadRecordError("nested too deeply: see limits.depth")
