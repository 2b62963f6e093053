"""What reading any image needs."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from streamsketch.errors import CorruptSketchError


@contextmanager
def reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, OverflowError, struct.error) as error:
        raise CorruptSketchError(f"cannot read the DataSketches {kind} image: {error}") from error


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def numbers(code: str, count: int, data: bytes, offset: int) -> tuple[Any, ...]:
    require(0 <= count <= len(data), "it is cut short")
    return struct.unpack_from(f"<{count}{code}", data, offset)
