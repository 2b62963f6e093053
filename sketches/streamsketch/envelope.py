# cython: boundscheck=False, wraparound=False
"""The bytes around every sketch: version, tag, fields as a msgpack array, CRC-32. See docs/sketch-formats.md."""

from typing import Any
from zlib import crc32

import cython
from msgspec.msgpack import Decoder, Encoder

VERSION = 1

# Tags and fields are stored in users' topics: add to this table, never change it. Fields begin with the count.
_LAYOUTS: dict[str, tuple[int, Any]] = {
    "Moments": (1, tuple[int, bool, float, float, float, float, float, float, float]),
    "KLL": (2, tuple[int, float, float, int, float, int, int, float, float, bytes]),
    "HyperLogLog": (3, tuple[int, int, int, float, int, bytes]),
    "MisraGries": (4, tuple[int, int, float, float, bytes]),
    "Reservoir": (5, tuple[int, int, bytes]),
    "EvenOdd": (6, tuple[int, float, float, int, float, int, int, float, float, bytes]),
    "SampleQuantiles": (7, tuple[int, float, float, float, float, bytes]),
    "Frugal": (8, tuple[int, tuple[float, ...], float, bool, bool, list[float]]),
    "DDSketch": (9, tuple[int, float, float, float, bytes]),
    "TrailingZeros": (10, tuple[int, float, int, bytes]),
    "KMV": (11, tuple[int, int, int, float, bytes]),
    "WithReplacement": (12, tuple[int, int, float, bytes]),
    "BottomK": (13, tuple[int, int, int, list[float], bytes]),
}
_HEADERS = cython.declare(dict, {name: bytes([VERSION, tag]) for name, (tag, _) in _LAYOUTS.items()})
_DECODERS = cython.declare(dict, {tag: (name, Decoder(fields).decode) for name, (tag, fields) in _LAYOUTS.items()})
_encode = cython.declare(object, Encoder().encode)
_crc32 = cython.declare(object, crc32)
_CRC_OF_SEALED_BYTES = 0x2144DF1C  # what CRC-32 gives for any bytes followed by their own CRC-32


def seal(name: str, fields: tuple[Any, ...]) -> bytes:
    body: bytes = _HEADERS[name] + _encode(fields)
    checksum: bytes = _crc32(body).to_bytes(4, "little")
    return body + checksum


def unseal(data: bytes) -> tuple[str, tuple[Any, ...]]:
    """The name of the sketch's class, and its fields. Raises ValueError."""
    if len(data) < 7:
        raise ValueError("there are too few bytes")
    if data[0] != VERSION:
        raise ValueError(f"the format is version {data[0]}, and this streamsketch reads version {VERSION}")
    if _crc32(data) != _CRC_OF_SEALED_BYTES:
        raise ValueError("the checksum is wrong, so the bytes are truncated or damaged")
    if data[1] not in _DECODERS:
        raise ValueError(f"sketch tag {data[1]} is unknown to this streamsketch")
    name, decode = _DECODERS[data[1]]
    return name, decode(data[2 : len(data) - 4])
