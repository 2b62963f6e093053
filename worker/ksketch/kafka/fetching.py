"""How much input is asked for at once.

Kafka limits a fetch in compressed bytes, and librdkafka decompresses all of it at once. With gzip, 1 MB can become
1 GB. So fetches start small, and grow only where the trips to the broker are what holds the stage back.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from confluent_kafka import Message

_POLL_BYTES = 16 * 2**20
_FIRST_POLL = 16
_SAMPLE_EVERY = 61
_MOST_SAMPLES = 9

USUAL_POLL = 500
"""Records. As Python objects, so many stay in the processor's cache and never set off the garbage collector."""
_LARGER_POLL_BYTES = 2**20
"""Only small records come in larger polls. A large one may hold many events."""

_PERIOD = 10.0
_WAITING_SHARE = 0.7
_FAST_ENOUGH = 32 * 2**20
"""Bytes a second, after decompression."""
_LARGE_RECORD = 2**16
"""Only large records can compress so well that a large fetch is a danger."""


@dataclass
class _Period:
    since: float
    waited: float = 0.0
    records: int = 0
    size: int = 0
    largest: int = 0


class Fetching:
    """Watches one consumer's polls. Times are seconds on any one clock."""

    def __init__(self, most_records: int, now: float) -> None:
        self.poll_size = min(most_records, _FIRST_POLL)
        """How many records to ask for. librdkafka fetches more while a poll runs, so it must not be open-ended."""
        self._most_records, self._period = most_records, _Period(now)

    def on_poll(self, messages: Sequence[Message], seconds: float) -> None:
        period = self._period
        period.waited += seconds
        sample = messages[:: max(_SAMPLE_EVERY, len(messages) // _MOST_SAMPLES + 1)]
        if sizes := [len(each.value() or b"") for each in sample if each.error() is None]:
            size = max(sizes) + 1
            most = min(self._most_records, max(USUAL_POLL, _LARGER_POLL_BYTES // size))
            self.poll_size = max(1, min(most, _POLL_BYTES // size))
            period.records += len(messages)
            period.size += len(messages) * sum(sizes) // len(sizes)
            period.largest = max(period.largest, *sizes)

    def is_starved(self, now: float, unread: int, fetch_bytes: int) -> bool:
        """Whether records kept coming through the last period, but too slowly for a stage that was far behind."""
        period = self._period
        if (seconds := now - period.since) < _PERIOD:
            return False
        self._period = _Period(now)
        # Less than a fetch a second is an outage or an open transaction, which no fetch size helps.
        trickles = fetch_bytes <= period.size / seconds < _FAST_ENOUGH and period.largest < _LARGE_RECORD
        return trickles and unread > period.records and period.waited > seconds * _WAITING_SHARE
