"""The formats by which a time can be read: auto, a unit, or a strptime pattern."""

import re
from datetime import UTC, datetime
from typing import Literal

_TIME_FORMATS = ("auto", "days", "seconds", "milliseconds", "microseconds", "nanoseconds", "spreadsheet")


def directives(pattern: str) -> set[str]:
    """The letters of a strptime pattern's % codes."""
    return set(re.findall(r"%(.)", pattern)) - {"%"}


def left_out(pattern: str) -> Literal["year", "month", "date", "hour"] | None:
    """The smallest part that a strptime pattern leaves to be taken from the record, with all larger ones."""
    given = directives(pattern)
    if given & set("YyGcx"):
        return None
    if given & set("mbBj"):
        return "year"
    if "d" in given:
        return "month"
    return "date" if given & set("HIX") else "hour"


def check_time_format(format: str) -> str:
    if "%" in format:
        whole = f"%Y {format}" if not directives(format) & set("YyGcx") else format
        try:
            datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(whole), whole)
        except (ValueError, re.error) as error:
            raise ValueError(f"not a strptime pattern: {error}") from None
    elif format not in _TIME_FORMATS:
        raise ValueError(f"use {', '.join(_TIME_FORMATS)}, or a strptime pattern such as '%d/%m/%Y %H:%M'")
    return format
