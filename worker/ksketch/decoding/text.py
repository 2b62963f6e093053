"""Lines of text: by a pattern with named groups, or as logfmt."""

import re
from typing import Any

from ksketch.core.values import typed
from ksketch.decoding.formats import Decode
from ksketch.errors import BadRecordError
from ksketch.job.input import Input

_QUOTED = r'(?:[^"\\]|\\.)*'
COMBINED = (
    r"(?P<ip>\S+) \S+ (?P<user>\S+) \[(?P<time>[^\]]+)\] "
    rf'"(?:(?P<method>[A-Z]+) (?P<path>[^ ?"]+)(?:\?(?P<query>[^ "]*))?(?: (?P<protocol>[^ "]+))?|{_QUOTED})" '
    rf'(?P<status>\d{{3}}) (?P<bytes>\d+|-)(?: "(?P<referrer>{_QUOTED})" "(?P<agent>{_QUOTED})")?'
)
_PAIR = re.compile(rf'([^\s="]+)(?:(=)(?:"({_QUOTED})"|(\S*)))?')
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}


def value_decoder(options: Input) -> Decode:
    pattern = options.pattern or ""
    if pattern == "logfmt":
        return lambda payload: _logfmt(_line(payload))
    search = re.compile(COMBINED).match if pattern == "combined" else re.compile(pattern).search
    absent = (None, "-") if pattern == "combined" else (None,)

    def decode(payload: bytes) -> Any:
        if (match := search(_line(payload))) is None:
            raise BadRecordError("the text does not match input.pattern")
        return {name: None if text in absent else typed(text) for name, text in match.groupdict().items()}

    return decode


def _line(payload: bytes) -> str:
    return payload.decode("utf-8-sig", "backslashreplace").rstrip("\r\n")


def _logfmt(line: str) -> dict[str, Any]:
    pairs = list(_PAIR.finditer(line))
    if 2 * sum(bool(pair[2]) for pair in pairs) < max(1, len(pairs)):
        raise BadRecordError("the text is not logfmt: see input.pattern")
    event: dict[str, Any] = {}
    for key, equals, quoted, bare in (pair.groups() for pair in pairs):
        if quoted is not None:
            event[key] = re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), quoted)
        else:
            event[key] = typed(bare) if equals else True
    return event
