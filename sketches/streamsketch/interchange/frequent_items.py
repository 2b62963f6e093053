"""Frequent-items images, of strings or of 64-bit integers.

An item's true weight is from its counter to its counter plus the image's one offset.
"""

import math
import struct
from typing import Any, NamedTuple

from streamsketch.core.parameters import MAX_COUNT
from streamsketch.errors import IncompatibleSketchError
from streamsketch.interchange.checks import numbers, reading, require

_HEADER = struct.Struct("<6Bxx")  # preamble words, version, family, log of the table's most and present size, flags
_TOTALS = struct.Struct("<I4xQQ")  # items, total weight, offset
_FAMILY, _EMPTY = 10, 5
_LEAST_TABLE, _MOST_TABLE = 3, 28


class Contents(NamedTuple):
    size: int  # there are fewer than twice as many counters
    counters: list[tuple[Any, float]]  # each item, with the least that it weighs
    total_weight: float
    offset: float


def write(contents: Contents, text: bool = False) -> bytes:
    total, offset = contents.total_weight, contents.offset
    for item, _ in contents.counters:
        _require_exportable(item)
    counters = dict(contents.counters)
    kinds = set(map(type, counters))
    if len(kinds) > 1:
        raise IncompatibleSketchError("cannot export: DataSketches needs items that are all text or all integers")
    if not all(weight % 1 == 0 and weight < 2**53 for weight in [total, offset, *counters.values()]):
        raise IncompatibleSketchError("cannot export: DataSketches needs whole weights")
    if total and not counters:
        raise IncompatibleSketchError("cannot export: no item is held, so DataSketches would lose the weight")
    # Their table is at most three quarters full.
    most = max(_table_for(2 * contents.size - 2), _table_for(len(counters)))
    if not total:
        return _HEADER.pack(1, 1, _FAMILY, most, _LEAST_TABLE, _EMPTY)
    return (
        _HEADER.pack(4, 1, _FAMILY, most, _table_for(len(counters)), 0)
        + _TOTALS.pack(len(counters), int(total), int(offset))
        + struct.pack(f"<{len(counters)}Q", *map(int, counters.values()))
        + b"".join(_pack_item(str(item) if text else item) for item in counters)
    )


def read(data: bytes, kind: Any, text: bool = False) -> Contents:
    if kind not in (None, str, int):
        raise TypeError("items must be str or int")
    with reading("frequent-items"):
        words, version, family, most, _, flags = _HEADER.unpack_from(data)
        require(family == _FAMILY, f"its family is {family}, not {_FAMILY}")
        require(version == 1 and words == (1 if flags & _EMPTY else 4), "its header is of no known version")
        require(_LEAST_TABLE <= most <= _MOST_TABLE, "its size is impossible")
        size = (3 << most) // 8 + 1
        if words == 1:
            return Contents(size, [], 0, 0)
        count, total, offset = _TOTALS.unpack_from(data, _HEADER.size)
        start = _HEADER.size + _TOTALS.size
        weights = numbers("Q", count, data, start)
        items = _unpack_items(data[start + 8 * count :], count, str if text else kind)
        if text and kind is int:
            items = list(map(int, items))
        counters = dict(zip(items, weights, strict=True))
        require(len(counters) == count < 2 * size and all(weights), "its counters are impossible")
        require(max(sum(weights), offset) <= total < MAX_COUNT, "its totals are impossible")
        return Contents(size, list(counters.items()), total, offset)


def _require_exportable(item: Any) -> None:
    if not (type(item) is str or (type(item) is int and -(2**63) <= item < 2**63)):
        raise IncompatibleSketchError(f"cannot export an item of type {type(item).__name__} to DataSketches")


def _table_for(count: int) -> int:
    return max(_LEAST_TABLE, (math.ceil(4 * count / 3) - 1).bit_length())


def _pack_item(item: str | int) -> bytes:
    if isinstance(item, int):
        return item.to_bytes(8, "little", signed=True)
    text = item.encode(errors="backslashreplace")
    return len(text).to_bytes(4, "little") + text


def _unpack_items(data: bytes, count: int, kind: Any) -> list[Any]:
    could_be_integers = kind is not str and len(data) == 8 * count
    try:
        strings = [] if kind is int else _unpack_strings(data, count)
        # Strings of four bytes are as long as integers. Small integers would read as control characters.
        if kind is not int and (not could_be_integers or all(text.isprintable() for text in strings)):
            return strings
    except ValueError:
        if not could_be_integers:
            raise
    require(could_be_integers, "its length does not match its header")
    return list(numbers("q", count, data, 0))


def _unpack_strings(data: bytes, count: int) -> list[str]:
    strings, at = [], 0
    for _ in range(count):
        end = at + 4 + int.from_bytes(data[at : at + 4], "little")
        require(end <= len(data), "it is cut short")
        strings.append(data[at + 4 : end].decode())
        at = end
    require(at == len(data), "its length does not match its header")
    return strings
