"""The msgpack format."""

from typing import Any

import msgspec

from ksketch.core.values import plain
from ksketch.decoding.formats import Decode
from ksketch.decoding.json_text import decode_json
from ksketch.errors import BadRecordError
from ksketch.job.input import Input

_unpack = msgspec.msgpack.Decoder().decode


def value_decoder(options: Input) -> Decode:
    return _decode


def from_json(payload: bytes) -> bytes:
    """What cannot be converted is sent as it is, and becomes a dead letter."""
    try:
        return msgspec.msgpack.encode(plain(decode_json(payload)))
    except (BadRecordError, OverflowError, RecursionError):
        return payload


def _decode(payload: bytes) -> Any:
    try:
        return _unpack(payload)
    except (msgspec.DecodeError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise BadRecordError(f"not msgpack: {error}") from None
