"""Integers, UUIDs and addresses that come as bytes."""

import base64
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address
from typing import Any
from uuid import UUID

from ksketch.core.values import as_number


def _integer(data: bytes) -> int:
    """As Kafka's own serialisers write it."""
    if len(data) not in (1, 2, 4, 8):
        raise ValueError
    return int.from_bytes(data, signed=True)


def _address(data: bytes | int) -> str:
    address = ip_address(data)
    return str(getattr(address, "ipv4_mapped", None) or address)


FROM_BYTES: dict[str, Callable[[bytes], Any]] = {
    "integer": _integer,
    "uuid": lambda data: str(UUID(bytes=data)),
    "address": _address,
}
"""By their names in `input.types`."""

_FROM_TEXT: dict[str, Callable[[str], Any]] = {"integer": as_number, "uuid": UUID, "address": ip_address}


def read_binary(value: Any, kind: str) -> Any:
    """A value of another size or type stays as it is."""
    with suppress(ValueError):
        if isinstance(value, bytes):
            return FROM_BYTES[kind](value) if value else None
        if isinstance(value, str) and not _is_spelt_out(value, kind):
            return FROM_BYTES[kind](_bytes_in(value))
        if kind == "address" and type(value) is int and -(2**31) <= value < 2**32:
            return _address(value % 2**32)
    return value


def _is_spelt_out(text: str, kind: str) -> bool:
    with suppress(ValueError):
        return _FROM_TEXT[kind](text) is not None
    return False


def _bytes_in(text: str) -> bytes:
    """JSON has bytes in base64, which is padded at each size of ours. Those of an Avro file may come as UTF-8."""
    if text.endswith("="):
        with suppress(ValueError):
            return base64.b64decode(text.removeprefix("base64:"), validate=True)
    if text.isprintable():
        raise ValueError
    return text.encode()
