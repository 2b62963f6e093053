"""Reads the keys of summary records, which is far quicker than reading their values."""

from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from ksketch.core.values import epoch_milliseconds
from ksketch.job.window import ALL_TIME, Span


class KeyedWindow(NamedTuple):
    job: str
    summary: str
    span: Span


class KeyedPart(msgspec.Struct, gc=False):
    group: dict[str, Any]
    overflow: bool
    part: int


class _Window(msgspec.Struct):
    start: datetime
    end: datetime


class _Opening(msgspec.Struct):
    job: str
    summary: str
    window: _Window | None


_decode_opening, _decode_part = msgspec.json.Decoder(_Opening).decode, msgspec.json.Decoder(KeyedPart).decode


def window_in(key: bytes | None) -> KeyedWindow | None:
    """None for a key that ksketch did not write."""
    return _window_in(key.partition(b',"group":')[0]) if key else None


def part_in(key: bytes) -> KeyedPart | None:
    try:
        return _decode_part(key)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None


def group_in(key: bytes) -> bytes:
    """The group's JSON, spelt as it was."""
    return bytes(msgspec.json.decode(key, type=dict[str, msgspec.Raw])["group"])


def with_part(key: bytes, part: int) -> bytes:
    """The key of another part of the same window and group."""
    return b'%b,"part":%d}' % (key.rpartition(b',"part":')[0], part)


@lru_cache(maxsize=4096)
def _window_in(opening: bytes) -> KeyedWindow | None:
    try:
        named = _decode_opening(opening + b"}")
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
    window = named.window
    span = (epoch_milliseconds(window.start), epoch_milliseconds(window.end)) if window else ALL_TIME
    return KeyedWindow(named.job, named.summary, span)
