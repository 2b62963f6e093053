"""The zone that a timestamp states: an offset, an abbreviation such as CET, or a name such as Europe/Paris."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

_BY_OFFSET = {
    -10: "HST",
    -9: "AKST HDT",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "MDT",
    -5: "EST CDT COT PET",
    -4: "EDT",
    -3.5: "NST",
    -3: "ADT BRT ART",
    -2.5: "NDT",
    0: "Z UT UTC GMT WET",
    1: "CET MET MEZ WEST BST WAT",
    2: "EET CEST MEST MESZ SAST CAT",
    3: "EEST MSK EAT IDT TRT",
    5: "PKT",
    7: "WIB ICT",
    8: "HKT SGT AWST WITA PHT MYT",
    9: "JST KST WIT",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_ABBREVIATIONS = {
    name: timezone(timedelta(hours=hours)) for hours, names in _BY_OFFSET.items() for name in names.split()
}
_AMBIGUOUS = {
    "CST": "America/Chicago or Asia/Shanghai",
    "IST": "Asia/Kolkata, Europe/Dublin or Asia/Jerusalem",
    "AST": "America/Halifax",
    "SST": "Pacific/Pago_Pago",
}
_OFFSET = re.compile(r"(?:GMT|UTC)?([+-])(\d\d?)(?::?([0-5]\d))?")


class UnclearTimeError(ValueError):
    """The value may well be a time, but the job must say how to read it. The message says how."""


def in_stated_zone(local: datetime, stated: str, zone: tzinfo) -> datetime:
    """`zone` is the job's. An abbreviation that it uses means what it means there. Raises ValueError."""
    if offset := _OFFSET.fullmatch(stated):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return local.replace(tzinfo=timezone(-ahead if offset[1] == "-" else ahead))
    if "/" in stated:
        if stated not in _zone_names():
            raise ValueError("not a zone")
        return local.replace(tzinfo=ZoneInfo(stated))
    stated = stated.upper()
    for probe in (local, datetime(local.year, 1, 15), datetime(local.year, 7, 15)):
        if zone.tzname(probe) == stated:
            return local.replace(tzinfo=timezone(zone.utcoffset(probe) or timedelta()))
    if stated in _AMBIGUOUS:
        raise UnclearTimeError(
            f"{stated} stands for several zones, so set input.timestamp.zone, such as {_AMBIGUOUS[stated]}"
        )
    if stated not in _ABBREVIATIONS:
        raise ValueError("not a zone")
    return local.replace(tzinfo=_ABBREVIATIONS[stated])


@cache
def _zone_names() -> set[str]:
    return available_timezones()
