"""msgpack for the values that have no fast path: None, huge integers, sequences and mappings."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import msgpack

MAX_DEPTH = 200
_BIG_INTEGER = 1
_TUPLE_MARK = msgpack.ExtType(2, b"")
_PLAIN_TYPES = (type(None), bool, int, float, str, bytes, list, tuple, dict)


def plain(value: Any) -> Any:
    """The built-in value that stands for a subclass, a numpy scalar or the like. Else TypeError."""
    if type(value) in _PLAIN_TYPES:
        return value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if isinstance(value, tuple | list):
        return tuple(value)
    if isinstance(value, Mapping):
        return dict(value)
    if getattr(value, "dtype", None) == "bool" and value.shape == ():
        return bool(value)
    raise TypeError(
        f"a sketch cannot hold a {type(value).__name__}: "
        "use text, bytes, numbers, booleans, None, or lists, tuples and dicts of these"
    )


def pack_canonical(value: Any) -> bytes:
    """Equal values give equal bytes: 1.0 is 1, a list is a tuple, and a dict's order does not count."""
    return _pack(_prepare(value, True, 0))


def unpack_canonical(data: bytes) -> Any:
    return _unpack(data, True)


def pack_exact(value: Any) -> bytes:
    """For sampled items, which come back as they went in."""
    return _pack(_prepare(value, False, 0))


def unpack_exact(data: bytes) -> Any:
    return _unpack(data, False)


def _prepare(value: Any, canonical: bool, depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise ValueError(f"an item is nested more than {MAX_DEPTH} deep")
    value = plain(value)
    if isinstance(value, tuple | list):
        parts = tuple([_prepare(part, canonical, depth + 1) for part in value])
        return (_TUPLE_MARK, *parts) if isinstance(value, tuple) and not canonical else parts
    if isinstance(value, dict):
        keys = [_prepare(key, canonical, depth + 1) for key in value]
        pairs = zip(keys, [_prepare(part, canonical, depth + 1) for part in value.values()], strict=True)
        return dict(sorted(pairs, key=lambda pair: _pack(pair[0])) if canonical else pairs)
    if canonical and isinstance(value, float):
        if not math.isfinite(value):
            raise ValueError(f"{value} cannot be counted as an item")
        if value.is_integer():
            value = int(value)
    if isinstance(value, int) and not -(2**63) <= value < 2**64:
        digits = value.to_bytes(value.bit_length() // 8 + 1, "little", signed=True)
        return msgpack.ExtType(_BIG_INTEGER, digits)
    return value


def _pack(prepared: Any) -> bytes:
    packed: bytes = msgpack.packb(prepared, unicode_errors="surrogatepass", buf_size=256)
    return packed


def _unpack(data: bytes, canonical: bool) -> Any:
    try:
        # Skipping allocates nothing, and shows that no header claims more than the bytes hold.
        checker = msgpack.Unpacker(max_buffer_size=len(data) + 1)
        checker.feed(data)
        checker.skip()
        value = msgpack.unpackb(
            data,
            use_list=not canonical,
            list_hook=None if canonical else _restore_tuple,
            ext_hook=_restore_extension,
            strict_map_key=False,
            unicode_errors="surrogatepass",
        )
        if _pack(_prepare(value, canonical, 0)) == data:
            return value
    except (TypeError, msgpack.UnpackException) as error:
        raise ValueError("an item is not valid msgpack") from error
    raise ValueError("an item is not packed as this library packs it")


def _restore_extension(code: int, data: bytes) -> Any:
    return int.from_bytes(data, "little", signed=True) if code == _BIG_INTEGER else _TUPLE_MARK


def _restore_tuple(parts: list[Any]) -> Any:
    return tuple(parts[1:]) if parts and parts[0] is _TUPLE_MARK else parts
