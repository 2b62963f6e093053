"""Loads the module of an input format, so that a format's library is imported only when it is used.

The module has `value_decoder(options)`. It may have `from_json(payload)`, which lets `send` write the format.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

from ksketch.job.input import Input
from ksketch.job.input_formats import FORMATS

Decode = Callable[[bytes], Any]
Encode = Callable[[bytes], bytes]


def value_decoder(options: Input) -> Decode:
    decode: Decode = _module(options.format).value_decoder(options)
    return decode


def file_encoder(format: str) -> Encode | None:
    """Makes a record's value from a payload that was read from a file. None if the format cannot be written."""
    if FORMATS[format].lines or FORMATS[format].native_files:
        return lambda line: line
    return getattr(_module(format), "from_json", None)


def _module(format: str) -> ModuleType:
    return import_module(f"ksketch.decoding.{FORMATS[format].module}")
