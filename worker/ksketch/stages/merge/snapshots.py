"""Which cells the state topic is behind on, and when to store them.

The partials topic is already a log of every change. So a cell is stored only when replaying its partials would reach
too far back, and a window that closes before then never touches the state topic.
"""

from collections.abc import Iterator
from itertools import takewhile

import msgspec

from ksketch.stages.merge.cells import Cells, OpenCell
from ksketch.wire.cell import OVERFLOW
from ksketch.wire.state import Snapshot

LONGEST_REPLAY = 10 * 60_000
"""Milliseconds of partials that a new owner may have to replay."""

LARGEST_REPLAY = 48 * 2**20
"""The same in bytes, for each merge partition."""

LARGEST_REPLAY_IN_BACKLOG = 4 * LARGEST_REPLAY
"""A backlog outdates snapshots within seconds. With many groups, they would take longer than the merging."""


class Arrival(msgspec.Struct, frozen=True, gc=False):
    """Where and when a batch came."""

    offset: int
    """Of its last piece."""
    first_offset: int
    """Reading from here gives it whole, and every batch that ends after it."""
    volume: int
    """How many bytes of partials the partition had taken before it."""
    time: int
    sent_at: int
    """Retention counts from this."""


class Deadline(msgspec.Struct, frozen=True):
    """What came by this time or this volume, or was sent by this time, is to be stored."""

    time: int
    volume: int
    sent_at: int

    def covers(self, arrival: Arrival) -> bool:
        return arrival.time <= self.time or arrival.volume <= self.volume or arrival.sent_at <= self.sent_at


EVERYTHING = Deadline(2**62, 2**62, 2**62)


class Snapshots:
    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._behind: dict[OpenCell, Arrival] = {}
        """With the oldest batch that each one's snapshot lacks, oldest first."""
        self._at_once: dict[OpenCell, None] = {}
        self._deleted: list[OpenCell] = []

    @property
    def oldest(self) -> Arrival | None:
        """The first batch that a new owner would have to replay."""
        return next(iter(self._behind.values()), None)

    def on_partial(self, cell: OpenCell, arrival: Arrival) -> None:
        self._behind.setdefault(cell, arrival)
        if cell.group == OVERFLOW:
            # What overflows depends on the memory at the time, so a replay could not tell.
            self.store_at_once(cell)

    def store_at_once(self, cell: OpenCell) -> None:
        """For a change that no replay would bring back."""
        self._at_once[cell] = None

    def on_removal(self, cell: OpenCell) -> None:
        self._behind.pop(cell, None)
        self._at_once.pop(cell, None)
        if cell.stored_through is not None:
            self._deleted.append(cell)

    def is_behind(self, cell: OpenCell) -> bool:
        return cell in self._behind

    def is_due(self, deadline: Deadline) -> bool:
        return (oldest := self.oldest) is not None and deadline.covers(oldest)

    def due(self, deadline: Deadline) -> Iterator[OpenCell]:
        return takewhile(lambda cell: deadline.covers(self._behind[cell]), self._behind)

    def take_at_once(self) -> dict[OpenCell, None]:
        """The cells that this commit must store."""
        at_once, self._at_once = self._at_once, {}
        return at_once

    def take_deleted(self) -> list[OpenCell]:
        deleted, self._deleted = self._deleted, []
        return deleted

    def take(self, cell: OpenCell, through: int, unpublished: bool) -> Snapshot:
        self._behind.pop(cell, None)
        cold = self._cells.stored_form(cell)
        cell.stored_through = through
        return Snapshot(through, cell.revision, unpublished, cold)

    def placeholders(self, stored: list[OpenCell]) -> Iterator[tuple[OpenCell, Snapshot]]:
        """Beside a stored overflow cell, says which groups have cells of their own, and since when.

        A replay takes any other group's partials, up to the overflow cell's offset, to be in that cell already.
        """
        spans = {cell.span for cell in stored if cell.group == OVERFLOW}
        for cell, arrival in self._behind.items() if spans else ():
            if cell.stored_through is None and cell.span in spans:
                cell.stored_through = arrival.offset
                yield cell, Snapshot(arrival.offset, 0, False, b"")
