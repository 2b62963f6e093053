"""Finds the records of a topic's past that no longer count.

In one partition, a key's later record replaces the earlier one, and a tombstone removes it. Once partitions are added
to a topic, a key can have a record in several. Then a final beats a draft, and a higher revision beats a lower one.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import mmh3
import msgspec
from confluent_kafka import Message

from ksketch.kafka.offsets import Partition
from ksketch.subscriber.records import decoder

_ENTRY = struct.Struct(">16sIqbq")
_TOMBSTONE, _DRAFT, _FINAL = range(3)
_HIGHEST_REVISION = 2**63 - 1


class Rank(msgspec.Struct, frozen=True, order=True, gc=False):
    """Of a key's records in different partitions, the highest counts."""

    final: bool
    revision: int


rank_of = decoder(Rank)


class _Entry(NamedTuple):
    digest: bytes
    partition: int
    offset: int
    kind: int
    revision: int


def partition_of(message: Message) -> Partition:
    return message.topic() or "", message.partition() or 0


class Void:
    """Records that were removed, replaced after they were final, or outranked in another partition."""

    def __init__(self) -> None:
        self.through: dict[tuple[Partition, bytes], int] = {}
        """By partition and the key's digest, the last such offset."""
        self.outranked: set[tuple[Partition, int]] = set()
        """The offsets of those that are still the newest in their own partition."""

    def has(self, message: Message) -> bool:
        if not self.through:
            return False
        return (message.offset() or 0) <= self.through.get((partition_of(message), _digest(message)), -1)


class Survey:
    """Takes each partition's records in order. It keeps 37 bytes of each final, and nothing of replaced drafts."""

    def __init__(self) -> None:
        self._numbers: dict[Partition, int] = {}
        self._drafts: dict[tuple[bytes, int], bytes] = {}
        self._buckets: dict[int, bytearray] = defaultdict(bytearray)
        """By the first byte of the digest, so that only a few entries at a time become objects."""

    def note(self, message: Message, rank: Rank | None) -> None:
        """A tombstone has no rank."""
        digest, number = _digest(message), self._numbers.setdefault(partition_of(message), len(self._numbers))
        kind = _TOMBSTONE if rank is None else _FINAL if rank.final else _DRAFT
        revision = min(max(rank.revision, 0), _HIGHEST_REVISION) if rank else 0
        entry = _ENTRY.pack(digest, number, message.offset() or 0, kind, revision)
        if kind == _DRAFT:
            self._drafts[digest, number] = entry
        else:
            self._drafts.pop((digest, number), None)
            self._buckets[digest[0]] += entry

    def conclude(self, void: Void) -> bool:
        """Brings `void` up to date. Returns whether it was wrong about any final."""
        for (digest, _), entry in self._drafts.items():
            self._buckets[digest[0]] += entry
        partitions, was_wrong = list(self._numbers), False
        for entries in self._keys_in_doubt({digest for _, digest in void.through}):
            newest = {entry.partition: entry for entry in entries}
            standing = [entry for entry in newest.values() if entry.kind != _TOMBSTONE]
            winner = max(standing, key=lambda e: (e.kind, e.revision, partitions[e.partition]), default=None)
            for number, last in newest.items():
                own = [entry for entry in entries if entry.partition == number]
                if last is winner:
                    through = max((entry.offset for entry in own if entry.offset < last.offset), default=-1)
                else:
                    # The last tombstone of a key that is gone everywhere is still news.
                    through = last.offset - (winner is None)
                    if last.kind != _TOMBSTONE:
                        void.outranked.add((partitions[number], last.offset))
                place = (partitions[number], last.digest)
                known = void.through.pop(place, -1)
                was_wrong |= any(e.kind == _FINAL and (e.offset <= known) != (e.offset <= through) for e in own)
                if through >= 0:
                    void.through[place] = through
        return was_wrong

    def _keys_in_doubt(self, judged_before: set[bytes]) -> Iterator[list[_Entry]]:
        while self._buckets:
            by_key = defaultdict(list)
            for fields in _ENTRY.iter_unpack(self._buckets.popitem()[1]):
                by_key[fields[0]].append(fields)
            for digest, found in by_key.items():
                if len(found) > 1 or found[0][3] == _TOMBSTONE or digest in judged_before:
                    yield list(map(_Entry._make, found))


def _digest(message: Message) -> bytes:
    return mmh3.hash_bytes(message.key() or b"")
