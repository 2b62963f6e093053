"""The formats by which a time can be read: auto, a unit, or a strptime pattern."""

import re
from datetime import UTC, datetime
from typing import Literal

_TIME_FORMATS = ("auto", "days", "seconds", "milliseconds", "microseconds", "nanoseconds", "spreadsheet")


def directives(pattern: str) -> set[str]:
    """The letters of a strptime pattern's % codes."""
    return set(re.findall(r"%(.)", pattern)) - {"%"}


def left_out(pattern: str) -> Literal["year", "date"] | None:
    """What a strptime pattern leaves to be taken from the record. Raises ValueError if that would not be enough."""
    given = directives(pattern)
    if given & set("YyGcx"):
        return None
    if given & set("mbBj"):
        return "year"
    if given & set("HIX") and "d" not in given:
        return "date"
    raise ValueError("a pattern can leave out the year or the whole date, but no other part. Add the month")


def check_time_format(format: str) -> str:
    if "%" in format:
        whole = f"%Y {format}" if not directives(format) & set("YyGcx") else format
        try:
            datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(whole), whole)
        except (ValueError, re.error) as error:
            raise ValueError(f"not a strptime pattern: {error}") from None
        left_out(format)
    elif format not in _TIME_FORMATS:
        raise ValueError(f"use {', '.join(_TIME_FORMATS)}, or a strptime pattern such as '%d/%m/%Y %H:%M'")
    return format
