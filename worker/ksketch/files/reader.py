"""Streams a file of JSON Lines, gzipped or not."""

import gzip
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from io import BufferedReader
from typing import cast

from ksketch.errors import KsketchError


def read_payloads(path: str) -> Iterator[bytes]:
    """Each record's value. `-` is standard input."""
    try:
        with ExitStack() as files:
            raw = cast(BufferedReader, sys.stdin.buffer) if path == "-" else files.enter_context(open(path, "rb"))
            lines = files.enter_context(gzip.open(raw)) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            for line in lines:
                if payload := line.strip():
                    yield payload
    except (OSError, EOFError, zlib.error) as error:
        raise KsketchError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
