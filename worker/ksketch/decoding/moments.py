"""The times that a user gives as the edges of a range."""

import time
from datetime import datetime

from ksketch.core.options import parse_duration
from ksketch.decoding.timestamps import EARLIEST, LATEST, parse_time
from ksketch.errors import UsageError


def parse_moment(given: str | datetime | None) -> int | None:
    """Epoch milliseconds. A time with no zone is in UTC, and a duration stands for that long ago."""
    if given is None:
        return None
    if isinstance(given, datetime):
        given = given.isoformat()
    if (moment := parse_time(text := str(given))) is not None and EARLIEST <= moment < LATEST:
        return moment
    try:
        return time.time_ns() // 1_000_000 - parse_duration(text.removeprefix("-"))
    except ValueError:
        raise UsageError(f"{text!r} is not a time. Write 2026-01-05T10:00:00Z, or 2h for two hours ago.") from None
