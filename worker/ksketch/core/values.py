"""What decoded values mean: as measurements, and as JSON."""

import base64
import math
import re
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

_INTEGER = re.compile(r"[+-]?[0-9]{1,300}")
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_JSON_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+(?:[eE][+-]?[0-9]+)?|[eE][+-][0-9]+)?")
_TRUTHS = {"true": True, "false": False}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LARGEST_FLOAT = 1.7976931348623157e308


def as_number(value: object) -> int | float | None:
    """The finite number that a value is or spells, or None."""
    if isinstance(value, str):
        text = value.strip()
        if _INTEGER.fullmatch(text):
            return int(text)
        value = float(text) if _DECIMAL.fullmatch(text) else None
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= _LARGEST_FLOAT:
        return value
    return None


def typed(text: str) -> Any:
    """A value from a format that has only text.

    It stays text where a number would lose its spelling: 1.10 and 007 may be codes. They can still be measured.
    """
    if _JSON_NUMBER.fullmatch(text) and (number := as_number(text)) is not None:
        return number if repr(whole_if_possible(number)) == text else text
    return _TRUTHS.get(text.lower(), text)


def whole_if_possible(number: int | float) -> int | float:
    """As groups and items have it: 1.0 is 1."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def plain(value: Any) -> Any:
    """The value in the types of strict JSON. NaN and the infinities become null."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="backslashreplace").decode()
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {str(plain(key)): plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if isinstance(value, bytes | bytearray):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return "base64:" + base64.b64encode(value).decode()
    if isinstance(value, Decimal):
        exact = value.is_finite() and value.adjusted() < 300 and value == value.to_integral_value()
        return int(value) if exact else plain(float(value)) if value.is_finite() else None
    if isinstance(value, date | time):
        return value.isoformat()
    return str(value)


def iso_time(moment: int) -> str:
    """Epoch milliseconds as ISO 8601 in UTC."""
    precision = "milliseconds" if moment % 1000 else "seconds"
    return (_EPOCH + timedelta(milliseconds=moment)).isoformat(timespec=precision).replace("+00:00", "Z")


def epoch_milliseconds(moment: datetime) -> int:
    """The time of a datetime. One without a zone is in UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(milliseconds=1)


def identity(value: Any) -> Any:
    """A hashable form under which 1 and 1.0 are equal, and True is not. None for what is absent or unusable."""
    return _identity(plain(value))


def _identity(value: Any) -> Any:
    if isinstance(value, dict):
        return frozenset((key, _identity(inner)) for key, inner in value.items())
    if isinstance(value, list):
        return tuple(map(_identity, value))
    return (bool, value) if isinstance(value, bool) else value
