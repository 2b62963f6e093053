"""Dates an event. Times are epoch milliseconds."""

import math
import re
from datetime import UTC, datetime, tzinfo
from email.utils import parsedate_to_datetime
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

from ksketch.core.values import as_number, epoch_milliseconds
from ksketch.decoding.record import Record
from ksketch.errors import BadRecordError
from ksketch.job import Job

EARLIEST = epoch_milliseconds(datetime(1000, 1, 1))
LATEST = epoch_milliseconds(datetime(9000, 1, 1))
"""Far enough from the calendar's ends that every window of such a time can be written down."""

UNDATED = -(2**63)

_UNITS = {
    "days": Fraction(86_400_000),
    "seconds": Fraction(1000),
    "milliseconds": Fraction(1),
    "microseconds": Fraction(1, 1000),
    "nanoseconds": Fraction(1, 1_000_000),
}
_BASIC_ISO = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d{6})?")
_ACCESS_LOG = re.compile(r"\d\d/[A-Za-z]{3}/\d{4}:.*")
_EMAIL = re.compile(r"(?:[A-Za-z]{3}, )?\d\d? [A-Za-z]{3} \d{4} [\d:]+ (?:[+-]\d{4}|GMT|UTC)")
_TO_ISO = [
    (re.compile(r"^(\d{4})/(\d\d)/"), r"\1-\2-"),
    # Java adds the zone's name after the offset, and Go its abbreviation.
    (re.compile(r"([+-]\d\d:?\d\d|Z)(?:\[[\w/+-]+\]| [A-Z]{3,5})$"), r"\1"),
    (re.compile(r" ?(?:UTC|GMT)$"), "Z"),
    (re.compile(r"(?<=:\d\d) (?=[+-]\d)|(?<=\d{3}) (?=[+-]\d)"), ""),
]


class Dater:
    def __init__(self, job: Job) -> None:
        self._timestamp = job.input.timestamp
        self._required = any(summary.window for summary in job.summaries.values())
        self._format = self._timestamp.format if self._timestamp else "auto"
        self._zone = ZoneInfo(self._timestamp.zone) if self._timestamp and self._timestamp.zone else UTC
        self.reads_common_forms = self._format == "auto"
        """Whether epoch numbers and ISO 8601 with an offset mean what the compiled fast path takes them for."""

    def date(self, value: Any, record: Record) -> int:
        """The time of an event, given its timestamp field's value. Raises BadRecordError."""
        if self._timestamp is not None:
            moment = parse_time(value, self._format, self._zone)
            if moment is not None and EARLIEST <= moment < LATEST:
                return moment
            if self._timestamp.fallback != "kafka":
                problem = "is missing" if value is None else f"is not a time: {repr(value)[:60]}"
                raise BadRecordError(f"the timestamp field {self._timestamp.field!r} {problem}")
        moment = record.timestamp()[1]
        if 0 <= moment < LATEST:
            return moment
        if self._required:
            raise BadRecordError("the Kafka record has no usable timestamp")
        return UNDATED


def parse_time(value: Any, format: str = "auto", zone: tzinfo = UTC) -> int | None:
    """`zone` is for times that state no offset. `format` is auto, a unit of epoch time, or a strptime pattern."""
    try:
        if "%" in format:
            moment = datetime.strptime(str(value).strip(), format)
        elif (number := as_number(value)) is not None and format != "auto":
            return None if number < 0 else math.floor(Fraction(str(number)) * _UNITS[format])
        elif number is not None and not (isinstance(value, str) and _BASIC_ISO.fullmatch(value)):
            return _from_epoch(number)
        elif isinstance(value, str):
            moment = _from_text(value.strip())
        else:
            return None
        return epoch_milliseconds(moment if moment.tzinfo else moment.replace(tzinfo=zone))
    except (ValueError, OverflowError):
        return None


def _from_text(text: str) -> datetime:
    """Only spellings that can be read one way: 01/02/2026 needs a format."""
    if _ACCESS_LOG.fullmatch(text):
        return datetime.strptime(text, "%d/%b/%Y:%H:%M:%S %z")
    if _EMAIL.fullmatch(text):
        return parsedate_to_datetime(text.replace("-0000", "+0000"))
    if len(text) == 14 and text.isdecimal():
        return datetime.strptime(text, "%Y%m%d%H%M%S")
    for pattern, replacement in _TO_ISO:
        text = pattern.sub(replacement, text)
    return datetime.fromisoformat(text.upper())


def _from_epoch(number: float) -> int | None:
    """The unit follows from the size. Each is read rightly from 1973 to the year 5138."""
    if number < 0:
        return None
    if number < 10**11:
        return math.floor(number * 1000 + 0.001)
    return int(number) // (1 if number < 10**14 else 1000 if number < 10**17 else 1_000_000)
