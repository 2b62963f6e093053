"""Times that are written as text: in a spelling that can be read only one way, or by a strptime pattern.

Each function raises ValueError for text that is no time. `near` is in epoch milliseconds, and supplies the year or the
date where the text has none.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache

from ksketch.core.time_format import directives, left_out
from ksketch.decoding.zone_names import UnclearTimeError, in_stated_zone

_LONGEST = 200
_CLOCKS_AHEAD = timedelta(days=7)
_YEARS_BETWEEN_LEAP_DAYS = 8
_LEFT_OUT = {
    "month": ("%Y-%m ", timedelta(days=30)),
    "date": ("%Y-%m-%d ", timedelta(days=1)),
    "hour": ("%Y-%m-%d %H ", timedelta(hours=1)),
}

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:cut]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for cut in (3, 4, None)}

_OFFSET = r"(?:GMT|UTC)?[+-]\d\d?(?::?\d\d)?"
_ZONE_NAME = r"[A-Z][A-Za-z]+(?:/[\w+-]+){1,2}"
_ZONE = rf"(?P<zone>{_OFFSET}|{_ZONE_NAME}|[A-Za-z]{{1,5}})"
# What may follow the zone: its name from Java or JavaScript, its abbreviation from Go, and Go's monotonic clock.
_AFTER_ZONE = r"(?:\[[\w/+-]+\]| \([^()]*\)| [A-Z]{3,5}| [+-]\d{2,4})?(?: m=[+-][\d.]+)?"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?(?: ?(?P<half>[AaPp][Mm]))?"
_TIME = rf"(?:(?:,? (?:at |- |@ )?|[Tt:_-]){_CLOCK}(?: ?\[?{_ZONE}\]?{_AFTER_ZONE})?)?"
_WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_YEAR, _DAY, _MONTH_NAME = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[A-Za-z]{3,9})\.?"
_SPELLINGS = [
    re.compile(spelling, re.ASCII)
    for spelling in (
        rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?|[A-Za-z]{{3}})(?P=mark){_DAY}{_TIME}",
        # E-mail, access logs and Oracle.
        rf"{_WEEKDAY}{_DAY}\.?[ /-]{_MONTH_NAME},?[ /-]{_YEAR}{_TIME}",
        # JavaScript, and English prose.
        rf"{_WEEKDAY}{_MONTH_NAME} {_DAY},? {_YEAR}{_TIME}",
        # Twitter, Java's Date and C's ctime. Syslog has no year.
        rf"{_WEEKDAY}{_MONTH_NAME} {_DAY} {_CLOCK}(?: {_ZONE})?(?: {_YEAR})?",
        # LDAP, X.509 and HL7.
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)"
        rf"(?:[.,](?P<fraction>\d+))?{_ZONE}",
        # Wherever dates are written with dots, the day is first.
        rf"{_DAY}\. ?(?P<month>\d\d?)\. ?{_YEAR}{_TIME}",
    )
]
_ISO_ENDING = re.compile(r"(?<=[\dZ])\[[\w/+-]+\]$|(?<=[+-]\d{4}) [A-Z]{3,5}$")
_UTC_ENDING = re.compile(r" ?(?:UTC|GMT)$")
_ZONE_WORD = re.compile(rf"{_ZONE_NAME}|(?:GMT|UTC)[+-]\d\d?(?::?\d\d)?|[A-Za-z]+")
_LITERAL_UTC = re.compile(r"(?<![%A-Za-z])(?:UTC|GMT|Z$)|(?<=%[A-Za-z])(?:UTC|GMT|Z$)")
_PAST_MICROSECONDS = re.compile(r"(?<=[.,:]\d{6})\d+|(?<=\d{20})\d+")


def from_text(text: str, zone: tzinfo, near: int) -> datetime:
    if len(text) > _LONGEST:
        raise ValueError("too long")
    with suppress(ValueError):
        return _localised(datetime.fromisoformat(text), zone)
    text = " ".join(text.split())
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            return _from_parts(match.groupdict(), zone, near)
    # ISO 8601's rarer forms, such as 20260105t1000z.
    return _localised(datetime.fromisoformat(_UTC_ENDING.sub("Z", _ISO_ENDING.sub("", text)).upper()), zone)


def by_pattern(text: str, pattern: str, zone: tzinfo, near: int) -> datetime:
    given, missing, states_utc = _about(pattern)
    if len(text) > _LONGEST + len(pattern):
        raise ValueError("too long")
    if "f" in given:
        text = _PAST_MICROSECONDS.sub("", text)
    if states_utc:
        zone = UTC

    def read(prefix: str = "", prefix_pattern: str = "") -> datetime:
        if "Z" in given:
            return _with_zone_word(prefix + text, prefix_pattern + pattern, zone)
        return _localised(datetime.strptime(prefix + text, prefix_pattern + pattern), zone)

    if missing == "year":
        return _in_likeliest_year(lambda year: read(f"{year} ", "%Y "), near)
    if missing:
        return _nearest(read, missing, datetime.fromtimestamp(near // 1000, zone))
    return read()


def _nearest(read: Callable[[str, str], datetime], missing: str, reference: datetime) -> datetime:
    """Tries the reference's own month, date or hour, and those on either side of it."""
    pattern, step = _LEFT_OUT[missing]
    middle = reference.replace(day=15) if missing == "month" else reference
    readings = []
    for neighbour in (middle - step, middle, middle + step):
        try:
            readings.append(read(neighbour.strftime(pattern), pattern))
        except UnclearTimeError:
            raise
        except ValueError:
            continue
    if not readings:
        raise ValueError("not a time")
    return min(readings, key=lambda each: abs(each.timestamp() - reference.timestamp()))


@cache
def _about(pattern: str) -> tuple[set[str], str | None, bool]:
    given = directives(pattern)
    return given, left_out(pattern), not given & {"z", "Z"} and _LITERAL_UTC.search(pattern) is not None


def _with_zone_word(text: str, pattern: str, zone: tzinfo) -> datetime:
    """strptime's %Z knows only UTC and the machine's own zone, and then forgets which it read."""
    for word in reversed(_ZONE_WORD.findall(text)):
        try:
            moment = datetime.strptime(text, pattern.replace("%Z", word))
            return moment if moment.tzinfo else in_stated_zone(moment, word, zone)
        except UnclearTimeError:
            raise
        except ValueError:
            continue
    raise ValueError("no zone")


def _from_parts(parts: dict[str, str | None], zone: tzinfo, near: int) -> datetime:
    name = (parts["month"] or "").lower()
    month = int(name) if name.isdigit() else _MONTHS.get(name, 0)
    day, hour, minute, second = (int(parts[part] or 0) for part in ("day", "hour", "minute", "second"))
    microsecond = int((parts["fraction"] or "")[:6].ljust(6, "0"))
    if half := parts.get("half"):
        if hour > 12:
            raise ValueError("not a twelve-hour time")
        hour = hour % 12 + (12 if half.lower() == "pm" else 0)
    if second == 60:
        # A leap second stays in its minute.
        second, microsecond = 59, 999_999

    def read(year: int) -> datetime:
        local = datetime(year, month, day, hour, minute, second, microsecond)
        return in_stated_zone(local, parts["zone"], zone) if parts["zone"] else local.replace(tzinfo=zone)

    return read(int(parts["year"])) if parts["year"] else _in_likeliest_year(read, near)


def _in_likeliest_year(read: Callable[[int], datetime], near: int) -> datetime:
    """The nearest that is not well ahead: a record can reach Kafka months after its event, but not months before."""
    latest = datetime.fromtimestamp(near // 1000, UTC) + _CLOCKS_AHEAD
    for year in range(latest.year, latest.year - _YEARS_BETWEEN_LEAP_DAYS - 1, -1):
        try:
            if (moment := read(year)) <= latest:
                return moment
        except UnclearTimeError:
            raise
        except ValueError:
            continue
    raise ValueError("not a time in any year")


def _localised(moment: datetime, zone: tzinfo) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)
