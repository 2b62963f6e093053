"""Decodes JSON, with the liberties that real producers take."""

import json
import re
from typing import Any

import msgspec

from ksketch.errors import BadRecordError

_decode_strictly = msgspec.json.Decoder().decode
# Python's NaN and Infinity, half a surrogate pair, a byte-order mark, UTF-16, or a number beyond a double.
_LIBERTY = re.compile(rb"NaN|Infinity|\\u[dD]|\A(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)|\A.?\x00", re.DOTALL)


def decode_json(payload: bytes) -> Any:
    # Schema Registry's wire format: a zero byte and a schema's id. UTF-16 has its first brace sooner.
    if payload[:1] == b"\0" and payload[5:6] in (b"{", b"[") and payload[1:2] not in (b"{", b"["):
        payload = payload[5:]
    try:
        try:
            return _decode_strictly(payload)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            if not isinstance(error, msgspec.ValidationError) and not _LIBERTY.search(payload):
                raise
            return json.loads(payload)
    except UnicodeDecodeError:
        raise BadRecordError("not JSON: the text is not UTF-8") from None
    except ValueError as error:
        raise BadRecordError(f"not JSON: {str(error).removeprefix('JSON is malformed: ')}") from None
    except RecursionError:
        raise BadRecordError("nested too deeply: see limits.depth") from None
