"""The memory and the work that the partitions of one merge stage share."""

from collections import Counter
from dataclasses import dataclass, field

# Shares of `limits.merge_memory`.
_FOLDS_BELOW = 0.5
_SHED_ABOVE, _SHED_TO = 0.8, 0.6
_HOT_SHARE, _WAITING_SHARE = 1 / 16, 1 / 8

_MOST_HOT_BYTES = 32 * 2**20
_MOST_WAITING_BYTES = 24 * 2**20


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
    work_left: int = 0
    """How many more cells this commit may close, draft or store."""
    events: Counter[str] = field(default_factory=Counter)

    @property
    def waiting_limit(self) -> float:
        return min(_MOST_WAITING_BYTES, self.memory_limit * _WAITING_SHARE)

    @property
    def must_shed(self) -> bool:
        """Whether the oldest windows close early."""
        return self.memory > self.memory_limit * _SHED_ABOVE

    @property
    def share_to_keep(self) -> float:
        return self.memory_limit * _SHED_TO / self.memory if self.must_shed else 1.0

    def has_room_for_hot(self, size: int) -> bool:
        return self.hot_bytes + size <= min(_MOST_HOT_BYTES, self.memory_limit * _HOT_SHARE)

    def has_room_for_group(self, folded: bool) -> bool:
        """A day gathers far more groups than a minute. Folds stop early, so that they crowd nothing else out."""
        return self.memory <= self.memory_limit * (_FOLDS_BELOW if folded else 1)
