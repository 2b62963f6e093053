"""MongoDB's Extended JSON, versions 1 and 2, in which a typed value is an object such as {"$numberLong": "7"}."""

import base64
from collections.abc import Callable, Container
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

from ksketch.core.values import iso_time

_LONGEST_NUMBER = 100
_UUID_SUBTYPE = 4


def unwrapped(value: Any, kept: Container[str] = ()) -> Any:
    """The plain value. Wrappers whose keys are in `kept`, unknown ones and malformed ones stay objects."""
    if isinstance(value, list):
        return [unwrapped(inner, kept) for inner in value]
    if not isinstance(value, dict):
        return value
    if len(value) == 1 or value.keys() == {"$binary", "$type"}:
        kind = min(value)
        if kind in _WRAPPERS and kind not in kept:
            with suppress(ArithmeticError, LookupError, TypeError, ValueError):
                return _WRAPPERS[kind](value[kind] if len(value) == 1 else _as_version_2(value))
    return {key: unwrapped(inner, kept) for key, inner in value.items()}


def _as_version_2(binary: dict[str, Any]) -> dict[str, Any]:
    return {"base64": binary["$binary"], "subType": binary["$type"]}


def _number(kind: Callable[[str], Any]) -> Callable[[Any], Any]:
    def convert(text: Any) -> Any:
        if len(str(text)) > _LONGEST_NUMBER:
            raise ValueError
        return kind(str(text))

    return convert


def _date(value: Any) -> str | None:
    if isinstance(value, str):
        return value
    try:
        return iso_time(int(value["$numberLong"] if isinstance(value, dict) else value))
    except OverflowError:
        return None


def _binary(value: Any) -> str | bytes:
    data = base64.b64decode(value["base64"], validate=True)
    return str(UUID(bytes=data)) if int(value["subType"], 16) == _UUID_SUBTYPE else data


_WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "$oid": lambda text: text,
    "$uuid": lambda text: text,
    "$symbol": lambda text: text,
    "$numberInt": _number(int),
    "$numberLong": _number(int),
    "$numberDouble": _number(float),
    "$numberDecimal": _number(Decimal),
    "$date": _date,
    "$timestamp": lambda value: _date(int(value["t"]) * 1000),
    "$binary": _binary,
    "$undefined": lambda _: None,
}
