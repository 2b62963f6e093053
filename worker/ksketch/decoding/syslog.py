"""Syslog lines: RFC 5424, RFC 3164, and the two ways in which a daemon writes them to a file."""

import re
from typing import Any

from ksketch.core.values import typed
from ksketch.errors import BadRecordError

_FACILITIES = [
    *("kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron", "authpriv", "ftp", "ntp"),
    *("audit", "alert", "clock", *(f"local{number}" for number in range(8))),
]
_SEVERITIES = ["emerg", "alert", "crit", "err", "warning", "notice", "info", "debug"]
# An application's own log often has a time and then one of these, where syslog has its host.
_LEVELS = {"TRACE", "DEBUG", "INFO", "NOTICE", "WARN", "WARNING", "ERROR", "SEVERE", "CRITICAL", "FATAL"}

_ISO_TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[+-]\d\d:?\d\d)?"
# Some devices add the year, before the clock or after it.
_YEAR, _CLOCK = r"(?:19|20)\d\d\b(?![.-])", r"\d\d:\d\d:\d\d(?:\.\d{1,9})?"
_BSD_TIME = rf"(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)  ?\d\d? (?:{_YEAR} {_CLOCK}|{_CLOCK}(?: {_YEAR})?)"
_HOST = r"[\w.@-]++|(?:[0-9a-fA-F]{0,4}:){2,7}[\w.%]++"
_SD_NAME = r'[^\s="\]]++'
_match_priority, _match_new, _match_old, _match_element, _match_parameter = (
    re.compile(pattern, re.ASCII | re.DOTALL).match
    for pattern in (
        # Over TCP, a message may follow its length.
        r"(?:\d{1,6} )?<(\d{1,3})>",
        rf"1 (-|{_ISO_TIME}) (\S++) (\S++) (\S++) (\S++) (?:-(?= |\Z)|(?=\[))",
        rf" ?(?P<time>{_BSD_TIME}|{_ISO_TIME})(?: (?P<host>{_HOST})(?= |\Z))?"
        r"(?: (?P<app>[^\s\[:]++)(?:\[(?P<pid>[^\s\]]*+)\]:?|:))?(?: |\Z|(?<=:))(?P<message>.*)",
        rf"\[({_SD_NAME})",
        rf' ({_SD_NAME})="((?:[^"\\]++|\\.)*+)"',
    )
)
_ESCAPE = re.compile(r'\\(["\\\]])')


def decode_syslog(line: str) -> dict[str, Any]:
    if (priority := _match_priority(line)) is None:
        return _from_file(line)
    facility, severity = divmod(int(priority[1]), 8)
    if facility >= len(_FACILITIES):
        raise _refusal()
    at = priority.end()
    event = _rfc_5424(line, header) if (header := _match_new(line, at)) else _rfc_3164(line, at)
    return event | {"facility": _FACILITIES[facility], "severity": _SEVERITIES[severity]}


def _from_file(line: str) -> dict[str, Any]:
    """With no priority to mark it, a line must have more of the header to pass."""
    event = _rfc_3164(line, 0)
    if event["host"] is None or event["host"].upper() in _LEVELS or (line[0].isdigit() and event["app"] is None):
        raise _refusal()
    return event


def _rfc_3164(line: str, at: int) -> dict[str, Any]:
    if (match := _match_old(line, at)) is None:
        raise _refusal()
    return match.groupdict() | {"pid": typed(match["pid"]) if match["pid"] else None}


def _rfc_5424(line: str, header: re.Match[str]) -> dict[str, Any]:
    time, host, app, pid, msgid = (None if text == "-" else text for text in header.groups())
    event: dict[str, Any] = {"time": time, "host": host, "app": app, "pid": pid and typed(pid), "msgid": msgid}
    at = header.end()
    while element := _match_element(line, at):
        parameters, at = event.setdefault("data", {}).setdefault(element[1], {}), element.end()
        while parameter := _match_parameter(line, at):
            parameters[parameter[1]], at = _ESCAPE.sub(r"\1", parameter[2]), parameter.end()
        if not line.startswith("]", at):
            raise _refusal()
        at += 1
    return event | {"message": line[at:].removeprefix(" ").removeprefix("\N{BYTE ORDER MARK}")}


def _refusal() -> BadRecordError:
    return BadRecordError("the text is not syslog: see input.pattern")
