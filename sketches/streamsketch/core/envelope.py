# cython: boundscheck=False, wraparound=False
"""The bytes around every sketch: version, tag, fields as a msgpack array, CRC-32. See docs/sketch-formats.md."""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.libc.stdint import uint32_t
from cython.cimports.libc.string import memcpy
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter, new_reader
from cython.cimports.streamsketch.core.native import Bytes, ConstBytes, require

if TYPE_CHECKING:  # The compiler has these from envelope.pxd.
    from cython.cimports.streamsketch.core.envelope import crc32_of, fill_crc_tables

# Tags and fields are stored in users' topics: add to this table, never change it.
# A row is the tag, then the number of fields in version 1, 2 and so on. That includes the count, and is at most 15.
_LAYOUTS: dict[str, tuple[int, ...]] = {
    "Moments": (1, 9, 10),
    "KLL": (2, 10, 11),
    "HyperLogLog": (3, 6, 5),
    "MisraGries": (4, 5, 6),
    "Reservoir": (5, 3),
    "EvenOdd": (6, 10, 11),
    "SampleQuantiles": (7, 6),
    "Frugal": (8, 6),
    "DDSketch": (9, 5, 8),
    "TrailingZeros": (10, 4),
    "KMV": (11, 5),
    "WithReplacement": (12, 4),
    "BottomK": (13, 5, 6),
    "Histogram": (14, 4),
    "Paired": (15, 6),
    "Largest": (16, 5),
}
_CRC_OF_SEALED_BYTES = cython.declare(uint32_t, 0x2144DF1C)  # what CRC-32 gives for any bytes followed by their own

_tags = cython.declare(dict, {})  # by class
_classes = cython.declare(list, [None] * 256)  # by tag
_layouts = cython.declare(list, [None] * 256)  # by tag

fill_crc_tables()


def register(cls: type) -> None:
    """Makes a class that has a row in the table storable, and its subclasses with it."""
    layout = _LAYOUTS[cls.__name__]
    tag = _tags[cls] = layout[0]
    _classes[tag], _layouts[tag] = cls, layout


def tag_of(cls: type) -> Any:
    """The tag of the class, or of the nearest one that it derives from."""
    for ancestor in cls.__mro__:
        if ancestor in _tags:
            return _tags[ancestor]
    raise TypeError(f"a {cls.__name__} has no stored form: derive it from one of streamsketch's sketches")


def is_registered(cls: type) -> bool:
    return cls in _tags


@cython.cfunc
@cython.exceptval(-1, check=False)
def make_room_for_header(fields: FieldWriter) -> cython.int:
    """In a new writer. The version, and so the number of fields, is known only once they are written."""
    fields.reserve(3)
    fields.used = 3
    return 0


@cython.cfunc
def seal(cls: type, version: cython.int, fields: FieldWriter) -> bytes:
    tag: cython.int = _tags.get(cls) or tag_of(cls)
    layout: tuple[int, ...] = _layouts[tag]
    size: cython.Py_ssize_t = fields.used
    end: Bytes = fields.reserve(4)
    fields.start[0], fields.start[1], fields.used = version, tag, 2
    fields.array(layout[version])
    checksum: uint32_t = crc32_of(fields.start, size)
    memcpy(end, cython.address(checksum), 4)
    sealed: bytes = fields.start[: size + 4]
    return sealed


@cython.cfunc
def unseal(data: bytes) -> FieldReader:
    """The sketch's fields. Raises ValueError."""
    start: ConstBytes = data
    require(len(data) >= 7, "there are too few bytes")
    intact: cython.bint = crc32_of(start, len(data)) == _CRC_OF_SEALED_BYTES
    require(intact, "the checksum is wrong, so the bytes are truncated or damaged")
    version: cython.int = start[0]
    if _layouts[start[1]] is None:
        raise ValueError(f"sketch tag {data[1]} is unknown to this streamsketch")
    layout: tuple[int, ...] = _layouts[start[1]]
    newest: cython.int = len(layout) - 1
    if not 1 <= version <= newest:
        raise ValueError(f"the format is version {version}, and this streamsketch reads up to version {newest}")
    fields: FieldReader = new_reader(data, start + 2, len(data) - 6, version)
    expected: cython.Py_ssize_t = layout[version]
    require(fields.array() == expected, "the number of fields is wrong")
    return fields


@cython.cfunc
def class_in(data: bytes) -> type:
    """Of bytes that `unseal` has taken."""
    cls: type = _classes[data[1]]
    return cls
