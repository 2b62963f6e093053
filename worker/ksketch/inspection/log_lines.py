"""Patterns for the plain logs that have no built-in one, and telling such logs from CSV."""

import re
from collections.abc import Sequence

_TIMES = [
    r"\d{4}[-/]\d\d[-/]\d\d[T ][\d:.,]+(?:Z| ?[+-]\d\d:?\d\d| UTC)?",
    r"\d\d?[ ./-]\w{2,3}[ ./-]\d{4} [\d:.,]+",
    r"\d\d:\d\d:[\d.,]+",
]
_LEVELS = "TRACE|DEBUG|INFO|NOTICE|WARN|WARNING|ERROR|SEVERE|CRITICAL|FATAL"
_LEVEL = f"(?P<level>{_LEVELS})"
_LOGGER = r"(?P<logger>[a-z]\w*(?:\.[\w$]+)+)"
_AFTER_TIME = [
    # Python's cookbook.
    rf" - (?P<logger>\S+) - {_LEVEL} - (?P<message>.*)",
    # Log4j, Logback and Spring Boot.
    rf" .{{0,60}}?\b{_LEVEL}\b.{{0,80}}?[ \[]{_LOGGER}\]? +[:-] (?P<message>.*)",
    rf" .{{0,60}}?\b{_LEVEL}\b[\]: -]*(?P<message>.*)",
    # nginx.
    rf" \[(?P<level>{_LEVELS.lower()}|crit|alert|emerg)\] (?P<message>.*)",
    r" (?P<message>.*)",
]

CONTAINER_LOG = r"^(?P<time>\S+) (?P<stream>stdout|stderr) [FP] (?P<log>.*)"
"""As containerd and CRI-O write it."""
APPLICATION_LOGS = [rf"^\[?(?P<time>{time})\]?{rest}" for rest in _AFTER_TIME for time in _TIMES]
"""A time, and then what else can be made out. Those that make out more are first."""

_IN_A_TRACE = re.compile(rb"\s*(?:at \S|\.\.\. \d|Caused by:|Traceback |File \"|[\w.$]+(?:Exception|Error)\b)")
_QUOTED = re.compile(r'"[^"]*"')
# A header has no time and no pairs.
_VALUES = re.compile(r"\d\d:\d\d|\w=")
_TITLES, _MOST_WORDS = 10, 2


def continues_a_record(line: bytes) -> bool:
    """Whether it is a line of a stack trace."""
    return _IN_A_TRACE.match(line) is not None


def is_csv(lines: Sequence[bytes]) -> bool:
    """Whether one of the first lines is a header, with as many cells as most of the lines after it."""
    texts = [line.decode(errors="replace") for line in lines]
    for delimiter in ",;\t|":
        rows = [_QUOTED.sub("name", text).split(delimiter) for text in texts]
        for at, header in enumerate(rows[:_TITLES]):
            alike = sum(len(row) == len(header) for row in rows[at:])
            if 2 * alike > len(rows) - at and _is_header(header):
                return True
    return False


def _is_header(cells: list[str]) -> bool:
    is_a_sentence = all(cell.startswith(" ") for cell in cells[1:]) and any(len(cell.split()) > 3 for cell in cells)
    return len(cells) > 1 and not is_a_sentence and not any(map(_VALUES.search, cells))


def is_prose(lines: Sequence[bytes]) -> bool:
    """Whether they are lines of words, which as CSV would have one column or no header."""
    first = lines[0].decode(errors="replace")
    is_wordy = 2 * sum(len(line.split()) > _MOST_WORDS for line in lines) > len(lines)
    return is_wordy and not is_csv(lines) and max(map(first.count, ",;\t|")) < 2
