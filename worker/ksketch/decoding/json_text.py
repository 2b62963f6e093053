"""Decodes JSON, with the liberties that real producers take."""

import json
import re
from typing import Any

import msgspec

from ksketch.errors import BadRecordError

_decode_strictly = msgspec.json.Decoder().decode
_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")
_SURROGATE = re.compile(rb"\\u[dD]")


def decode_json(payload: bytes) -> Any:
    # Schema Registry's wire format: a zero byte and a schema's id. UTF-16 has its first brace sooner.
    if payload[:1] == b"\0" and payload[5:6] in (b"{", b"[") and payload[1:2] not in (b"{", b"["):
        payload = payload[5:]
    try:
        try:
            return _decode_strictly(payload)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            # A ValidationError is a number beyond a double.
            if not isinstance(error, msgspec.ValidationError) and not _may_take_liberties(payload):
                raise
            return json.loads(payload)
    except UnicodeDecodeError:
        raise BadRecordError("not JSON: the text is not UTF-8") from None
    except ValueError as error:
        raise BadRecordError(f"not JSON: {str(error).removeprefix('JSON is malformed: ')}") from None
    except RecursionError:
        raise BadRecordError("nested too deeply: see limits.depth") from None


def _may_take_liberties(payload: bytes) -> bool:
    """A byte-order mark, UTF-16, Python's NaN and Infinity, or half a surrogate pair. One pattern would be slower."""
    if payload.startswith(_MARKS) or 0 in payload[:2]:
        return True
    return payload.find(b"NaN") >= 0 or payload.find(b"Infinity") >= 0 or _SURROGATE.search(payload) is not None
