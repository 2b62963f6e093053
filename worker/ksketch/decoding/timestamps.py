"""Dates an event. Times are epoch milliseconds."""

import math
from datetime import datetime
from typing import Any

from ksketch.decoding.record import Record
from ksketch.errors import BadRecordError
from ksketch.job import Job
from ksketch.values import as_number, epoch_milliseconds

EARLIEST = epoch_milliseconds(datetime(1000, 1, 1))
LATEST = epoch_milliseconds(datetime(9000, 1, 1))
"""Far enough from the calendar's ends that every window of such a time can be written down."""

UNDATED = -(2**63)


class Dater:
    def __init__(self, job: Job) -> None:
        self._timestamp = job.input.timestamp
        self._required = any(summary.window for summary in job.summaries.values())
        self.reads_common_forms = True
        """Whether epoch numbers and ISO 8601 with an offset mean what the compiled fast path takes them for."""

    def date(self, value: Any, record: Record) -> int:
        """The time of an event, given its timestamp field's value. Raises BadRecordError."""
        if self._timestamp is not None:
            moment = parse_time(value)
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


def parse_time(value: Any) -> int | None:
    if (number := as_number(value)) is not None:
        return _from_epoch(number)
    try:
        return epoch_milliseconds(datetime.fromisoformat(value.strip())) if isinstance(value, str) else None
    except (ValueError, OverflowError):
        return None


def _from_epoch(number: float) -> int | None:
    """The unit follows from the size. Each is read rightly from 1973 to the year 5138."""
    if number < 0:
        return None
    if number < 10**11:
        return math.floor(number * 1000 + 0.001)
    return int(number) // (1 if number < 10**14 else 1000 if number < 10**17 else 1_000_000)
