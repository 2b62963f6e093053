"""Records that cannot be decoded or dated: what is written for them, and what is logged."""

import logging
import re
from collections import Counter
from collections.abc import Iterator

import msgspec

from ksketch.decoding.record import Record, headers_of
from ksketch.job import Job
from ksketch.stages.outputs import ANY_PARTITION, Write

_LOG_EVERY = 30_000
_EXAMPLES = 20
_OVERHEAD = 600
_HEADER_OVERHEAD = 12
_DETAIL = re.compile(r" \(byte \d+\)|(?<=is not a time):.*|: line \d+.*", re.DOTALL)
_SIGNATURES = [
    (rb"\x00", "They start like Schema Registry records (Avro, Protobuf or JSON Schema): check input.format."),
    (rb"\x1f\x8b|\x28\xb5\x2f\xfd", "They are compressed by their producer: use Kafka's compression instead."),
    (rb"[\x80-\x8f\xde\xdf]", "They look like msgpack: check input.format."),
    (rb"\s*\{\s*'", "They look like Python's repr of a dict: have the producer call json.dumps."),
    (rb'\s*"\{', "They are JSON encoded twice: have the producer encode once."),
    (rb"\s*[^\s{\[][ -~]*\s*$", "They look like plain text: check input.format."),
]

log = logging.getLogger("ksketch.input")


class _Rejected(msgspec.Struct, gc=False):
    """A copy of a record: thousands of the records themselves would keep the garbage collector busy."""

    topic: str | None
    partition: int | None
    offset: int | None
    key: bytes | None
    value: bytes
    headers: list[tuple[str, bytes | None]] | None
    reason: str


class DeadLetters:
    def __init__(self, job: Job, record_size: int) -> None:
        self.nbytes = 0
        self._topic, self._record_size = job.dead_letter_topic, record_size
        self._waiting: list[_Rejected] = []
        self._reasons: Counter[str] = Counter()
        self._examples: dict[str, _Rejected] = {}
        self._logged_at: int | None = None

    def add(self, record: Record, reason: str) -> None:
        value, key, headers = record.value() or b"", record.key(), headers_of(record)
        rejected = _Rejected(record.topic(), record.partition(), record.offset(), key, value, headers, reason)
        if len(self._waiting) < _EXAMPLES:
            self._examples.setdefault(_DETAIL.sub("", reason), rejected)
        self._waiting.append(rejected)
        self.nbytes += _OVERHEAD + len(value)

    def drain(self) -> Iterator[Write]:
        waiting, self._waiting, self.nbytes = self._waiting, [], 0
        for reason, count in Counter([each.reason for each in waiting]).items():
            self._reasons[_DETAIL.sub("", reason)] += count
        return map(self._letter, waiting)

    def report(self, now: int, force: bool = False) -> None:
        """Logs the commonest reason, at most every 30 seconds."""
        if not self._examples or (not force and self._logged_at is not None and now - self._logged_at < _LOG_EVERY):
            return
        kind = max(self._examples, key=self._reasons.__getitem__)
        example = self._examples[kind]
        log.warning(
            "%d records could not be read and are dead letters. %d are like %s partition %s offset %s: %s. %s",
            *(self._reasons.total(), self._reasons[kind], example.topic, example.partition, example.offset),
            *(example.reason, _likely_cause(example.value, example.reason)),
        )
        self._logged_at, self._reasons, self._examples = now, Counter(), {}

    def _letter(self, rejected: _Rejected) -> Write:
        key, value, original = rejected.key, rejected.value, rejected.headers or ()
        headers: list[tuple[str, str | bytes | None]] = [
            ("ksketch.topic", rejected.topic),
            ("ksketch.partition", f"{rejected.partition}"),
            ("ksketch.offset", f"{rejected.offset}"),
            ("ksketch.reason", rejected.reason[:500]),
        ]
        room = self._record_size - 2600
        extras = len(key or b"")
        for name, data in original:
            extras += len(name) * 4 + len(data or b"") + _HEADER_OVERHEAD
        if len(value) + extras > room:
            headers.append(("ksketch.truncated", str(len(value))))
            return Write(self._topic, None, value[:room], ANY_PARTITION, headers)
        return Write(self._topic, key, value, ANY_PARTITION, [*original, *headers] if original else headers)


def _likely_cause(payload: bytes, reason: str) -> str:
    if "timestamp" in reason:
        return "Check input.timestamp."
    if "limits." in reason:
        return "Raise that limit if such records are expected."
    guesses = (cause for signature, cause in _SIGNATURES if re.match(signature, payload[:200]))
    return next(guesses, "Check input.format and the producer.")
