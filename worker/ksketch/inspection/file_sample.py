"""Takes the first records of a file whose kind is not known. It reads the file once, since that may be a pipe."""

import io
import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from ksketch.decoding.record import PlainRecord, Record
from ksketch.errors import InputError
from ksketch.files.csv_rows import NotUtf8Error
from ksketch.files.reader import opened, payloads_in
from ksketch.inspection.detection import TEXT_FORMATS, Options, as_input, plain_text_advice, text_format
from ksketch.inspection.log_lines import is_csv, is_prose

_RECORDS, _FIRST_LINES, _MOST_BYTES = 10_000, 300, 64 << 20
_JSON = re.compile(rb'\x1e?\{|"\{|\[\s*(?:[{\[\]"]|$)')
_NOT_ASCII = re.compile(r'[^\s"]{0,20}[^\x00-\x7f][^\s"]{0,20}')


@dataclass
class FileSample:
    records: list[Record]
    options: Options = field(default_factory=dict)
    """Those of `input` that the file cannot be read without."""
    guesses: list[str] = field(default_factory=list)
    """What the user should check of them."""


def sample_file(path: str) -> FileSample:
    with opened(path) as stream:
        start = _Start(stream)
        lines = start.records(TEXT_FORMATS[0], _FIRST_LINES)
        texts = [line.value() or b"" for line in lines]
        first = texts[0] if texts else b""
        if not lines or _JSON.match(first) or not first.decode(errors="replace").expandtabs().isprintable():
            return _in_any_encoding(start)
        # A log with commas would pass for CSV, and CSV that opens with a time for a log. Only CSV has a header.
        if text_format(lines) and not is_csv(texts):
            return FileSample(start.records(TEXT_FORMATS[0], _RECORDS))
        if not is_prose(texts):
            return _in_any_encoding(start)
    raise InputError(f"{path} is {plain_text_advice(first)}")


def _in_any_encoding(start: "_Start") -> FileSample:
    with suppress(NotUtf8Error):
        return FileSample(start.records({}, _RECORDS))
    try:
        return _in_encoding(start, "cp1252")
    except UnicodeDecodeError:
        # This one has a character for every byte.
        return _in_encoding(start, "latin-1")


def _in_encoding(start: "_Start", encoding: str) -> FileSample:
    options = {"csv": {"encoding": encoding}}
    records = start.records(options, _RECORDS)
    words = (_NOT_ASCII.search((record.value() or b"").decode()) for record in records)
    example = next((f", in which it has {word[0]!r}" for word in words if word), "")
    guess = f"The file is not UTF-8, and is read as {encoding}{example}. If that is wrong, save it as UTF-8."
    return FileSample(records, options, [guess])


class _Start:
    """Keeps what it has read of a stream, to read it again under other options."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._kept = stream, bytearray()

    def records(self, options: Options, count: int) -> list[Record]:
        payloads = payloads_in(io.BufferedReader(_Again(self._stream, self._kept)), as_input(options))
        records: list[Record] = []
        size = 0
        for offset, payload in enumerate(islice(payloads, count)):
            records.append(PlainRecord(payload, offset))
            if (size := size + len(payload)) > _MOST_BYTES:
                break
        return records


class _Again(io.RawIOBase):
    """Gives the bytes that are kept, and then keeps and gives further ones."""

    def __init__(self, stream: Any, kept: bytearray) -> None:
        self._stream, self._kept, self._position = stream, kept, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._position == len(self._kept):
            self._kept += self._stream.read1(len(buffer))
        data = self._kept[self._position : self._position + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
