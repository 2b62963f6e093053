"""An input record, from Kafka or from a file."""

import gc
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, Protocol

Headers = list[tuple[str, bytes | None]]

# On a bad key the client sets an exception but still returns. A plain call, once the interpreter has optimised it,
# does not notice, and the exception strikes some later line.
_checked_headers = methodcaller("headers")


class Record(Protocol):
    """The part of confluent_kafka.Message that the sketch stage uses."""

    def error(self) -> Any: ...
    def topic(self) -> str | None: ...
    def partition(self) -> int | None: ...
    def offset(self) -> int | None: ...
    def key(self) -> bytes | None: ...
    def value(self) -> bytes | None: ...
    def timestamp(self) -> tuple[int, int]: ...
    def headers(self) -> Any:
        """Read them with `headers_of`. This call fails on a key that is not UTF-8."""


@dataclass(slots=True)
class PlainRecord:
    """A record that did not come from Kafka. Its timestamp is in epoch milliseconds."""

    _value: bytes | None
    _offset: int
    _topic: str = "input"
    _partition: int = 0
    _timestamp: int = -1
    _key: bytes | None = None
    _headers: Headers | None = None

    def error(self) -> None:
        return None

    def topic(self) -> str:
        return self._topic

    def partition(self) -> int:
        return self._partition

    def offset(self) -> int:
        return self._offset

    def key(self) -> bytes | None:
        return self._key

    def value(self) -> bytes | None:
        return self._value

    def headers(self) -> Headers | None:
        return self._headers

    def timestamp(self) -> tuple[int, int]:
        return int(self._timestamp >= 0), self._timestamp


def headers_of(record: Record) -> Headers:
    """A record's headers, also if a key is not UTF-8. Such a key has its odd bytes spelt as escapes."""
    try:
        return _checked_headers(record) or []
    except (SystemError, UnicodeDecodeError) as error:
        return _mend_headers(record, error.__cause__ or error)


def _mend_headers(message: Any, error: BaseException) -> Headers:
    """The client keeps the list that it failed to build, and in it a pair with no key at all for each bad key.

    To read that slot would crash the interpreter. The garbage collector lists what a pair holds and skips the slot.
    """
    pairs = [(pair, gc.get_referents(pair)) for pair in message.headers() or ()]
    name = "\N{REPLACEMENT CHARACTER}"
    # The error has the bytes of one key, so it settles the name only if there is one.
    if isinstance(error, UnicodeDecodeError) and sum(len(held) == 1 for _, held in pairs) == 1:
        name = error.object.decode(errors="backslashreplace")
    headers: Headers = [pair if len(held) == 2 else (name, held[0]) for pair, held in pairs]
    message.set_headers(headers)
    return headers
