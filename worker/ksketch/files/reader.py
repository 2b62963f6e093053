"""Streams a data file as record values. Its kind is told from its content, not its name."""

import codecs
import gzip
import io
import json
import os
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from itertools import chain, islice
from typing import Any

import msgspec
from rich.console import Console
from rich.markup import escape
from rich.progress import wrap_file

from ksketch.core.text import printable
from ksketch.core.values import plain
from ksketch.errors import InputError, KsketchError
from ksketch.files.csv_rows import read_csv
from ksketch.files.json_values import is_json_object, read_json_values
from ksketch.files.otlp_requests import otlp_layout, read_otlp
from ksketch.job import Job
from ksketch.job.input import Input
from ksketch.job.input_formats import FORMATS

_LOOK_AHEAD = 50
_SNIFFED = 1 << 16
_OTHER_FORMATS = {b"PK\x03\x04": "a zip archive or a workbook", b"PAR1": "Parquet", b"\x28\xb5\x2f\xfd": "zstd"}


class _CsvPayloads(map):  # type: ignore[type-arg]
    pass


def as_read_from_file(job: Job, path: str | None = None) -> Job:
    """The job that decodes what `read_payloads` gives: records of its own format where a file holds them, or JSON."""
    if FORMATS[job.input.format].lines or FORMATS[job.input.format].native_files:
        return job
    options = job.input.model_copy(update={"format": "json"})
    return job.model_copy(update={"input": options.as_from_csv() if path and holds_csv(path, options) else options})


def holds_csv(path: str, options: Input) -> bool:
    """By its start, which is left to be read again. `read_payloads` reports whatever is wrong with it."""
    with suppress(OSError, zlib.error, UnicodeError, KsketchError):
        start = b""
        if path == "-":
            start = sys.stdin.buffer.peek(_SNIFFED)  # type: ignore[union-attr]
        elif os.path.isfile(path):
            with open(path, "rb") as file:
                start = file.read(_SNIFFED)
        if start.startswith(b"\x1f\x8b"):
            start = zlib.decompressobj(wbits=31).decompress(start, _SNIFFED)
        return isinstance(_payloads(io.BufferedReader(io.BytesIO(start)), options, set()), _CsvPayloads)
    return False


def read_payloads(path: str, options: Input, paths: Iterable[str] = (), progress: bool = False) -> Iterator[bytes]:
    """`-` is standard input. `paths` are the fields that the job reads."""
    with opened(path) as stream, ExitStack() as bars:
        if progress and sys.stderr.isatty() and (size := os.fstat(stream.fileno()).st_size):
            title, console = escape(printable(path)), Console(stderr=True)
            bar = wrap_file(stream, size, description=title, console=console, transient=True)
            stream = io.BufferedReader(bars.enter_context(bar))
        yield from payloads_in(stream, options, paths)


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """Whatever goes wrong while it is read becomes an InputError that names the file."""
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as stream:
            yield stream
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    except KsketchError as error:
        raise InputError(f"{path}: {error}") from None


def payloads_in(stream: Any, options: Input, paths: Iterable[str] = ()) -> Iterator[bytes]:
    is_gzipped = stream.peek(2)[:2] == b"\x1f\x8b"
    return _payloads(gzip.GzipFile(fileobj=stream) if is_gzipped else stream, options, set(paths))


def _payloads(stream: Any, options: Input, paths: set[str]) -> Iterator[bytes]:
    start = stream.peek(4)[:4]
    if start == b"Obj\x01":
        return _read_avro(stream, options)
    if start in _OTHER_FORMATS:
        raise InputError(f"this is {_OTHER_FORMATS[start]}. Export it as CSV or JSON Lines.")
    if layout := otlp_layout(stream.peek(4096)[:4096]):
        return read_otlp(stream, layout)
    encoding: str = json.detect_encoding(start)
    if encoding == "utf-8" and options.csv.encoding:
        encoding = options.csv.encoding
    # Bytes that are not UTF-8 pass through, so that such a record becomes a dead letter and the rest are read.
    errors = "surrogateescape" if codecs.lookup(encoding).name.startswith("utf-8") else "strict"
    text = io.TextIOWrapper(stream, encoding, errors)
    head = list(islice(iter(lambda: text.readline(1 << 20), ""), _LOOK_AHEAD))
    filled = [line for line in head if line.strip()]
    first = filled[0].lstrip() if filled else ""
    objects = sum(is_json_object(line) for line in filled if line.startswith(("{", '"{', "\x1e{")))
    by_line = FORMATS[options.format].lines
    if not by_line and (first.startswith("[") or (first.startswith("{") and not objects)):
        return read_json_values(chain(head, iter(lambda: text.read(1 << 16), "")))
    lines = chain(io.StringIO("".join(head) + text.readline()), text)
    if by_line or objects or not filled:
        return (line.strip().encode(errors="surrogateescape") for line in lines if not line.isspace())
    return _CsvPayloads(msgspec.json.encode, read_csv(lines, options.csv, paths))


def _read_avro(stream: Any, options: Input) -> Iterator[bytes]:
    from ksketch.decoding.avro import read_container

    try:
        for record in read_container(stream, options):
            yield msgspec.json.encode(plain(record))
    except Exception as error:
        raise InputError(f"the Avro container cannot be read: {error or type(error).__name__}.") from None
