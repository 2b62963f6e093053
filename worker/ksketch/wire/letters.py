"""The dead-letter topic: an input record as it was, with headers that say where it is from and what was wrong."""

import re

import msgspec

from ksketch.decoding.record import Headers, PlainRecord, Record, headers_of

_OURS = "ksketch."
_LONGEST_REASON = 500
_OWN_HEADERS_SIZE = 2700
_HEADER_OVERHEAD = 12
_DETAIL = re.compile(r" \(byte \d+\)|(?<=is not a time):.*|: line \d+.*", re.DOTALL)

LetterHeaders = list[tuple[str, str | bytes | None]]


class Letter(msgspec.Struct, gc=False):
    """A copy of a record: thousands of the records themselves would keep the garbage collector busy."""

    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes
    headers: Headers
    reason: str
    timestamp: int | None
    """The record's Kafka timestamp, or -1 if it had none. None in a letter of the first release."""
    full_size: int | None = None
    """Set if `value` is only the start of the record's."""

    @classmethod
    def of(cls, record: Record, reason: str) -> "Letter":
        place = record.topic() or "", record.partition() or 0, record.offset() or 0
        return cls(*place, record.key(), record.value() or b"", headers_of(record), reason, record.timestamp()[1])

    def record(self, otherwise_at: int = -1) -> PlainRecord:
        timestamp = otherwise_at if self.timestamp is None else self.timestamp
        return PlainRecord(self.value, self.offset, self.topic, self.partition, timestamp, self.key, self.headers)

    def encode(self, record_size: int) -> tuple[bytes | None, bytes, LetterHeaders]:
        """The key, value and headers. One that is too large keeps only the start of its value."""
        own: LetterHeaders = [
            ("ksketch.topic", self.topic),
            ("ksketch.partition", f"{self.partition}"),
            ("ksketch.offset", f"{self.offset}"),
            ("ksketch.reason", self.reason[:_LONGEST_REASON]),
        ]
        if self.timestamp is not None:
            own.append(("ksketch.timestamp", f"{self.timestamp}"))
        room, extras = record_size - _OWN_HEADERS_SIZE, len(self.key or b"")
        for name, data in self.headers:
            extras += len(name) * 4 + len(data or b"") + _HEADER_OVERHEAD
        if self.full_size is not None or len(self.value) + extras > room:
            return None, self.value[:room], [*own, ("ksketch.truncated", f"{self.full_size or len(self.value)}")]
        return self.key, self.value, [*self.headers, *own] if self.headers else own


def read_letter(message: Record) -> Letter | None:
    """None for a record that ksketch did not write."""
    headers = headers_of(message)
    names = [name for name, _ in headers]
    if "ksketch.topic" not in names:
        return None
    # The input may itself be another job's dead letters. Our headers are the last ones.
    start = len(names) - 1 - names[::-1].index("ksketch.topic")
    own = {name.removeprefix(_OURS): (data or b"").decode(errors="replace") for name, data in headers[start:]}
    try:
        place = own["topic"], int(own["partition"]), int(own["offset"])
        timestamp, full_size = (int(own[name]) if name in own else None for name in ("timestamp", "truncated"))
        return Letter(
            *place, message.key(), message.value() or b"", headers[:start], own["reason"], timestamp, full_size
        )
    except (KeyError, ValueError):
        return None


def kind_of(reason: str) -> str:
    """A reason without what differs from one record to the next."""
    return _DETAIL.sub("", reason)
