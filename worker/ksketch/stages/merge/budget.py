"""The memory and the work that the partitions of one merge stage share."""

from collections import Counter
from dataclasses import dataclass, field

# Shares of `limits.merge_memory`.
_FOLDS_BELOW = 0.5
_SHED_ABOVE, _SHED_TO = 0.8, 0.6
_RESERVED = 0.2
"""Split among the summaries, so that one that fills the memory leaves the others some."""
_HOT_SHARE, _WAITING_SHARE = 1 / 16, 1 / 8
_LEAST_FOR_SUMS = 1 / 16

_MOST_HOT_BYTES = 32 * 2**20
_MOST_WAITING_BYTES = 24 * 2**20


@dataclass
class Share:
    """One summary's part of the memory."""

    memory: int = 0
    in_use: bool = True
    """False for a summary that the job no longer has. Its cells stay until it is dropped, but crowd out nothing."""


@dataclass
class Budget:
    memory_limit: int
    memory: int = 0
    """Of the cells as compressed bytes. This is what the limit is on."""
    hot_bytes: int = 0
    """Of the cells that are also held as live sketches."""
    waiting_bytes: int = 0
    """Of the partials that are not merged into their cells yet."""
    late_bytes: int = 0
    sums_bytes: int = 0
    """Of the sums of panes that hopping windows keep, to spare merges."""
    pane_merges: int = 0
    """How many merges it has taken to join panes."""
    work_left: int = 0
    """How many more cells this commit may close, draft or store."""
    events: Counter[str] = field(default_factory=Counter)
    shares: dict[str, Share] = field(default_factory=dict)

    @property
    def memory_in_use(self) -> int:
        return self.memory - sum(share.memory for share in self.shares.values() if not share.in_use)

    @property
    def reserve(self) -> float:
        """What each summary may take, however much the others have."""
        others = sum(share.in_use for share in self.shares.values()) - 1
        return self.memory_limit * _RESERVED / others if others > 0 else 0

    @property
    def waiting_limit(self) -> float:
        return min(_MOST_WAITING_BYTES, self.memory_limit * _WAITING_SHARE)

    @property
    def hot_limit(self) -> float:
        return min(_MOST_HOT_BYTES, self.memory_limit * _HOT_SHARE)

    @property
    def sums_limit(self) -> float:
        """Sums take what the cells leave free, so they never cause an overflow or close a window early."""
        return max(self.memory_limit - self.memory, self.memory_limit * _LEAST_FOR_SUMS)

    @property
    def must_shed(self) -> bool:
        """Whether the oldest windows close early."""
        return self.memory_in_use > self.memory_limit * _SHED_ABOVE

    @property
    def share_to_keep(self) -> float:
        return self.memory_limit * _SHED_TO / self.memory_in_use if self.must_shed else 1.0

    def has_room_for_hot(self, size: int) -> bool:
        return self.hot_bytes + size <= self.hot_limit

    def has_room_for_group(self, share: Share, folded: bool) -> bool:
        """A day gathers far more groups than a minute. Folds stop early, so that they crowd nothing else out."""
        part = _FOLDS_BELOW if folded else 1
        if self.memory <= self.memory_limit * min(part, 1 - _RESERVED):
            return True
        reserve = self.reserve
        if share.memory < reserve * part:
            return True
        others = [each for each in self.shares.values() if each.in_use and each is not share]
        held_back = 0 if folded else sum(max(reserve - each.memory, 0) for each in others)
        return (self.memory_in_use if share.in_use else self.memory) + held_back <= self.memory_limit * part
