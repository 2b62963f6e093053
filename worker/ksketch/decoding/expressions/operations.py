"""What each operator and function of an expression means. The compiled shortcuts in program.py must agree with these.

Values are those of JSON, in which a whole number is always an int. None is missing, and INVALID is unusable.
An operation is given neither. It raises ValueError or ArithmeticError to have an invalid result.
"""

import json
import math
import operator
import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any, Final

import msgspec

from ksketch.core.expressions.signatures import linear_pattern
from ksketch.core.expressions.tree import EQUAL, GREATER, LESS
from ksketch.core.paths import ABSENT, Elements, member_lookup
from ksketch.core.values import as_number, identity, plain, whole_if_possible
from ksketch.decoding.row import nests_deeper

INVALID: Final = math.nan
"""As NaN in a record, it is there but cannot be used."""

Operation = Callable[..., Any]

LONGEST_TEXT = 2**20
DEEPEST_JSON = 100
_LONGEST_JOIN = 2**16
_LONGEST_NORMALIZED = 4096
"""Sorting a run of accents takes time with the square of its length."""
_LARGEST_EXPONENT = 1024
_MOST_DIGITS = 308

_NANOSECONDS = {"ns": 1, "us": 1000, "\xb5s": 1000, "\u03bcs": 1000, "ms": 10**6, "s": 10**9, "sec": 10**9}
_NANOSECONDS |= {"m": 60 * 10**9, "min": 60 * 10**9, "h": 3600 * 10**9, "d": 86_400 * 10**9}
_AMOUNT = r"[0-9]{1,20}+(?:\.[0-9]{1,20}+)?"
_WITH_UNIT = re.compile(rf"({_AMOUNT}) ?([a-z\xb5\u03bc]{{1,3}}+) ?")
_DURATION = re.compile(rf"(?:{_WITH_UNIT.pattern}){{1,7}}")
_ISO_DURATION = re.compile(rf"P(?=.)(?:({_AMOUNT})D)?(?:T(?=.)(?:({_AMOUNT})H)?(?:({_AMOUNT})M)?(?:({_AMOUNT})S)?)?")
_CLOCK_DURATION = re.compile(rf"(?:([0-9]{{1,9}})\.)?([0-9]{{1,9}}):([0-9]{{2}}):({_AMOUNT})")
_URL = re.compile(r"(?:[A-Za-z]++://[^/?#]*+)?+([^?#]*+)")
_ID = re.compile(r"[0-9]++|(?=[^0-9]*+[0-9])[0-9a-fA-F-]{8,}+|(?=(?:[^0-9]*+[0-9]){3})[0-9A-Za-z_]{16,}+")


def apply(operation: Operation, operands: list[Any]) -> Any:
    try:
        return operation(*operands)
    except (ValueError, ArithmeticError):
        return INVALID


def settled(value: Any) -> Any:
    """A decoded value or a result, as an operand."""
    if value is None or value is ABSENT:
        return None
    if isinstance(value, Elements):
        return value
    value = plain(value)
    return INVALID if value is None else whole_if_possible(value)


def number(value: Any) -> Any:
    if (found := as_number(value)) is None:
        raise ValueError("not a number")
    return whole_if_possible(found)


def text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list | dict):
        raise ValueError("not text")
    return repr(value).lower()


def _short_text(value: Any, longest: int = LONGEST_TEXT) -> str:
    if len(found := text(value)) > longest:
        raise ValueError("too long")
    return found


def _arithmetic(calculate: Operation) -> Operation:
    """A result beyond a double is no number, so an integer never has more than 1,024 bits."""
    return lambda *operands: number(calculate(*map(number, operands)))


def _divide(left: Any, right: Any) -> Any:
    if isinstance(left, int) and isinstance(right, int) and left % right == 0:
        return left // right
    return float(left) / float(right)


def _power(base: Any, exponent: Any) -> Any:
    if not (isinstance(base, int) and isinstance(exponent, int) and exponent >= 0):
        return math.pow(base, exponent)
    if (abs(base).bit_length() - 1) * exponent > _LARGEST_EXPONENT:
        raise OverflowError
    return base**exponent


def _round(value: Any, digits: Any = 0) -> Any:
    if not isinstance(digits, int) or abs(digits) > _MOST_DIGITS:
        raise ValueError("not a number of digits")
    return round(value, digits)


def compare_text(outcomes: int, left: Any, right: Any) -> bool:
    if not (isinstance(left, str) and isinstance(right, str)):
        raise ValueError("not text")
    return _is_in_order(outcomes, left, right)


def compare(outcomes: int, left: Any, right: Any) -> bool:
    numbers = as_number(left), as_number(right)
    return compare_text(outcomes, left, right) if None in numbers else _is_in_order(outcomes, *numbers)


def _is_in_order(outcomes: int, left: Any, right: Any) -> bool:
    return bool(outcomes & (LESS if left < right else EQUAL if left == right else GREATER))


def equals(left: Any, right: Any) -> bool:
    if isinstance(left, str) != isinstance(right, str):
        return (spelt := as_number(left)) is not None and spelt == as_number(right)
    return bool(identity(left) == identity(right))


def one_of(choices: list[Any], numbers: int) -> Operation:
    """So many of the choices, from the first, also match text that spells them."""
    exactly, by_value = set(map(identity, choices)), set(choices[:numbers])

    def test(value: Any) -> bool:
        if isinstance(value, str):
            return value in exactly or (numbers > 0 and as_number(value) in by_value)
        return not isinstance(value, list | dict) and identity(value) in exactly

    return test


def contains(whole: Any, part: Any) -> bool:
    if not isinstance(whole, list):
        return text(part) in (whole if isinstance(whole, dict) else text(whole))
    if isinstance(part, list | dict):
        return identity(part) in identity(whole)
    spelt = as_number(part)
    if isinstance(part, str):
        return part in whole or (
            spelt is not None and any(equals(each, spelt) for each in whole if type(each) is not str)
        )
    return any(equals(each, part) for each in whole)


def join(left: Any, right: Any) -> str:
    return _short_text(text(left) + text(right), _LONGEST_JOIN)


def together(*values: Any) -> list[Any] | None:
    """Several fields as one item. Unlike other operations, it is given None for those that it cannot use."""
    return None if values.count(None) == len(values) else list(values)


def route(url: Any) -> str:
    match = _URL.match(_short_text(url))
    path = match[1] if match else ""
    return "/".join(["{id}" if _ID.fullmatch(segment) else segment for segment in path.split("/")]) or "/"


def duration_ms(value: Any) -> float:
    """A bare number has no unit to go by, unless it is zero."""
    whole = _short_text(value).strip()
    spelt = whole.removeprefix("-")
    if _DURATION.fullmatch(spelt):
        parts = _WITH_UNIT.findall(spelt)
    elif match := _ISO_DURATION.fullmatch(spelt) or _CLOCK_DURATION.fullmatch(spelt):
        parts = list(zip(match.groups("0"), "dhms", strict=True))
    elif as_number(spelt) == 0:
        return 0
    else:
        raise ValueError("not a duration")
    if any(unit not in _NANOSECONDS for _, unit in parts):
        raise ValueError("not a unit")
    nanoseconds = sum(Fraction(amount) * _NANOSECONDS[unit] for amount, unit in parts)
    return float(nanoseconds / 10**6) * (1 if spelt == whole else -1)


def normalize(form: str, value: Any) -> str:
    found = text(value)
    return found if found.isascii() else unicodedata.normalize(form, _short_text(found, _LONGEST_NORMALIZED))  # type: ignore[arg-type]


def extractor(pattern: str) -> Operation:
    compiled = linear_pattern(pattern)
    search, group = compiled.search, compiled.groups

    def extract(value: Any) -> bytes | None:
        match = search(_short_text(value).encode())
        return None if match is None else match[group]

    return extract


def json_reader(suffix: str) -> Operation:
    """Gives only the part that the suffix leads to, so that the rest is never made into an item."""
    find = member_lookup(suffix)

    def read(value: Any) -> Any:
        found = find(_decode_json(_short_text(value)) if isinstance(value, str) else value)
        return INVALID if nests_deeper(found, DEEPEST_JSON) else found

    return read


@lru_cache(maxsize=4)
def _decode_json(document: str) -> Any:
    """Remembered, as a job often reads several fields of one text."""
    try:
        try:
            return msgspec.json.decode(document)
        except msgspec.DecodeError as error:
            if "NaN" in document or "Infinity" in document:
                return json.loads(document)
            raise ValueError("not JSON") from error
    except RecursionError:
        raise ValueError("nested too deeply") from None


OPERATIONS: dict[str, Operation] = {
    "+": _arithmetic(operator.add),
    "-": _arithmetic(operator.sub),
    "*": _arithmetic(operator.mul),
    "/": _arithmetic(_divide),
    "//": _arithmetic(operator.floordiv),
    "%": _arithmetic(operator.mod),
    "**": _arithmetic(_power),
    "==": equals,
    "abs": _arithmetic(abs),
    "contains": contains,
    "duration_ms": duration_ms,
    "endswith": lambda whole, end: text(whole).endswith(text(end)),
    "join": join,
    "len": lambda value: len(value if isinstance(value, list | dict) else text(value)),
    "lower": lambda value: _short_text(value).lower(),
    "not": operator.not_,
    "number": number,
    "round": _arithmetic(_round),
    "route": route,
    "startswith": lambda whole, start: text(whole).startswith(text(start)),
    "text": text,
    "together": together,
    "trim": lambda value: text(value).strip(),
}

OPERATIONS_BY_DETAIL: dict[str, Callable[[Any], Operation]] = {
    "compare": lambda outcomes: partial(compare, outcomes),
    "compare_text": lambda outcomes: partial(compare_text, outcomes),
    "extract": extractor,
    "json": json_reader,
    "member": member_lookup,
    "normalize": lambda form: partial(normalize, form),
}
