"""Decimals, dates and times that a format writes as bytes or as counts.

What Python cannot hold, such as PostgreSQL's `infinity`, becomes None: one odd column must not cost the row.
"""

import base64
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from typing import Any

from ksketch.core.paths import segments
from ksketch.job.input import Input

Convert = Callable[..., Any]
"""Takes the value, and ignores further arguments, which fastavro passes."""

# Turning bytes into digits takes quadratic time. These are far beyond a double, which is what gets measured.
_LONGEST_DECIMAL = 512
_LARGEST_SCALE = 20_000
_EXACT = Context(prec=MAX_PREC, Emax=MAX_EMAX, Emin=MIN_EMIN)
_LOCAL_EPOCH = datetime(1970, 1, 1)
_EPOCH_DAY = _LOCAL_EPOCH.toordinal()
_MICROSECONDS_IN_A_DAY = 86_400_000_000


def decimal(unscaled: bytes, scale: int) -> Decimal | None:
    """`unscaled` is a big-endian integer in two's complement."""
    if len(unscaled) > _LONGEST_DECIMAL or abs(scale) > _LARGEST_SCALE:
        return None
    return _EXACT.scaleb(int.from_bytes(unscaled, signed=True), -scale)


def base64_decimal(text: str, scale: Any) -> Decimal | None:
    """As Kafka Connect writes one in JSON. Raises ValueError if it is not base64."""
    return decimal(base64.b64decode(text, validate=True), int(scale))


def day(days: int, *_: Any) -> date | None:
    try:
        return date.fromordinal(days + _EPOCH_DAY)
    except (ValueError, OverflowError):
        return None


def timestamp(unit: timedelta, local: bool = False) -> Convert:
    """From a count of units since 1970. A local one has no zone, so `input.timestamp.zone` applies to it."""
    epoch = _LOCAL_EPOCH if local else _LOCAL_EPOCH.replace(tzinfo=UTC)

    def convert(count: int, *_: Any) -> datetime | None:
        try:
            return epoch + unit * count
        except OverflowError:
            return None

    return convert


def time_of_day(microseconds: int) -> time | str | None:
    if 0 <= microseconds < _MICROSECONDS_IN_A_DAY:
        return (_LOCAL_EPOCH + timedelta(0, 0, microseconds)).time()
    return "24:00:00" if microseconds == _MICROSECONDS_IN_A_DAY else None


MILLISECOND, MICROSECOND = timedelta(milliseconds=1), timedelta(microseconds=1)
_local_microseconds = timestamp(MICROSECOND, local=True)

COUNTED: dict[str, Convert] = {
    "date": day,
    "timestamp": timestamp(MILLISECOND, local=True),
    "micro_timestamp": _local_microseconds,
    "nano_timestamp": lambda count, *_: _local_microseconds(count // 1000),
}
"""The types that Debezium writes as a count since 1970, by their names in `input.types`. None of them has a zone."""

DEBEZIUM_NAMES = {
    "io.debezium.time.Date": "date",
    "io.debezium.time.Timestamp": "timestamp",
    "io.debezium.time.MicroTimestamp": "micro_timestamp",
    "io.debezium.time.NanoTimestamp": "nano_timestamp",
}
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"


class LocalTimeColumns:
    """The columns whose dates and zoneless timestamps are read as such.

    Without `input.logical_types` the others stay as the first release gave them, since a job may group by or measure
    them. A job that states the zone of its timestamp would be dated wrongly that way, so that column is always in.
    """

    def __init__(self, options: Input) -> None:
        self._all = options.logical_types
        zoned = [each for each in options.timestamps if each.zone and "%" not in each.format]
        self._names = {segments(each.field)[-1] for each in zoned}

    def __contains__(self, column: object) -> bool:
        return self._all or column in self._names
