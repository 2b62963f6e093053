"""Builds the index of one partition of a topic of summaries. It has no clock and no socket."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import reduce

import msgspec

from ksketch.core.spans import outline
from ksketch.job.output import FOREVER
from ksketch.job.window import ALL_TIME, Span
from ksketch.wire.index import Block, Page, Zone, page_value
from ksketch.wire.state import NEVER
from ksketch.wire.summary_key import window_in

BLOCK_RECORDS = 256
PAGE_BLOCKS = 32
MOST_PAGES = 64
"""Past this, old pages are joined and their blocks grow. So the index of a partition has a largest size."""

_FINE_PAGES = 16
_SPANS_PER_ZONE = 3
# Readers take a block that retention has cut for lost, so a block spans only a small share of the retention.
_BLOCKS_PER_RETENTION = 128
_MOST_ALL_TIME_KEYS = 100_000
_MOST_REMOVED_KEYS = 500_000

Reread = Callable[[list[Span]], Iterable[tuple[int, bytes | None, bytes | None]]]
"""Gives the offset, key and value of at least the records in some ranges."""


class _Standing(msgspec.Struct, gc=False):
    final: bool = False
    late: bool = False


class _Head(msgspec.Struct, gc=False):
    final: bool
    late: bool


_from_head = msgspec.json.Decoder(_Head).decode
_from_json, _from_msgpack = msgspec.json.Decoder(_Standing).decode, msgspec.msgpack.Decoder(_Standing).decode


class PartitionIndex:
    """Takes the partition's committed records in order, from `position` on."""

    def __init__(self, job: str, first_page: Page, retention: int, stored: Iterable[Page], end: int) -> None:
        """`first_page` is empty, and names the partition. `stored` are the pages published for a topic of its name."""
        self._job, self._longest_block = job, retention // _BLOCKS_PER_RETENTION
        self._published: dict[bytes, bytes] = {}
        self._pages: list[Page] = []
        for page in sorted(stored, key=lambda page: page.start):
            self._published[page.key] = page_value(page)
            # Two workers may have indexed at once. What does not follow on is indexed again.
            if page.topic_id == first_page.topic_id and page.start == self.position and page.start < page.end <= end:
                self._pages.append(page)
        self._pages = self._pages or [first_page]
        self._block_start = max((start for (start, _), _ in self._pages[-1].placed_blocks()), default=0)
        # A page does not count its records, so the last block's offsets stand in for them.
        self._records = self.position - self._block_start
        self._deleted_before = 0
        self._removed: dict[int, int] = {}
        """By the hash of its key, the offset of each recent tombstone."""
        self._doubted: set[tuple[str, int]] = set()
        """The summaries and ends of the windows that have had tombstones since `recheck`."""
        self._unbounded = any(block.unread_through == FOREVER for _, block in self._blocks())
        self._all_time: dict[bytes, tuple[str, int]] = {}
        """By key: the summary, and the offset of the newest record. It is complete from `_all_time_from` on."""
        self._all_time_from = self.position

    @property
    def position(self) -> int:
        return self._pages[-1].end if self._pages else 0

    def add(self, offset: int, published: int, key: bytes | None, value: bytes | None) -> None:
        if offset < self.position:
            return
        block = self._open_block(published)
        block.end, self._records = offset + 1, self._records + 1
        if key is None or (window := window_in(key)) is None or window.job != self._job:
            return
        name, (start, end) = window.summary, window.span
        zone = block.zones.get(name) or block.zones.setdefault(name, Zone([]))
        if not any(first <= start < last for first, last in zone.starts):
            zone.starts = outline([*zone.starts, (start, start + 1)], _SPANS_PER_ZONE, slack=end - start)
        if window.span == ALL_TIME:
            self._note_all_time(key, name, offset)
        elif value is None:
            self._doubted.add((name, end))
            if len(self._removed) < _MOST_REMOVED_KEYS:
                self._removed[hash(key)] = offset
        elif (end > zone.closed or self._unbounded) and (standing := _standing(value)).final:
            if not standing.late:
                if self._unbounded:
                    self._bound_unread(name, end)
                zone.closed = max(zone.closed, end)
            elif start <= published:
                # A window that lies ahead is wrongly dated. Its expiry must not make all before it count as gone.
                zone.late = max(zone.late, end)

    def recheck(self, reread: Reread) -> None:
        """Removed finals must not pass for the newest, nor for a loss when they expire.

        So the blocks whose newest final may be among them are read again.
        """
        if not self._doubted:
            self._removed = {}
            return
        blocks = [(span, block) for span, block in self._blocks() if self._may_be_void(span, block)]
        starts = [start for (start, _), _ in blocks]
        newest: dict[tuple[int, str, bool], int] = {}
        for offset, key, value in reread([span for span, _ in blocks]):
            (start, end), _ = blocks[bisect_right(starts, offset) - 1]
            window = window_in(key) if offset < end and offset > self._removed.get(hash(key), -1) else None
            if window and window.job == self._job and value and (standing := _standing(value)).final:
                place = (start, window.summary, standing.late)
                newest[place] = max(newest.get(place, NEVER), window.span[1])
        for (start, _), block in blocks:
            for name, zone in block.zones.items():
                zone.closed = min(zone.closed, newest.get((start, name, False), NEVER))
                zone.late = min(zone.late, newest.get((start, name, True), NEVER))
        self._doubted = set()

    def advance_to(self, offset: int) -> None:
        """Past offsets that hold no committed record."""
        if offset > self.position and self._pages[-1].blocks:
            self._pages[-1].blocks[-1].end = offset
        elif offset > self.position:
            self._append(Block(offset, 0, {}))

    def expire(self, start: int, may_have_lost: bool = True) -> None:
        """Retention has deleted the offsets before `start`. What they held is kept in outline, in one block."""
        self._deleted_before = start
        if start > self.position:
            self._append(Block(start, 0, {}, FOREVER if may_have_lost else NEVER))
            self._unbounded |= may_have_lost
        if gone := [page for page in self._pages[:-1] if page.end <= start]:
            gone[0].blocks = [reduce(_joined, (block for page in gone for block in page.blocks))]
            del self._pages[1 : len(gone)]

    def changes(self) -> dict[bytes, bytes | None]:
        """The records to publish, in order. Call `settle` once they are."""
        self._drop_replaced_all_time()
        values = {page.key: page_value(page) for page in self._pages if page.blocks}
        changed = {key: value for key, value in values.items() if self._published.get(key) != value}
        return {**changed, **dict.fromkeys(self._published.keys() - values.keys())}

    def settle(self, changes: dict[bytes, bytes | None]) -> None:
        self._published = {key: value for key, value in (self._published | changes).items() if value is not None}

    def _blocks(self) -> Iterator[tuple[Span, Block]]:
        return (placed for page in self._pages for placed in page.placed_blocks())

    def _open_block(self, published: int) -> Block:
        blocks = self._pages[-1].blocks
        if (
            not blocks
            or self._records >= BLOCK_RECORDS
            or published - blocks[-1].published > self._longest_block
            or self._block_start < self._deleted_before
        ):
            self._append(Block(self.position, published, {}))
        return self._pages[-1].blocks[-1]

    def _append(self, block: Block) -> None:
        self._block_start, self._records = self.position, 0
        if len((last := self._pages[-1]).blocks) >= PAGE_BLOCKS:
            self._pages.append(Page(last.topic, last.topic_id, last.partition, last.end, []))
        self._pages[-1].blocks.append(block)
        if len(self._pages) > MOST_PAGES:
            self._join_old_pages()

    def _join_old_pages(self) -> None:
        """Never the first, which may stand for all that has expired."""
        pages = self._pages
        at = min(range(1, len(pages) - _FINE_PAGES), key=lambda index: pages[index + 1].end - pages[index].start)
        blocks = pages[at].blocks + pages.pop(at + 1).blocks
        pages[at].blocks = [reduce(_joined, blocks[first : first + 2]) for first in range(0, len(blocks), 2)]

    def _bound_unread(self, name: str, end: int) -> None:
        """Windows close in order, so those that were deleted unread are no newer than the next to close."""
        if any(name in block.zones and block.zones[name].closed > end for _, block in self._blocks()):
            return  # This one was rebuilt.
        self._unbounded = False
        for _, block in self._blocks():
            if block.unread_through == FOREVER:
                block.unread_through = end

    def _may_be_void(self, offsets: Span, block: Block) -> bool:
        newest = ((name, end) for name, zone in block.zones.items() for end in (zone.closed, zone.late))
        return offsets[0] >= self._deleted_before and not self._doubted.isdisjoint(newest)

    def _note_all_time(self, key: bytes, name: str, offset: int) -> None:
        if len(self._all_time) >= _MOST_ALL_TIME_KEYS:
            self._all_time, self._all_time_from = {}, offset
        self._all_time[key] = (name, offset)

    def _drop_replaced_all_time(self) -> None:
        """Otherwise an all-time summary, which has drafts in every block, would be read from all of them."""
        newest: dict[str, list[int]] = {}
        for name, offset in sorted(self._all_time.values()):
            newest.setdefault(name, []).append(offset)
        for (start, end), block in self._blocks():
            for name in newest.keys() & block.zones.keys() if start >= self._all_time_from else ():
                if bisect_left(newest[name], start) == bisect_left(newest[name], end):
                    del block.zones[name]


def _standing(value: bytes) -> _Standing:
    # The metrics come last, and are nearly all of a record. A cut at a field of the group leaves JSON that is refused.
    if (cut := value.find(b',"metrics":')) > 0:
        with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            head = _from_head(value[:cut] + b"}")
            return _Standing(head.final, head.late)
    try:
        return _from_json(value) if value[:1] == b"{" else _from_msgpack(value)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return _Standing()


def _joined(first: Block, second: Block) -> Block:
    zones = dict(first.zones)
    for name, zone in second.zones.items():
        known = zones.get(name, zone)
        starts = outline(known.starts + zone.starts, _SPANS_PER_ZONE)
        zones[name] = Zone(starts, max(known.closed, zone.closed), max(known.late, zone.late))
    return Block(second.end, first.published, zones, max(first.unread_through, second.unread_through))
