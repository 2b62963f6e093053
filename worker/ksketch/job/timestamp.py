"""The job file's `input.timestamp` section."""

import re
from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator

from ksketch.core.options import FieldPath, Options, Zone

_TIME_FORMATS = ("auto", "days", "seconds", "milliseconds", "microseconds", "nanoseconds")


def _check_time_format(format: str) -> str:
    if "%" in format:
        try:
            datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(format), format)
        except (ValueError, re.error) as error:
            raise ValueError(f"not a strptime pattern: {error}") from None
    elif format not in _TIME_FORMATS:
        raise ValueError(f"use {', '.join(_TIME_FORMATS)}, or a strptime pattern such as '%d/%m/%Y %H:%M'")
    return format


class Timestamp(Options):
    field: FieldPath
    format: Annotated[str, AfterValidator(_check_time_format)] = "auto"
    zone: Zone | None = None
    fallback: Literal["dead_letter", "kafka"] = "dead_letter"


TimestampOption = Annotated[
    Timestamp | None,
    BeforeValidator(lambda value: {"field": value} if isinstance(value, str) else value, str | Timestamp),
]
