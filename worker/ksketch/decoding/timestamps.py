"""Dates an event. Times are epoch milliseconds."""

import math
import re
import time
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from fractions import Fraction
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

from ksketch.core.values import as_number, epoch_milliseconds, iso_time
from ksketch.decoding.record import Record
from ksketch.decoding.time_formats import formats_for, from_digits
from ksketch.decoding.time_text import by_pattern, from_text
from ksketch.decoding.zone_names import UnclearTimeError
from ksketch.errors import BadRecordError
from ksketch.job import Job
from ksketch.job.timestamp import Timestamp

EARLIEST = epoch_milliseconds(datetime(1000, 1, 1))
LATEST = epoch_milliseconds(datetime(9000, 1, 1))
"""Far enough from the calendar's ends that every window of such a time can be written down."""

UNDATED = -(2**63)

UNITS = {
    "days": Fraction(86_400_000),
    "seconds": Fraction(1000),
    "milliseconds": Fraction(1),
    "microseconds": Fraction(1, 1000),
    "nanoseconds": Fraction(1, 1_000_000),
}
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
# As epoch numbers, dates of so many digits would be in 1970 or past 2570. Those of 10 and 12 digits could be either.
_DATE_DIGITS = (8, 14, 17)
_DOT_NET = re.compile(r"/Date\((-?\d{1,15})(?:[+-]\d{4})?\)/")
# As Protobuf, Firestore, Jackson, Log4j, Rust and C name them.
_SECONDS_KEYS = ("seconds", "_seconds", "epochSecond", "secs_since_epoch", "tv_sec")
_NANOS_KEYS = ("nanos", "nanoseconds", "_nanoseconds", "nano", "nanoOfSecond", "nanos_since_epoch", "tv_nsec")
_SECONDS_IN_1970 = 365 * 86_400
_TOPICS_REMEMBERED = 4096


class Dater:
    def __init__(self, job: Job) -> None:
        self._timestamps = timestamps = job.input.timestamps
        self._required = any(summary.window for summary in job.summaries.values())
        self._for_topic = lru_cache(_TOPICS_REMEMBERED)(self._find_for_topic)
        self.paths = [timestamp.field for timestamp in timestamps]
        """The fields whose values `date` needs."""
        first = timestamps[0] if timestamps and not timestamps[0].topics else None
        self.first_reading = (first.format, zone_named(first.zone)) if first else None
        """The format and the zone of the first field, if it is for every topic. A `TimeReader` may then read it."""

    def date(self, values: Sequence[Any], record: Record) -> int:
        """The time of an event, given the values of `paths`. Raises BadRecordError."""
        stamped = record.timestamp()[1]
        if self._timestamps:
            choices = self._for_topic(record.topic() or "")
            for index, timestamp, zone in choices:
                moment = parse_time(values[index], timestamp.format, zone, stamped)
                if moment is not None and EARLIEST <= moment < LATEST:
                    return moment
            if not any(timestamp.fallback == "kafka" for _, timestamp, _ in choices):
                raise BadRecordError(_why_undated([(each, values[index]) for index, each, _ in choices]))
        if 0 <= stamped < LATEST:
            return stamped
        if self._required:
            raise BadRecordError("the Kafka record has no usable timestamp")
        return UNDATED

    def _find_for_topic(self, topic: str) -> list[tuple[int, Timestamp, tzinfo]]:
        return [
            (index, each, zone_named(each.zone)) for index, each in enumerate(self._timestamps) if each.is_for(topic)
        ]


def parse_time(value: Any, format: str = "auto", zone: tzinfo = UTC, near: int = -1) -> int | None:
    """`format` is as in the job file, and `zone` is for times that state none.

    A time with no year or no date takes it from `near`, or from the clock if that is negative.
    """
    try:
        return None if value is None else _read(value, format, zone, near)
    except (ValueError, OverflowError):
        return None


def fitting_formats(values: Sequence[Any], share: float = 1.0) -> list[str]:
    """The formats, other than auto, that these values look like and that read at least this share of them."""
    candidates = dict.fromkeys(format for value in values[:20] for format in formats_for(value))

    def fits(value: Any, format: str) -> bool:
        return format in formats_for(value) and parse_time(value, format) is not None

    return [each for each in candidates if sum(fits(value, each) for value in values) >= share * len(values)]


def time_warnings(timestamp: Timestamp, values: Sequence[Any]) -> Iterator[str]:
    """Of a sample's values that are read, but perhaps not as they were meant."""
    numbers = [number for number in map(as_number, values) if number is not None]
    if timestamp.format != "auto" or not values or len(numbers) < len(values):
        return
    opening, formats = f"The timestamps in {timestamp.field!r}, such as {numbers[0]},", fitting_formats(numbers)
    if formats and "%" in formats[0]:
        as_epoch, as_date = (iso_time(parse_time(numbers[0], format) or 0) for format in ("auto", formats[0]))
        unit = "seconds" if numbers[0] < 10**11 else "milliseconds"
        yield (
            f"{opening} are ambiguous. That one is read as {unit} since 1970, which is {as_epoch}, but it also spells "
            f"{as_date}. Set input.timestamp.format to {formats[0]!r} or to {unit}."
        )
    elif all(0 <= (parse_time(number) or 0) < _SECONDS_IN_1970 * 1000 for number in numbers) and min(numbers) >= 0:
        yield (
            f"{opening} are read as seconds and all fall in 1970. If they count days, set input.timestamp.format "
            "to spreadsheet (since 1900) or days (since 1970)."
        )


def zone_named(name: str | None) -> tzinfo:
    return ZoneInfo(name) if name else UTC


def _why_undated(tried: list[tuple[Timestamp, Any]]) -> str:
    if not tried:
        return "no entry of input.timestamp is for this topic"
    for timestamp, value in tried:
        if value is not None:
            shown = repr(value)[:60]
            return f"the timestamp field {timestamp.field!r} is not a time: {shown}{_advice(timestamp, value)}"
    fields = dict.fromkeys(repr(timestamp.field) for timestamp, _ in tried)
    return f"the timestamp field {' or '.join(fields)} is missing"


def _advice(timestamp: Timestamp, value: Any) -> str:
    try:
        _read(value, timestamp.format, zone_named(timestamp.zone), -1)
    except UnclearTimeError as error:
        return f". {error}"
    except (ValueError, OverflowError):
        if formats := fitting_formats([value]):
            return f". Set input.timestamp.format to {' or '.join(map(repr, formats))}"
    return ""


def _read(value: Any, format: str, zone: tzinfo, near: int) -> int:
    if "%" in format:
        text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
        return epoch_milliseconds(by_pattern(text, format, zone, _or_now(near)))
    if (number := as_number(value)) is not None:
        return _from_number(number, format, zone)
    if isinstance(value, str):
        if value.startswith("/") and (dot_net := _DOT_NET.fullmatch(value)):
            return int(dot_net[1])
        return epoch_milliseconds(from_text(value.strip(), zone, _or_now(near)))
    if isinstance(value, dict):
        return _from_object(value, format, zone)
    if isinstance(value, list | tuple) and len(value) in (3, 5, 6, 7) and all(type(part) is int for part in value):
        # Jackson's local dates and times. It leaves out seconds and nanoseconds that are zero.
        year, month, day, hour, minute, second, nanos = [*value, 0, 0, 0, 0][:7]
        return epoch_milliseconds(datetime(year, month, day, hour, minute, second, nanos // 1000, zone))
    raise ValueError("not a time")


def _or_now(near: int) -> int:
    return near if 0 <= near < LATEST else time.time_ns() // 1_000_000


def _from_number(number: float, format: str, zone: tzinfo) -> int:
    if number < 0:
        raise ValueError("negative")
    if format == "spreadsheet":
        local = _SPREADSHEET_EPOCH + timedelta(milliseconds=round(number * 86_400_000))
        return epoch_milliseconds(local.replace(tzinfo=zone))
    if format != "auto":
        return math.floor(Fraction(str(number)) * UNITS[format])
    digits = str(int(number))
    # Only after the seconds is a fraction part of a date.
    if len(digits) in _DATE_DIGITS and (number == int(number) or len(digits) == 14) and (spelt := from_digits(digits)):
        return epoch_milliseconds(spelt.replace(tzinfo=zone)) + math.floor(Fraction(str(number)) % 1 * 1000)
    # The unit follows from the size. Each is read rightly from 1973 to the year 2570.
    if number < 10**11:
        return math.floor(number * 1000 + 0.001)
    return int(number) // (1 if number < 10**14 else 1000 if number < 10**17 else 1_000_000)


def _from_object(value: dict[Any, Any], format: str, zone: tzinfo) -> int:
    """Seconds with nanoseconds, or MongoDB's extended JSON."""
    if "$date" in value:
        inner = value["$date"]
        inner = inner.get("$numberLong") if isinstance(inner, dict) else inner
        if isinstance(inner, str) and as_number(inner) is None:
            return epoch_milliseconds(from_text(inner, UTC, _or_now(-1)))
        return math.floor(_number(inner))
    if "$numberLong" in value:
        return _from_number(_number(value["$numberLong"]), format, zone)
    if isinstance(stamp := value.get("$timestamp"), dict):
        return math.floor(_number(stamp.get("t")) * 1000)
    seconds = [key for key in _SECONDS_KEYS if key in value]
    nanos = [key for key in _NANOS_KEYS if key in value]
    # Other keys would mean that `seconds` is one part of a calendar date.
    if len(seconds) != 1 or len(value) != 1 + len(nanos):
        raise ValueError("not a time")
    return math.floor(_number(value[seconds[0]]) * 1000) + sum(int(_number(value[key])) // 1_000_000 for key in nanos)


def _number(value: Any) -> float:
    if isinstance(value, dict) and {"low", "high"} <= value.keys():
        # A 64-bit integer, as JavaScript's Protobuf libraries write it.
        return _number(value["high"]) * 2**32 + _number(value["low"]) % 2**32
    if (number := as_number(value)) is None:
        raise ValueError("not a number")
    return number
