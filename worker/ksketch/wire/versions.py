"""The version byte that opens every stored value."""

from typing import TypeVar

import msgspec

from ksketch.errors import KsketchError, LostStateError

V1, V2 = b"\x01", b"\x02"
T = TypeVar("T")
_LAST_VERSION = 7
"""Later releases stay within this. JSON, text, Avro and nearly all Protobuf start with some other byte."""

pack = msgspec.msgpack.Encoder().encode


def unreadable(what: str) -> KsketchError:
    return LostStateError(
        f"Cannot read {what}: it is damaged, or was written by another program or a newer ksketch. "
        "Upgrade this worker. If no newer one has run the job, stop all workers and run `ksketch repair`."
    )


def is_newer(value: bytes) -> bool:
    """Whether it starts as a later release's value would."""
    return bool(value) and V2[0] < value[0] <= _LAST_VERSION


def check_version(value: bytes | None, least_size: int, what: str, known: tuple[bytes, ...] = (V1,)) -> bytes:
    if value is None or len(value) < least_size or value[:1] not in known:
        raise unreadable(what)
    return value


def unpack(decoder: "msgspec.msgpack.Decoder[T]", data: bytes, what: str) -> T:
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise unreadable(what) from None
