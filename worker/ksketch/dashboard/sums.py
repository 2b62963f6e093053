"""The three things that the archive makes of older windows, each in one pass over Kafka."""

import sys
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

import msgspec

from ksketch.dashboard.store import group_id
from ksketch.job.window import Span
from ksketch.subscriber.catalog import Catalog
from ksketch.subscriber.plan import Piece
from ksketch.subscriber.reading import read_parts
from ksketch.subscriber.records import TimeWindow
from ksketch.subscriber.rollup import Rollup
from ksketch.wire.summary_key import part_in

_ENTRY_OVERHEAD, _GROUP_OVERHEAD = 1000, 300
_unpack = msgspec.msgpack.Decoder(dict[str, int]).decode

# Pieces are told apart by `id`, because hashing one for each record would be slow.


@dataclass(slots=True)
class Sum:
    """Of one piece, for one group or for all."""

    record: bytes = b""
    """Empty if the piece has nothing."""
    span: Span = (0, 0)
    lacks_sketches: bool = False
    overflowed: Collection[Span] = ()
    """Folded windows in which the group may be part of the overflow."""

    @classmethod
    def of(cls, rollup: Rollup) -> "Sum":
        record = rollup.record()
        span = msgspec.convert(record["window"], TimeWindow).span
        return cls(msgspec.json.encode(record), span, rollup.without_sketch > 0)

    @property
    def size(self) -> int:
        return _ENTRY_OVERHEAD + len(self.record)


@dataclass
class Counts:
    """The events of each group in one piece. They are packed, since a view has a hundred pieces."""

    packed: bytes = b""
    is_cut: bool = False
    overflowed: set[Span] = field(default_factory=set)

    def by_group(self) -> dict[str, int]:
        return _unpack(zlib.decompress(self.packed))

    @property
    def size(self) -> int:
        return _ENTRY_OVERHEAD + len(self.packed)


@dataclass
class GroupSums:
    """Some metrics of every group in one piece."""

    by_group: dict[str, Sum]
    size: int


def read_sums(catalog: Catalog, name: str, groups: set[str], pieces: list[Piece]) -> dict[tuple[str, Piece], Sum]:
    """A lone empty group stands for all together."""

    def is_wanted(key: bytes) -> bool:
        part = part_in(key)
        return part is not None and (part.overflow or group_id(part.group, False) in groups)

    metrics, together = catalog.job.summaries[name].metrics, groups == {""}
    rollups: defaultdict[tuple[str, int], Rollup] = defaultdict(lambda: Rollup(metrics, {}))
    overflowed: defaultdict[int, set[Span]] = defaultdict(set)
    for piece, record in read_parts(catalog, name, pieces, None if together else is_wanted):
        if piece.fold and record.overflow:
            overflowed[id(piece)].add(record.span)
        if (group := "" if together else group_id(record.group, record.overflow)) in groups:
            rollups[group, id(piece)].add(record)
    sums = {}
    for piece in pieces:
        for group in groups:
            rollup = rollups.pop((group, id(piece)), None)
            sums[group, piece] = each = Sum.of(rollup) if rollup else Sum()
            each.overflowed = overflowed.get(id(piece), ())
    return sums


def read_counts(catalog: Catalog, name: str, pieces: list[Piece], most_groups: int) -> dict[Piece, Counts]:
    """Past `most_groups`, a piece forgets its smaller half."""
    found = {id(piece): (Counts(), Counter[str]()) for piece in pieces}
    for piece, record in read_parts(catalog, name, pieces):
        counts, groups = found[id(piece)]
        if piece.fold and record.overflow:
            counts.overflowed.add(record.span)
        groups[sys.intern(group_id(record.group, record.overflow))] += record.count
        if len(groups) > most_groups:
            counts.is_cut = True
            found[id(piece)] = (counts, Counter(dict(groups.most_common(most_groups // 2))))
    for counts, groups in found.values():
        counts.packed = zlib.compress(msgspec.msgpack.encode(dict(groups)), 1)
    return {piece: found[id(piece)][0] for piece in pieces}


def read_group_sums(
    catalog: Catalog, name: str, pieces: list[Piece], labels: tuple[str, ...]
) -> dict[Piece, GroupSums]:
    metrics = {label: catalog.job.summaries[name].metrics[label] for label in labels}
    rollups = {id(piece): defaultdict[str, Rollup](lambda: Rollup(metrics, {})) for piece in pieces}
    for piece, record in read_parts(catalog, name, pieces):
        rollups[id(piece)][group_id(record.group, record.overflow)].add(record)
    found = {}
    for piece in pieces:
        sums = {group: Sum.of(rollup) for group, rollup in rollups.pop(id(piece)).items()}
        size = _ENTRY_OVERHEAD + sum(_GROUP_OVERHEAD + len(group) + len(each.record) for group, each in sums.items())
        found[piece] = GroupSums(sums, size)
    return found
