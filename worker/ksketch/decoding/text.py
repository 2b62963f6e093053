"""Lines of text: by a built-in pattern, or by a regular expression with named groups."""

from collections.abc import Callable
from typing import Any

from ksketch.core.patterns import BoundedPattern
from ksketch.core.values import typed
from ksketch.decoding.access_log import decode_access_log
from ksketch.decoding.formats import Decode
from ksketch.decoding.logfmt import decode_logfmt
from ksketch.decoding.picking.kinds import UnplannableError
from ksketch.decoding.picking.scanning import LinePicker
from ksketch.decoding.syslog import decode_syslog
from ksketch.decoding.transcoding.lines import AccessLogTranscoder, LogfmtTranscoder
from ksketch.decoding.transcoding.writer import Transcoder
from ksketch.decoding.wanted import Wanted
from ksketch.errors import BadRecordError
from ksketch.job.input import Input
from ksketch.job.model import Limits

_BUILT_IN: dict[str, Callable[[str], Any]] = {
    "combined": decode_access_log,
    "syslog": decode_syslog,
    "logfmt": decode_logfmt,
}
_QUICK: dict[str, Any] = {"combined": AccessLogTranscoder, "logfmt": LogfmtTranscoder}


class LineReader:
    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self._decode_line = _BUILT_IN.get(pattern) or _by_named_groups(BoundedPattern(pattern))

    def __call__(self, payload: bytes) -> Any:
        return self._decode_line(as_line(payload))


def value_decoder(options: Input) -> Decode:
    return LineReader(options.pattern or "")


def picker(reader: LineReader, row: Any, wanted: Wanted, limits: Limits) -> LinePicker:
    if reader.pattern not in _QUICK:
        raise UnplannableError
    return LinePicker(row, wanted, _QUICK[reader.pattern]())


def transcoder(reader: LineReader) -> Transcoder:
    return Transcoder()


def as_line(payload: bytes) -> str:
    """A producer in C often sends the zero that ends its string."""
    text = payload.decode("utf-8", "backslashreplace")
    return text.removeprefix("\N{BYTE ORDER MARK}").removesuffix("\0").rstrip("\r\n")


def _by_named_groups(pattern: BoundedPattern) -> Callable[[str], Any]:
    def decode_line(line: str) -> dict[str, Any]:
        try:
            groups = pattern.groups(line)
        except TimeoutError:
            raise BadRecordError(
                "input.pattern took too long on this text: avoid a repeat within a repeat, such as (\\w+ ?)+"
            ) from None
        if groups is None:
            raise BadRecordError("the text does not match input.pattern")
        return {name: None if (text := groups[at]) is None else typed(text) for name, at in pattern.names.items()}

    return decode_line
