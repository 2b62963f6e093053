"""The msgpack format."""

from typing import Any

import msgpack
import msgspec

from ksketch.core.values import plain
from ksketch.decoding.formats import Decode
from ksketch.decoding.json_text import decode_json
from ksketch.decoding.picking.message_pack import MessagePackPicker
from ksketch.decoding.transcoding.message_pack import MessagePackTranscoder
from ksketch.decoding.value_limit import MOST_VALUES, most_values, too_deep, too_many_values
from ksketch.decoding.wanted import Wanted
from ksketch.errors import BadRecordError
from ksketch.job.input import Input
from ksketch.job.model import Limits

# An extension that is not a timestamp is its bytes.
_unpack = msgspec.msgpack.Decoder(ext_hook=lambda _, data: bytes(data)).decode
# This builds nothing. `_unpack` makes room for as many items as each array claims, before it has seen them.
_check_lengths = msgspec.msgpack.Decoder(msgspec.Raw).decode
_MAPS, _ARRAYS = bytes([*range(0x80, 0x90), 0xDE, 0xDF]), bytes([*range(0x90, 0xA0), 0xDC, 0xDD])


def value_decoder(options: Input) -> Decode:
    return _decode


def picker(decoder: Decode, row: Any, wanted: Wanted, limits: Limits) -> MessagePackPicker:
    return MessagePackPicker(row, wanted)


def transcoder(decoder: Decode) -> MessagePackTranscoder:
    return MessagePackTranscoder()


def from_json(payload: bytes) -> bytes:
    """What cannot be converted is sent as it is, and becomes a dead letter."""
    try:
        return msgspec.msgpack.encode(plain(decode_json(payload)))
    except (BadRecordError, OverflowError, RecursionError):
        return payload


def _decode(payload: bytes) -> Any:
    try:
        _check_lengths(payload)
        if len(payload) > MOST_VALUES:
            _check_count(payload)
        return _unpack(payload)
    except RecursionError:
        raise too_deep() from None
    except (msgspec.DecodeError, ValueError, TypeError, OverflowError) as error:
        raise BadRecordError(f"not msgpack: {error}") from None


def _check_count(payload: bytes) -> None:
    unpacker, left = msgpack.Unpacker(max_buffer_size=len(payload)), most_values(len(payload))
    unpacker.feed(payload)
    while (at := unpacker.tell()) < len(payload):
        if payload[at] in _MAPS:
            left -= unpacker.read_map_header()
        elif payload[at] in _ARRAYS:
            left -= unpacker.read_array_header()
        else:
            unpacker.skip()
        if left < 0:
            raise too_many_values()
