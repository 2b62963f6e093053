"""What the stages hand to whoever drives them."""

from dataclasses import dataclass

import msgspec

ANY_PARTITION = -1


class Write(msgspec.Struct, gc=False):
    topic: str
    key: bytes | None
    value: bytes | None
    partition: int = ANY_PARTITION
    headers: list[tuple[str, str | bytes | None]] | None = None
    timestamp: int = 0
    """In epoch milliseconds. 0 stands for the time of writing."""


@dataclass(frozen=True)
class Layout:
    """What the stages must know of the job's topics. A size is the most bytes that one record may hold."""

    partitions: int = 1
    partials_size: int = 2**30
    state_size: int = 2**30
    summary_size: int = 2**30
    dead_letter_size: int = 2**30
    further_size: int = 2**30
    """In the topics of folded windows, live drafts and all-time summaries."""
    partials_retention: int = 2**62
    """In milliseconds."""
    dead_letter_retention: int = 2**62

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.partials_size, self.state_size, self.summary_size, self.dead_letter_size, self.further_size
