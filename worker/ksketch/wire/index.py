"""Pages of the index topic, which say where in a topic of summaries each window lies.

A page is true by itself, and stays true. So a reader may use any pages that it finds, and reads what they do not cover.
"""

from collections.abc import Iterator

import msgspec

from ksketch.job.window import Span
from ksketch.wire.state import NEVER
from ksketch.wire.versions import V1, pack

_KEY_OPENING = V1 + b"page:"


class Zone(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """What a block holds of one summary."""

    starts: list[Span]
    """Each of its windows starts within one of these. All time starts at 0."""
    closed: int = NEVER
    """The newest end among its final windows."""
    late: int = NEVER
    """The same among its late parts, whose windows may still be open."""


class Block(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """The offsets from the end of the block before."""

    end: int
    published: int
    """The Kafka timestamp of its first record."""
    zones: dict[str, Zone]
    """By summary. An all-time summary may be left out if later records replace all of its own."""
    unread_through: int = NEVER
    """If retention deleted offsets before they were indexed: windows that end by this time may have been there."""


class Page(msgspec.Struct, array_like=True, gc=False):
    topic: str
    topic_id: str
    """Empty if the cluster does not tell it."""
    partition: int
    start: int
    blocks: list[Block]

    @property
    def end(self) -> int:
        return self.blocks[-1].end if self.blocks else self.start

    @property
    def key(self) -> bytes:
        return _KEY_OPENING + f"{self.topic}:{self.partition}:{self.start}".encode()

    def placed_blocks(self) -> Iterator[tuple[Span, Block]]:
        """Each block, after its offsets."""
        start = self.start
        for block in self.blocks:
            yield (start, block.end), block
            start = block.end


_decoder = msgspec.msgpack.Decoder(Page)


def page_value(page: Page) -> bytes:
    return V1 + pack(page)


def is_page(key: bytes) -> bool:
    return key.startswith(_KEY_OPENING)


def read_page(value: bytes) -> Page | None:
    """None if it is damaged or of another version. Nothing is lost with it: its offsets are read instead."""
    try:
        return _decoder.decode(value[1:]) if value[:1] == V1 else None
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
