"""Decodes JSON, with the liberties that real producers take."""

import json
import re
from typing import Any

import msgspec

from ksketch.decoding.formats import Decode
from ksketch.errors import BadRecordError
from ksketch.job.input import Input

_decode_strictly = msgspec.json.Decoder().decode
_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")
_N, _I, _BACKSLASH = b"NI\\"
_SURROGATE = re.compile(rb"\\u[dD]")


def value_decoder(options: Input) -> Decode:
    return decode_json


def from_json(payload: bytes) -> bytes:
    return payload


def decode_json(payload: bytes) -> Any:
    # Schema Registry's wire format: a zero byte and a schema's id. UTF-16 has its first brace sooner.
    if payload[:1] == b"\0" and payload[5:6] in (b"{", b"[") and payload[1:2] not in (b"{", b"["):
        payload = payload[5:]
    try:
        return _decode_strictly(payload)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        # A ValidationError is a number beyond a double.
        lenient = isinstance(error, msgspec.ValidationError) or _may_take_liberties(payload)
        if not lenient or isinstance(error, RecursionError):
            raise BadRecordError(_reason(error)) from None
    try:
        return json.loads(payload)
    except (ValueError, RecursionError) as error:
        raise BadRecordError(_reason(error)) from None


def _reason(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "nested too deeply: see limits.depth"
    if isinstance(error, UnicodeDecodeError):
        return "not JSON: the text is not UTF-8"
    return "not JSON: " + str(error).removeprefix("JSON is malformed: ")


def _may_take_liberties(payload: bytes) -> bool:
    """A byte-order mark, UTF-16, Python's NaN and Infinity, or half a surrogate pair. One pattern would be slower."""
    if payload.startswith(_MARKS) or 0 in payload[:2]:
        return True
    # Looking for one byte is quickest, and mostly settles it.
    return (
        (_N in payload and payload.find(b"NaN") >= 0)
        or (_I in payload and payload.find(b"Infinity") >= 0)
        or (_BACKSLASH in payload and _SURROGATE.search(payload) is not None)
    )
