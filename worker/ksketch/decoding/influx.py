"""InfluxDB's line protocol, as Telegraf writes it: `cpu,host=a load=0.5,procs=3i 1772439300000000000`."""

import re
from typing import Any

from ksketch.decoding.formats import MOST_IN_A_VALUE, Decode, too_many
from ksketch.decoding.text import as_line
from ksketch.errors import BadRecordError
from ksketch.job.input import Input

# Possessive repeats never give back, so the time is linear. A measurement may not hold a bare =, or logfmt would pass.
_NAME = r"(?:[^,= \n\\]++|\\[^\n])++"
_TAG = rf",({_NAME})=((?:[^, \n\\]++|\\[^\n])++)"
_TRUTHS = {word: word[0] in "tT" for word in ("true", "True", "TRUE", "false", "False", "FALSE", "t", "T", "f", "F")}
_FIELD = (
    rf'({_NAME})=(?:"((?:[^"\\]++|\\.)*+)"|([+-]?\d{{1,20}})[iu]|({"|".join(_TRUTHS)})'
    r"|([+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?))"
)
_match_measurement, _match_tag, _match_field, _match_end, _skip_to_point = (
    re.compile(pattern, re.ASCII | re.DOTALL).match
    for pattern in (
        rf'(?![{{\["]){_NAME}',
        _TAG,
        rf"(?: ++|,){_FIELD}",
        r"(?: ++(-?\d{1,19}))?[ \t\r]*+(?:\n|\Z)",
        r"(?:\s++|#[^\n]*+)*+",
    )
)
_IN_NAMES, _IN_STRINGS = re.compile(r"\\([,= \\])"), re.compile(r'\\(["\\])')


def value_decoder(options: Input) -> Decode:
    return _decode


def _decode(payload: bytes) -> list[dict[str, Any]]:
    events: list[dict[str, Any]] = []
    text, at = as_line(payload), 0
    while (skipped := _skip_to_point(text, at)) and skipped.end() < len(text):
        if len(events) == MOST_IN_A_VALUE:
            raise too_many("lines")
        event, at = _point(text, skipped.end())
        events.append(event)
    return events


def _point(text: str, at: int) -> tuple[dict[str, Any], int]:
    """The event, and where the next line starts."""
    if (measurement := _match_measurement(text, at)) is None:
        raise _refusal("a measurement")
    event: dict[str, Any] = {"measurement": _unescaped(measurement[0]), "time": None}
    at = measurement.end()
    while tag := _match_tag(text, at):
        key, at = _unescaped(tag[1]), tag.end()
        event[f"tags.{key}" if key in event else key] = _unescaped(tag[2])
    first, separator = at, " "
    while text.startswith(separator, at) and (field := _match_field(text, at)):
        key, at, separator = _unescaped(field[1]), field.end(), ","
        event[f"fields.{key}" if key in event else key] = _value(*field.group(2, 3, 4, 5))
    if at == first:
        raise _refusal("fields")
    if (end := _match_end(text, at)) is None:
        raise _refusal("a time or the line's end after its fields")
    event["time"] = int(end[1]) if end[1] else None
    return event, end.end()


def _value(string: str | None, integer: str | None, truth: str | None, number: str | None) -> Any:
    if number:
        return float(number)
    if integer:
        return int(integer)
    return _TRUTHS[truth] if truth else _IN_STRINGS.sub(r"\1", string or "")


def _unescaped(name: str) -> str:
    return _IN_NAMES.sub(r"\1", name) if "\\" in name else name


def _refusal(missing: str) -> BadRecordError:
    return BadRecordError(f"not Influx line protocol: a line lacks {missing}")
