"""Protobuf messages that each have their length before them."""

from typing import Any

from google.protobuf.message import DecodeError

from ksketch.decoding.formats import MOST_IN_A_VALUE, Decode, Several, too_many
from ksketch.errors import BadRecordError

# gRPC has a byte before its length, which is zero unless the message is compressed.
_WIDTHS = {"int32": 4, "grpc": 5}


def with_length_prefixes(decode: Decode, message_class: Any, prefix: str) -> Decode:
    """`decode` reads one message of that class. `prefix` is the job's `input.length_prefix`."""

    def decode_stated(payload: bytes) -> Any:
        if (messages := split(payload, prefix)) is None:
            raise BadRecordError(f"not messages that each follow their length as {prefix}: see input.length_prefix")
        return Several(map(decode, messages))

    def decode_either(payload: bytes) -> Any:
        # No message starts with a zero byte, and a length of four bytes does.
        if payload[:1] == b"\0" and len(payload) > 1:
            messages = split(payload, "int32") or split(payload, "grpc")
        else:
            try:
                messages = split(payload, "varint")
            except BadRecordError:
                # A long run of zeros within one message looks like many empty ones.
                if _explained_bytes(payload, message_class) < len(payload) / 2:
                    raise
                messages = None
        if messages and _fit_better(messages, payload, message_class):
            return Several(map(decode, messages))
        return decode(payload)

    return {"none": decode, "auto": decode_either}.get(prefix, decode_stated)


def split(payload: bytes, prefix: str) -> list[bytes] | None:
    """None unless the lengths add up to the whole payload."""
    messages: list[bytes] = []
    at, width = 0, _WIDTHS.get(prefix)
    while at < len(payload):
        size, at = (int.from_bytes(payload[at : at + width]), at + width) if width else read_varint(payload, at)
        if size < 0 or at + size > len(payload):
            return None
        if len(messages) == MOST_IN_A_VALUE:
            raise too_many("messages")
        messages.append(payload[at : at + size])
        at += size
    return messages


def read_varint(data: bytes, at: int) -> tuple[int, int]:
    """A length of up to five bytes, and the position after it. The length is -1 if there is none."""
    number = 0
    for index, byte in enumerate(data[at : at + 5]):
        number |= (byte & 127) << 7 * index
        if byte < 128:
            return number, at + index + 1
    return -1, at


def _fit_better(messages: list[bytes], payload: bytes, message_class: Any) -> bool:
    """Many byte strings parse as a message by accident, as fields that the schema lacks.

    So the reading in which the schema explains more bytes wins. A whole message that it explains in full always does.
    """
    explained = [_explained_bytes(message, message_class) for message in messages]
    if min(explained) < 0:
        return False
    if messages == [b""]:
        return True
    return sum(explained) > max(0, _explained_bytes(payload, message_class))


def _explained_bytes(data: bytes, message_class: Any) -> int:
    """-1 if it does not parse."""
    try:
        message = message_class.FromString(data)
    except DecodeError:
        return -1
    message.DiscardUnknownFields()
    return len(message.SerializePartialToString())
