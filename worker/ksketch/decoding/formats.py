"""Loads the module of an input format, so that a format's library is imported only when it is used.

The module has `value_decoder(options)`. It may have `from_json(payload)`, which lets `send` write the format.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

from ksketch.decoding.compression import SIGNATURES, DamagedError, inflate
from ksketch.errors import BadRecordError
from ksketch.job.input import Input
from ksketch.job.input_formats import FORMATS
from ksketch.job.model import Limits

Decode = Callable[[bytes], Any]
Encode = Callable[[bytes], bytes]

MOST_IN_A_VALUE = 100_000
"""Of lines, messages or pairs. Each takes far more memory than the few bytes that it may come in."""


class Several(list[Any]):
    """The documents of a value that holds more than one. Each has its own envelope and its own events."""


def too_many(parts: str) -> BadRecordError:
    return BadRecordError(f"over {MOST_IN_A_VALUE:,} {parts} in one value: have the producer send smaller ones")


def value_decoder(options: Input, limits: Limits | None = None, check: Callable[[bytes], None] | None = None) -> Decode:
    """Reads a value in the job's format, compressed or not. `check` can refuse it before it is decoded."""
    decode: Decode = _module(options.format).value_decoder(options)
    largest, may_start_so = (limits or Limits()).record_size, FORMATS[options.format].has_schema

    def inflate_and_decode(payload: bytes) -> Any:
        if payload.startswith(SIGNATURES):
            try:
                payload = inflate(payload, largest)
            except DamagedError:
                # Under a schema, a plain value can start with any bytes.
                if not may_start_so:
                    raise
        if check is not None:
            check(payload)
        return decode(payload)

    return inflate_and_decode


def file_encoder(format: str) -> Encode | None:
    """Makes a record's value from a payload that was read from a file. None if the format cannot be written."""
    if FORMATS[format].lines or FORMATS[format].native_files:
        return lambda line: line
    return getattr(_module(format), "from_json", None)


def _module(format: str) -> ModuleType:
    return import_module(f"ksketch.decoding.{FORMATS[format].module}")
