"""The building blocks of job file sections: their base class and their kinds of value."""

import difflib
import re
from collections.abc import Iterable
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, WithJsonSchema

from ksketch.core.paths import check_path, check_path_with_elements

MILLISECONDS = {"w": 604_800_000, "d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
BYTES = {"gb": 10**9, "mb": 10**6, "kb": 1000, "b": 1, "gib": 2**30, "mib": 2**20, "kib": 2**10}
DAY = MILLISECONDS["d"]
MONTH = 2_629_746_000
"""The calendar's mean."""
_SPELT_OUT = {"week": "w", "day": "d", "hour": "h", "hr": "h", "minute": "m", "min": "m", "second": "s", "sec": "s"}
_AMOUNT = r"(\d+(?:\.\d+)?)\s*([a-zA-Z]+)\s*"


class Options(BaseModel):
    """A section of the job file. Unknown keys are mistakes."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)


class Months(int):
    """A length in calendar months. As a number it is their mean length in milliseconds."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or "" when none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[near[0]]!r}?" if near else ""


def parse_duration(value: object) -> int:
    """Milliseconds from text such as 500ms, 90s or 1h30m."""
    text = str(value).strip()
    if text == "0":
        return 0
    advice = "a duration needs a number and a unit (ms, s, m, h, d or w), such as 30s or 1h30m"
    if not re.fullmatch(f"(?:{_AMOUNT})+", text):
        raise ValueError(advice)
    total = 0.0
    for amount, unit in re.findall(_AMOUNT, text):
        # Case matters: 1M could be meant as a month.
        unit = _SPELT_OUT.get(unit.removesuffix("s"), unit)
        if unit not in MILLISECONDS:
            raise ValueError(advice)
        total += float(amount) * MILLISECONDS[unit]
    if total > 36_600 * DAY:
        raise ValueError("a duration can be at most 100 years")
    return round(total)


def format_duration(milliseconds: int) -> str:
    if isinstance(milliseconds, Months):
        return f"{milliseconds // MONTH}mo"
    unit = next(unit for unit, size in MILLISECONDS.items() if unit != "w" and milliseconds % size == 0)
    return f"{milliseconds // MILLISECONDS[unit]}{unit}" if milliseconds else "0s"


def _parse_size(value: object) -> object:
    if not isinstance(value, str) or value.isdigit():
        return value
    match = re.fullmatch(_AMOUNT, value.strip())
    if not match or match[2].lower() not in BYTES:
        raise ValueError("a size needs a number and a unit (B, KB, MB, GB, KiB, MiB or GiB), such as 256MB")
    return round(float(match[1]) * BYTES[match[2].lower()])


def _not_zero(milliseconds: int) -> int:
    if milliseconds <= 0:
        raise ValueError("must be at least 1ms")
    return milliseconds


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9._-]{0,199}", name):
        raise ValueError("use 1 to 200 letters, digits, dots, dashes and underscores, as Kafka requires")
    return name


def _check_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = did_you_mean(name, available_timezones())
        raise ValueError(f"not an IANA time zone such as Europe/Paris.{hint}") from None
    return name


def as_list(value: Any) -> Any:
    """Lets one value stand where a list is expected."""
    return value if isinstance(value, list | tuple) else [value]


Duration = Annotated[
    int, BeforeValidator(parse_duration), PlainSerializer(format_duration), WithJsonSchema({"type": "string"})
]
"""Milliseconds."""
Period = Annotated[Duration, AfterValidator(_not_zero)]
Size = Annotated[int, Field(gt=0), BeforeValidator(_parse_size), WithJsonSchema({"type": ["string", "integer"]})]
"""Bytes."""
KafkaName = Annotated[str, AfterValidator(_check_name)]
Zone = Annotated[str, AfterValidator(_check_zone)]
FieldPath = Annotated[str, AfterValidator(check_path)]
ElementsPath = Annotated[str, AfterValidator(check_path_with_elements)]
"""A field path that may have `[*]`."""
FieldPaths = Annotated[tuple[FieldPath, ...], BeforeValidator(as_list, json_schema_input_type=str | list[str])]
