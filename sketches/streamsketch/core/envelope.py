# cython: boundscheck=False, wraparound=False
"""The bytes around every sketch: version, tag, fields as a msgpack array, CRC-32. See docs/sketch-formats.md."""

from typing import Any, Optional, get_args
from zlib import crc32

import cython
from msgspec.msgpack import Decoder, Encoder

_MOMENTS_1 = tuple[int, bool, float, float, float, float, float, float, float]
_MOMENTS_2 = tuple[int, bool, float, float, float, float, float, float, float, float]
_LEVELS_1 = tuple[int, float, float, int, float, int, int, float, float, bytes]
_LEVELS_2 = tuple[int, float, float, int, float, int, int, float, float, bytes, int]
# Cython's C for `X | None` draws warnings from the compiler.
_PAIRED_ACCURACY = Optional[tuple[float, float]]  # noqa: UP045
_PAIRED_RANKS = Optional[tuple[int, float, int, int, bytes]]  # noqa: UP045

# Tags and fields are stored in users' topics: add to this table, never change it.
# A row is the tag, then the fields of version 1, 2 and so on. Fields begin with the count.
# A class's versions differ in their number of fields, and that is how a sketch chooses the one to write.
_LAYOUTS: dict[str, tuple[Any, ...]] = {
    "Moments": (1, _MOMENTS_1, _MOMENTS_2),
    "KLL": (2, _LEVELS_1, _LEVELS_2),
    "HyperLogLog": (3, tuple[int, int, int, float, int, bytes], tuple[int, int, int, float, bytes]),
    "MisraGries": (4, tuple[int, int, float, float, bytes], tuple[int, int, float, float, int, bytes]),
    "Reservoir": (5, tuple[int, int, bytes]),
    "EvenOdd": (6, _LEVELS_1, _LEVELS_2),
    "SampleQuantiles": (7, tuple[int, float, float, float, float, bytes]),
    "Frugal": (8, tuple[int, tuple[float, ...], float, bool, bool, list[float]]),
    "DDSketch": (9, tuple[int, float, float, float, bytes], tuple[int, float, float, float, bytes, int, int, int]),
    "TrailingZeros": (10, tuple[int, float, int, bytes]),
    "KMV": (11, tuple[int, int, int, float, bytes]),
    "WithReplacement": (12, tuple[int, int, float, bytes]),
    "BottomK": (13, tuple[int, int, int, list[float], bytes], tuple[int, int, int, bool, bytes, bytes]),
    "Histogram": (14, tuple[int, int, int, bytes]),
    "Paired": (15, tuple[int, int, int, bytes, _PAIRED_ACCURACY, _PAIRED_RANKS]),
    "Largest": (16, tuple[int, int, list[float], list[int], bytes]),
}
_encode = cython.declare(object, Encoder().encode)
_crc32 = cython.declare(object, crc32)
_CRC_OF_SEALED_BYTES = 0x2144DF1C  # what CRC-32 gives for any bytes followed by their own CRC-32

_tags = cython.declare(dict, {})  # by class
_headers = cython.declare(dict, {})  # by tag, then by number of fields
_readers = cython.declare(dict, {})  # by tag: the class, and a decoder for each version


def register(cls: type) -> None:
    """Makes a class that has a row in the table storable, and its subclasses with it."""
    tag, *versions = _LAYOUTS[cls.__name__]
    _tags[cls] = tag
    _headers[tag] = {len(get_args(fields)): bytes([at + 1, tag]) for at, fields in enumerate(versions)}
    _readers[tag] = (cls, [Decoder(fields).decode for fields in versions])


def tag_of(cls: type) -> Any:
    """The tag of the class, or of the nearest one that it derives from."""
    for ancestor in cls.__mro__:
        if ancestor in _tags:
            return _tags[ancestor]
    raise TypeError(f"a {cls.__name__} has no stored form: derive it from one of streamsketch's sketches")


def is_registered(cls: type) -> bool:
    return cls in _tags


def seal(cls: type, fields: tuple[Any, ...]) -> bytes:
    header: bytes = _headers[_tags.get(cls) or tag_of(cls)][len(fields)]
    body: bytes = header + _encode(fields)
    checksum: bytes = _crc32(body).to_bytes(4, "little")
    return body + checksum


def unseal(data: bytes) -> tuple[Any, tuple[Any, ...]]:
    """The sketch's class, and its fields. Raises ValueError."""
    if len(data) < 7:
        raise ValueError("there are too few bytes")
    if _crc32(data) != _CRC_OF_SEALED_BYTES:
        raise ValueError("the checksum is wrong, so the bytes are truncated or damaged")
    version: cython.Py_ssize_t = data[0]
    if data[1] not in _readers:
        raise ValueError(f"sketch tag {data[1]} is unknown to this streamsketch")
    cls, decoders = _readers[data[1]]
    if not 1 <= version <= len(decoders):
        raise ValueError(f"the format is version {version}, and this streamsketch reads up to version {len(decoders)}")
    return cls, decoders[version - 1](data[2 : len(data) - 4])
