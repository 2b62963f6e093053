"""Applies `input.types`: the types of fields whose records do not say them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ksketch.core.paths import EACH, is_record_path, segments
from ksketch.decoding.binary import FROM_BYTES, read_binary
from ksketch.decoding.logical_types import COUNTED, Convert, base64_decimal, decimal


class StatedTypes:
    """A value that is not written in its type's way, such as a decimal that is a number already, is left as it is."""

    def __init__(self, types: Mapping[str, str]) -> None:
        in_value = {path: name for path, name in types.items() if not is_record_path(path)}
        self._fields = [(segments(path.replace(EACH, "")), converter(name)) for path, name in in_value.items()]

    def apply(self, document: Any) -> Any:
        for path, convert in self._fields:
            _replace(document, path, convert)
        return document


def _replace(document: Any, path: tuple[str, ...], convert: Convert) -> None:
    """An array on the way, or at the end, stands for each of its elements."""
    for inner in document if isinstance(document, list) else [document]:
        if not isinstance(inner, dict):
            continue
        for cut in range(len(path), 0, -1):
            if (key := ".".join(path[:cut])) not in inner:
                continue
            if cut < len(path):
                _replace(inner[key], path[cut:], convert)
            else:
                inner[key] = list(map(convert, inner[key])) if isinstance(inner[key], list) else convert(inner[key])


def converter(name: str) -> Convert:
    if name in FROM_BYTES:
        return lambda value: read_binary(value, name)
    if name in COUNTED:
        return lambda value: COUNTED[name](value) if type(value) is int else value
    stated_scale = name.removeprefix("decimal").strip("()")

    def convert(value: Any) -> Any:
        unscaled: Any
        scale: Any
        unscaled, scale = (value.get("value"), value.get("scale")) if isinstance(value, dict) else (value, stated_scale)
        with suppress(ValueError, TypeError, OverflowError):
            return decimal(unscaled, int(scale)) if isinstance(unscaled, bytes) else base64_decimal(unscaled, scale)
        return value

    return convert
