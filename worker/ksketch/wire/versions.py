"""The version byte that opens every stored value."""

from typing import TypeVar

import msgspec

from ksketch.errors import KsketchError, StateError

V1, V2 = b"\x01", b"\x02"
T = TypeVar("T")

pack = msgspec.msgpack.Encoder().encode


def unreadable(what: str) -> KsketchError:
    return StateError(
        f"Cannot read {what}: it is damaged, or was written by another program or a newer ksketch. "
        "Upgrade this worker, or start afresh with `ksketch reset`."
    )


def check_version(value: bytes | None, least_size: int, what: str, known: tuple[bytes, ...] = (V1,)) -> bytes:
    if value is None or len(value) < least_size or value[:1] not in known:
        raise unreadable(what)
    return value


def unpack(decoder: "msgspec.msgpack.Decoder[T]", data: bytes, what: str) -> T:
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise unreadable(what) from None
