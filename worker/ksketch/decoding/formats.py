"""Loads the module of an input format, so that a format's library is imported only when it is used.

The module has `value_decoder(options)`. It may have `from_json(payload)`, which lets `send` write the format.
One that takes `input.registry` also has `registry_decoder(options, part)`, whose decoder is given the record too.
One with a quick path has `picker(decoder, row, wanted, limits)`: see the package `picking`.
It may then have `transcoder(decoder)` too: see the package `transcoding`.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

from ksketch.decoding.compression import SIGNATURES, DamagedError, inflate
from ksketch.decoding.framing import Part
from ksketch.decoding.record import PlainRecord, Record
from ksketch.errors import BadRecordError
from ksketch.job.input import Input
from ksketch.job.input_formats import FORMATS
from ksketch.job.model import Limits

Decode = Callable[[bytes], Any]
DecodeRecord = Callable[[bytes, Record], Any]
Encode = Callable[[bytes], bytes]

_NO_RECORD = PlainRecord(None, 0)

MOST_IN_A_VALUE = 100_000
"""Of lines, messages or pairs. Each takes far more memory than the few bytes that it may come in."""


class Several(list[Any]):
    """The documents of a value that holds more than one. Each has its own envelope and its own events."""


def too_many(parts: str) -> BadRecordError:
    return BadRecordError(f"over {MOST_IN_A_VALUE:,} {parts} in one value: have the producer send smaller ones")


def bare_decoder(options: Input) -> Any:
    """The format's own. It is a DecodeRecord if the job has a registry, and otherwise a Decode."""
    return registry_decoder(options, "value") or _module(options.format).value_decoder(options)


def value_decoder(
    options: Input, limits: Limits | None = None, check: Callable[[bytes], None] | None = None, bare: Any = None
) -> DecodeRecord:
    """Reads a value in the job's format, compressed or not. `check` can refuse it before it is decoded."""
    decode, by_schema = bare or bare_decoder(options), uses_registry(options)
    largest, may_start_so = (limits or Limits()).record_size, FORMATS[options.format].has_schema

    def inflate_and_decode(payload: bytes, record: Record = _NO_RECORD) -> Any:
        if payload.startswith(SIGNATURES):
            try:
                payload = inflate(payload, largest)
            except DamagedError:
                # Under a schema, a plain value can start with any bytes.
                if not may_start_so:
                    raise
        if check is not None:
            check(payload)
        return decode(payload, record) if by_schema else decode(payload)

    return inflate_and_decode


def uses_registry(options: Input) -> bool:
    return options.registry is not None and FORMATS[options.format].has_schema


def registry_decoder(options: Input, part: Part) -> DecodeRecord | None:
    """None unless the job's records name their schemas in a registry."""
    if not uses_registry(options):
        return None
    decode: DecodeRecord = _module(options.format).registry_decoder(options, part)
    return decode


def file_encoder(format: str) -> Encode | None:
    """Makes a record's value from a payload that was read from a file. None if the format cannot be written."""
    if FORMATS[format].lines or FORMATS[format].native_files:
        return lambda line: line
    return getattr(_module(format), "from_json", None)


def picker_maker(format: str) -> Callable[..., Any] | None:
    return getattr(_module(format), "picker", None)


def transcoder_maker(format: str) -> Callable[[Any], Any] | None:
    return getattr(_module(format), "transcoder", None)


def _module(format: str) -> ModuleType:
    return import_module(f"ksketch.decoding.{FORMATS[format].module}")
