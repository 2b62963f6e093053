"""Streams a file of OTLP in Protobuf: requests one after another, bare or each after its length."""

import re
from collections.abc import Iterator
from typing import IO

from ksketch.errors import InputError

_LENGTH = rb"[\x80-\xff]{0,4}[\x00-\x7f]"
# A request's first resource opens with an attribute's key, or is empty, or is left out for its first scope.
_REQUEST = rb"\n%b(?:\n%b\n%b\n|\n[\x00\x02]|\x12%b[\n\x12])" % ((_LENGTH,) * 4)
_OPENINGS = {
    "bare": re.compile(_REQUEST),
    # As the Collector's file exporter writes.
    "int32": re.compile(rb"[\x00-\x03]..." + _REQUEST, re.DOTALL),
    "varint": re.compile(_LENGTH + _REQUEST),
}
_LARGEST = 64 << 20


def otlp_layout(start: bytes) -> str | None:
    """None if a file that starts so is not OTLP in Protobuf."""
    # Text can open with line feeds too, but lacks this tag.
    if b"\x12" not in start:
        return None
    return next((layout for layout, opening in _OPENINGS.items() if opening.match(start)), None)


def read_otlp(stream: IO[bytes], layout: str) -> Iterator[bytes]:
    """Nothing marks where a bare request ends, so there each of its resources is a record."""
    from ksketch.decoding.length_prefixes import read_varint

    position = 0
    while opening := stream.read(1):
        if layout == "int32":
            opening += stream.read(3)
            size = int.from_bytes(opening) if len(opening) == 4 else -1
        else:
            tag = b"\n" if layout == "bare" else b""
            opening += stream.read(len(tag))
            while opening[-1] > 127 and len(opening) < 6 and (more := stream.read(1)):
                opening += more
            size = read_varint(opening, len(tag))[0] if opening.startswith(tag) else -1
        if not 0 <= size <= _LARGEST or len(body := stream.read(size)) < size:
            raise InputError(f"the OTLP message at byte {position:,} is cut short or damaged. Export the file again.")
        yield opening + body if layout == "bare" else body
        position += len(opening) + size
