"""An input record, from Kafka or from a file."""

from dataclasses import dataclass
from typing import Any, Protocol


class Record(Protocol):
    """The part of confluent_kafka.Message that the sketch stage uses."""

    def error(self) -> Any: ...
    def topic(self) -> str | None: ...
    def partition(self) -> int | None: ...
    def offset(self) -> int | None: ...
    def key(self) -> bytes | None: ...
    def value(self) -> bytes | None: ...
    def headers(self) -> Any: ...
    def timestamp(self) -> tuple[int, int]: ...


@dataclass(slots=True)
class PlainRecord:
    """A record that did not come from Kafka. Its timestamp is in epoch milliseconds."""

    _value: bytes | None
    _offset: int
    _topic: str = "input"
    _partition: int = 0
    _timestamp: int = -1
    _key: bytes | None = None
    _headers: list[tuple[str, bytes | None]] | None = None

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

    def headers(self) -> list[tuple[str, bytes | None]] | None:
        return self._headers

    def timestamp(self) -> tuple[int, int]:
        return int(self._timestamp >= 0), self._timestamp
