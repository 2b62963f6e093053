"""What the merge stage tells readers about the folded windows, in the index topic."""

import msgspec

from ksketch.job.window import Span
from ksketch.wire.versions import V1, check_version, pack, unpack

_KEY_OPENING = V1 + b"coverage:"
_WHAT = "a record of the index topic"


class FoldCoverage(msgspec.Struct):
    closed_through: int
    """Every folded window that ends by this time is published as final, or had no events."""
    gaps: list[Span] = []
    """Times whose events were read before the job began to fold. Windows that overlap one may be short or absent."""


class Coverage(msgspec.Struct):
    """Of one merge partition. A folded window is whole once all of them say so."""

    partition: int
    partitions: int
    folds: dict[str, dict[str, FoldCoverage]]
    """By summary, then by "1h" or "1d"."""
    undrafted: list[str] = []
    """Hopping summaries that have changed since their last flush. Only the next window to close has current drafts."""


_decoder = msgspec.msgpack.Decoder(Coverage)


def coverage_key(partition: int) -> bytes:
    return _KEY_OPENING + b"%d" % partition


def coverage_record(coverage: Coverage) -> tuple[bytes, bytes]:
    return coverage_key(coverage.partition), V1 + pack(coverage)


def is_coverage(key: bytes | None) -> bool:
    return key is not None and key.startswith(_KEY_OPENING)


def read_coverage(value: bytes | None) -> Coverage:
    return unpack(_decoder, check_version(value, 2, _WHAT)[1:], _WHAT)
