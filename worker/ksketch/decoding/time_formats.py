"""Which values of `timestamp.format` a value could need, where `auto` would refuse it or misread it."""

import re
from datetime import datetime

_SERIAL_DATES = (25_569, 73_051)
"""1970 to 2100, as a spreadsheet counts days."""
_DIGITS_ONLY = {10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
_DATE = re.compile(r"\d\d?(?P<mark>[-/. ])(?P<month>\d\d?|[A-Za-z]{3})(?P=mark)(?P<year>\d{4}|\d\d)(?!\d)", re.ASCII)
_TIME = re.compile(
    r"(?P<gap>,? |[T:_-])\d\d?(?P<mark>[:.])\d\d(?P<second>(?P=mark)\d\d(?:(?P<point>[.,:])\d+)?)?"
    r"(?:(?P<half> ?)[AaPp][Mm])?(?:(?P<space> ?)(?:(?P<offset>Z|[+-]\d\d:?\d\d)|[A-Z]{3,5}))?",
    re.ASCII,
)


def formats_for(value: object) -> list[str]:
    """By the value's shape alone: 14/03/2026 gets a pattern with the month first too."""
    text = str(value).strip()
    if re.fullmatch(r"\d{5}(?:\.\d+)?", text, re.ASCII):
        return ["spreadsheet"] if _SERIAL_DATES[0] <= float(text) < _SERIAL_DATES[1] else []
    if len(text) in _DIGITS_ONLY and text.isascii() and text.isdigit():
        return [_DIGITS_ONLY[len(text)]] if from_digits(text) else []
    if not (date := _DATE.match(text)) or (clock := _clock_pattern(text[date.end() :])) is None:
        return []
    year = "%Y" if len(date["year"]) == 4 else "%y"
    orders = [("%d", "%m", year), ("%m", "%d", year)] if date["month"].isdigit() else [("%d", "%b", year)]
    if year == "%y" and date["month"].isdigit():
        orders.append((year, "%m", "%d"))
    return [date["mark"].join(order) + clock for order in orders]


def from_digits(digits: str) -> datetime | None:
    """The local time that a run of digits spells, from 1900 to 2099: 20260302, and so on down to milliseconds."""
    if not digits.startswith(("19", "20")):
        return None
    whole = digits.ljust(17, "0")
    month, day, hour, minute, second = (int(whole[at : at + 2]) for at in range(4, 14, 2))
    try:
        return datetime(int(whole[:4]), month, day, hour, minute, second, int(whole[14:]) * 1000)
    except ValueError:
        return None


def _clock_pattern(text: str) -> str | None:
    if not text:
        return ""
    if not (time := _TIME.fullmatch(text)):
        return None
    pattern = f"{time['gap']}{'%H' if time['half'] is None else '%I'}{time['mark']}%M"
    if time["second"]:
        pattern += f"{time['mark']}%S"
    if time["point"]:
        pattern += f"{time['point']}%f"
    if time["half"] is not None:
        pattern += f"{time['half']}%p"
    if time["space"] is not None:
        pattern += time["space"] + ("%z" if time["offset"] else "%Z")
    return pattern
