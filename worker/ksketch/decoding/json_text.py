"""Decodes JSON, with the liberties that real producers take."""

import json
import re
from contextlib import suppress
from typing import Any

import msgspec

from ksketch.decoding.formats import MOST_IN_A_VALUE, Decode, Several, too_many
from ksketch.decoding.framing import without_prefix
from ksketch.errors import BadRecordError
from ksketch.job.input import Input

_decode_strictly = msgspec.json.Decoder().decode
_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")
_OPENING = re.compile(rb'\s*[{\["\x1e]|\s*(?:NaN|-?Infinity)')
# C ends a string with a zero, and a JSON text sequence opens each value with a record separator.
_BETWEEN = re.compile("[ \t\r\n\0\x1e]*")
_ESCAPE = re.compile(r'\\(["\\/bfnrt]|u[0-9a-fA-F]{4})?')
# What Python's surrogateescape makes of a byte that is not UTF-8, and that byte's escape within a JSON string.
_ODD_BYTES = {0xDC00 + byte: f"\\\\x{byte:02x}" for byte in range(128, 256)}
_BACKSLASH = ord("\\")
_LONGEST_INTEGER = 4000


def value_decoder(options: Input) -> Decode:
    return decode_value


def from_json(payload: bytes) -> bytes:
    return payload


def decode_value(payload: bytes) -> Any:
    """A record's value, which may also be several documents, or one that was encoded a second time."""
    document = _decode(payload)
    if type(document) is Several:
        return Several(_unquoted(each, decode_json) for each in document)
    return _unquoted(document, _decode) if type(document) is str else document


def _unquoted(document: Any, decode: Decode) -> Any:
    while type(document) is str and document.lstrip()[:1] in ("{", "[", '"'):
        document = decode(document.encode(errors="backslashreplace"))
    return document


def decode_json(payload: bytes) -> Any:
    """Exactly one document."""
    if type(document := _decode(payload)) is Several:
        raise BadRecordError("not JSON: trailing characters")
    return document


def _decode(payload: bytes) -> Any:
    if payload[:1] == b"\0":
        payload = without_prefix(payload)
    try:
        return _decode_strictly(payload)
    except RecursionError:
        raise _too_deep() from None
    except (msgspec.DecodeError, ValueError) as error:
        problem = str(error).removeprefix("JSON is malformed: ")
        # Neither a number beyond a double nor an odd byte is what could be wrong with it in the end.
        is_certain = not isinstance(error, msgspec.ValidationError) and "utf-8" not in problem.lower()
    in_another_encoding = payload.startswith(_MARKS) or 0 in payload[:2]
    # A second try takes long, so a topic of bad records gets one only where it can help. A bad escape can seem a cut.
    is_cut_short = problem.endswith("truncated") and _BACKSLASH not in payload
    if is_certain and not in_another_encoding and (is_cut_short or not _OPENING.match(payload)):
        raise BadRecordError(f"not JSON: {problem}")
    if problem.startswith("trailing") and (lines := _strict_lines(payload)):
        return lines
    try:
        return _decode_leniently(_as_text(payload))
    except RecursionError:
        raise _too_deep() from None
    except UnicodeDecodeError:
        raise BadRecordError("not JSON: the text is not UTF-8") from None
    except ValueError as error:
        raise BadRecordError(f"not JSON: {problem if is_certain and not in_another_encoding else error}") from None


def _strict_lines(payload: bytes) -> Several | None:
    """A quick way for the usual kind of several documents."""
    lines = payload.split(b"\n", MOST_IN_A_VALUE - 1)
    with suppress(msgspec.DecodeError, ValueError, RecursionError):
        return Several(_decode_strictly(line) for line in lines if line.strip())
    return None


def _as_text(payload: bytes) -> str:
    """A byte that is not UTF-8 is spelt as an escape, and a backslash that starts no escape stands for itself."""
    encoding = json.detect_encoding(payload)
    is_utf8 = encoding.startswith("utf-8")
    text = payload.decode(encoding, "surrogateescape" if is_utf8 else "surrogatepass")
    if "\\" in text:
        text = _ESCAPE.sub(lambda escape: escape[0] if escape[1] else "\\\\", text)
    return text.translate(_ODD_BYTES) if is_utf8 and not text.isascii() else text


def _integer(digits: str) -> int | float:
    """Python refuses to read a very long one, which is infinite as a double."""
    return int(digits) if len(digits) <= _LONGEST_INTEGER else float(digits)


# It also takes NaN, the infinities, half a surrogate pair, and a control character within a string.
_next_document = json.JSONDecoder(strict=False, parse_int=_integer).raw_decode


def _decode_leniently(text: str) -> Any:
    documents, at = Several(), _skip_between(text, 0)
    while at < len(text) or not documents:
        if len(documents) == MOST_IN_A_VALUE:
            raise too_many("JSON documents")
        document, end = _next_document(text, at)
        documents.append(document)
        at = _skip_between(text, end)
    return documents if len(documents) > 1 else documents[0]


def _skip_between(text: str, at: int) -> int:
    return _BETWEEN.match(text, at).end()  # type: ignore[union-attr]


def _too_deep() -> BadRecordError:
    return BadRecordError("nested too deeply: see limits.depth")
