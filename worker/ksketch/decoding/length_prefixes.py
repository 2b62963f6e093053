"""Protobuf messages that each have their length before them."""

from contextlib import suppress
from typing import Any

from google.protobuf import message_factory
from google.protobuf.message import DecodeError

from ksketch.decoding.formats import MOST_IN_A_VALUE, Several, too_many
from ksketch.decoding.picking.protobuf import may_have_lengths
from ksketch.decoding.proto_size import SizeCheck
from ksketch.decoding.value_limit import most_values, too_many_values
from ksketch.errors import BadRecordError

# gRPC has a byte before its length, which is zero unless the message is compressed.
_WIDTHS = {"int32": 4, "grpc": 5}


def read_varint(data: bytes, at: int) -> tuple[int, int]:
    """A length of up to five bytes, and the position after it. The length is -1 if there is none."""
    number = 0
    for index, byte in enumerate(data[at : at + 5]):
        number |= (byte & 127) << 7 * index
        if byte < 128:
            return number, at + index + 1
    return -1, at


class PrefixedReader:
    def __init__(self, bare: Any, prefix: str) -> None:
        """`bare` is the ProtobufReader of one message. `prefix` is the job's `input.length_prefix`."""
        self.bare, self.prefix, descriptor = bare, prefix, bare.descriptor
        self._decode, self._fields = bare.decode, len(descriptor.fields)
        self._parse, self._size = message_factory.GetMessageClass(descriptor).FromString, SizeCheck(descriptor)

    def __call__(self, payload: bytes) -> Any:
        if self.prefix != "auto":
            return self._decode_stated(payload, self.prefix)
        return self.decode_either(payload) if may_have_lengths(payload) else self._decode(payload)

    def _decode_stated(self, payload: bytes, prefix: str) -> Several:
        if (messages := _split(payload, prefix)) is None:
            raise BadRecordError(f"not messages that each follow their length as {prefix}: see input.length_prefix")
        return self._decode_each(messages)

    def decode_either(self, payload: bytes) -> Any:
        """Many byte strings parse as a message by accident, as fields that the schema lacks.

        So the reading in which the schema explains more bytes wins. In a tie, it is the bare message.
        """
        if payload[:1] == b"\0" and len(payload) > 1:
            messages = _split(payload, "int32") or _split(payload, "grpc")
        else:
            messages = _split(payload, "varint")
        if messages and (messages == [b""] or self._explained(messages) > max(0, self._explained([payload]))):
            return self._decode_each(messages)
        return self._decode(payload)

    def _explained(self, messages: list[bytes]) -> int:
        """How many bytes are in fields of the schema. -1 if any message does not parse."""
        size = 0
        try:
            for data in messages:
                self._check_size(data)
                message = self._parse(data)
                message.DiscardUnknownFields()
                size += len(message.SerializePartialToString())
        except (BadRecordError, DecodeError, LookupError, ValueError):
            return -1
        return size

    def _decode_each(self, messages: list[bytes]) -> Several:
        if len(messages) > MOST_IN_A_VALUE:
            raise too_many("messages")
        # Messages that are joined are one message with the values of them all.
        joined = b"".join(messages)
        if len(messages) * self._fields > most_values(len(joined)):
            raise too_many_values()
        # Decoding names what is damaged.
        with suppress(LookupError, ValueError):
            self._check_size(joined)
        return Several(map(self._decode, messages))

    def _check_size(self, data: bytes) -> None:
        if len(data) > self._size.safe_size:
            self._size.check(data)


def _split(payload: bytes, prefix: str) -> list[bytes] | None:
    """None unless the lengths add up to the whole payload. It stops at one message more than a value may hold."""
    messages: list[bytes] = []
    at, width = 0, _WIDTHS.get(prefix)
    while at < len(payload) and len(messages) <= MOST_IN_A_VALUE:
        size, at = (int.from_bytes(payload[at : at + width]), at + width) if width else read_varint(payload, at)
        if size < 0 or at + size > len(payload):
            return None
        messages.append(payload[at : at + size])
        at += size
    return messages
