"""KLL images, of doubles, floats, or integers of either width.

After the header come the count, the smallest k merged in, where each level starts in an array of the full capacity,
the minimum and maximum, and the values from level 0 up.
"""

import bisect
import math
import struct
from itertools import accumulate, pairwise
from typing import NamedTuple

from streamsketch.core.parameters import MAX_COUNT
from streamsketch.errors import IncompatibleSketchError
from streamsketch.interchange.checks import numbers, reading, require

_HEADER = struct.Struct("<BBBBHBx")  # preamble words, version, family, flags, k, least level capacity
_COUNTS = struct.Struct("<QHBx")  # count, smallest k, levels
_FAMILY, _EMPTY, _SORTED, _SINGLE = 15, 1, 2, 4
_LEAST_K, _MOST_K = 8, 65535
# DataSketches states a rank error of _ERROR_SCALE / k**_ERROR_POWER, at 99% confidence.
_ERROR_SCALE, _ERROR_POWER = 2.296, 0.9723
DELTA = 0.01
# By width. Read as floating point, integers below the first limit are subnormal or NaN. Below the second, they are
# beyond 1e±154 as doubles, and 1e±19 as floats.
_INTEGER_LIMITS = {8: (2**52, 2**61), 4: (2**23, 2**29)}


class Contents(NamedTuple):
    levels: list[list[float]]  # a value on level h stands for 2**h
    least: float
    most: float
    rank_error: float


def write(contents: Contents, floats: bool) -> bytes:
    levels, count = contents.levels, _count_of(contents.levels)
    values = [value for level in levels for value in level]
    stated = _k_for(contents.rank_error)
    k = bisect.bisect_left(range(_MOST_K + 1), len(values), stated, key=lambda k: _capacity(k, len(levels)))
    if k > _MOST_K:
        raise IncompatibleSketchError(f"cannot export {len(values):,} values to DataSketches: raise epsilon")
    if count <= 1:
        header = _HEADER.pack(2, 1 + count, _FAMILY, _SINGLE if values else _EMPTY, k, _LEAST_K)
        return header + _pack(values, floats)
    starts = list(accumulate(map(len, levels[:-1]), initial=_capacity(k, len(levels)) - len(values)))
    return (
        _HEADER.pack(5, 1, _FAMILY, _SORTED, k, _LEAST_K)
        + _COUNTS.pack(count, stated, len(levels))
        + struct.pack(f"<{len(starts)}I", *starts)
        + _pack([contents.least, contents.most, *values], floats)
    )


def read(data: bytes, floats: bool | None, integers: bool | None) -> Contents:
    with reading("KLL"):
        words, version, family, flags, k, least_capacity = _HEADER.unpack_from(data)
        require(family == _FAMILY, f"its family is {family}, not {_FAMILY}")
        require(version in (1, 2) and least_capacity == _LEAST_K <= k, "it is not a compact image of a known version")
        require(words == (2 if flags & (_EMPTY | _SINGLE) else 5), "its header contradicts itself")
        if words == 2:
            values = _unpack(data[_HEADER.size :], 0 if flags & _EMPTY else 1, floats, integers)
            require(all(map(math.isfinite, values)), "a value is not finite")
            return Contents([values], min(values, default=0.0), max(values, default=0.0), _error_of(k))
        count, smallest_k, height = _COUNTS.unpack_from(data, _HEADER.size)
        require(0 < count < MAX_COUNT and 1 <= height <= 61 and _LEAST_K <= smallest_k <= k, "a size is impossible")
        offset = _HEADER.size + _COUNTS.size
        starts = [*numbers("I", height, data, offset), _capacity(k, height)]
        require(starts == sorted(starts), "its levels are out of order")
        least, most, *values = _unpack(data[offset + 4 * height :], 2 + starts[-1] - starts[0], floats, integers)
        require(all(least <= value <= most for value in values), "a value is outside the range")
        levels = [values[start - starts[0] : end - starts[0]] for start, end in pairwise(starts)]
        require(_count_of(levels) == count, "its levels do not add up")
        require(math.isfinite(least) and math.isfinite(most), "a value is not finite")
        return Contents(levels, least, most, _error_of(smallest_k))


def _count_of(levels: list[list[float]]) -> int:
    return sum(len(level) << h for h, level in enumerate(levels))


def _error_of(k: int) -> float:
    return _ERROR_SCALE / math.pow(k, _ERROR_POWER)


def _k_for(error: float) -> int:
    """The largest k whose stated error is no less than this."""
    return min(max(_LEAST_K, math.floor(math.pow(_ERROR_SCALE / error, 1 / _ERROR_POWER) + 1e-6)), _MOST_K)


def _capacity(k: int, height: int) -> int:
    return sum(max(_LEAST_K, (2 * k * 2**depth // 3**depth + 1) // 2) for depth in range(height))


def _pack(values: list[float], floats: bool) -> bytes:
    try:
        return struct.pack(f"<{len(values)}{'f' if floats else 'd'}", *values)
    except OverflowError:
        raise IncompatibleSketchError("cannot export as floats: a value is too large") from None


def _unpack(data: bytes, count: int, floats: bool | None, integers: bool | None) -> list[float]:
    if floats is None:
        floats = len(data) == 4 * count
    width = 4 if floats else 8
    require(len(data) == count * width, "its length does not match its header")
    as_integers = numbers("i" if floats else "q", count, data, 0)
    if integers is None:
        integers = _look_like_integers(as_integers, width)
    if integers:
        return [float(value) for value in as_integers]
    return list(numbers("f" if floats else "d", count, data, 0))


def _look_like_integers(values: tuple[int, ...], width: int) -> bool:
    surely, perhaps = _INTEGER_LIMITS[width]
    largest = max(map(abs, values), default=0)
    if surely <= largest < perhaps:
        raise ValueError("its values could be integers or floating point: pass integers=True or integers=False")
    return largest < surely
