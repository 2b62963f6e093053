"""Records that cannot be decoded or dated: what is written for them, and what is logged."""

import logging
import re
from collections import Counter
from collections.abc import Iterator

from ksketch.decoding.record import Record
from ksketch.job import Job
from ksketch.stages.outputs import ANY_PARTITION, Layout, Write
from ksketch.wire.letters import Letter, kind_of

_LOG_EVERY = 30_000
_EXAMPLES = 20
_OVERHEAD = 600
_SIGNATURES = [
    (rb"\x00", "They start like Schema Registry records (Avro, Protobuf or JSON Schema): check input.format."),
    (rb"\x03[\x00\x05]", "They start like AWS Glue Schema Registry records, which ksketch does not read."),
    (
        rb"\x04\x22\x4d\x18|\x82SNAPPY|\x78[\x01\x9c\xda]",
        "They are compressed, but not by gzip or zstd: use one of those.",
    ),
    (rb"(?s)\n.*\x12", "They look like Protobuf, such as OpenTelemetry's: check input.format."),
    (rb"[\x80-\x8f\xde\xdf]", "They look like msgpack: check input.format."),
    (rb"\s*\{\s*'", "They look like Python's repr of a dict: have the producer call json.dumps."),
    (rb"\s*[^\s{\[][ -~]*\s*$", "They look like plain text: check input.format."),
]

log = logging.getLogger("ksketch.input")


class DeadLetters:
    def __init__(self, job: Job, layout: Layout) -> None:
        self.nbytes = 0
        self._job, self._layout = job, layout
        self._waiting: list[Letter] = []
        self._reasons: Counter[str] = Counter()
        self._examples: dict[str, Letter] = {}
        self._logged_at: int | None = None

    def add(self, record: Record, reason: str) -> None:
        letter = Letter.of(record, reason)
        if len(self._waiting) < _EXAMPLES:
            self._examples.setdefault(kind_of(reason), letter)
        self._waiting.append(letter)
        self.nbytes += _OVERHEAD + len(letter.value)

    def take(self) -> list[Letter]:
        waiting, self._waiting, self.nbytes = self._waiting, [], 0
        for reason, count in Counter([each.reason for each in waiting]).items():
            self._reasons[kind_of(reason)] += count
        return waiting

    def drain(self, now: int = 0) -> Iterator[Write]:
        return (letter_write(self._job, self._layout, letter, now) for letter in self.take())

    def report(self, now: int, force: bool = False) -> None:
        """Logs the commonest reason, at most every 30 seconds."""
        if not self._examples or (not force and self._logged_at is not None and now - self._logged_at < _LOG_EVERY):
            return
        kind = max(self._examples, key=self._reasons.__getitem__)
        example = self._examples[kind]
        log.warning(
            "%d records could not be read and are dead letters. %d are like %s partition %s offset %s: %s. %s "
            "Then `ksketch replay` counts them.",
            *(self._reasons.total(), self._reasons[kind], example.topic, example.partition, example.offset),
            *(example.reason, likely_cause(example.value, example.reason)),
        )
        self._logged_at, self._reasons, self._examples = now, Counter(), {}


def letter_write(job: Job, layout: Layout, letter: Letter, now: int) -> Write:
    """A header always has the record's timestamp. The letter itself has it too, unless that would lose the letter.

    Retention counts from a record's timestamp, and brokers refuse one that lies far ahead.
    """
    key, value, headers = letter.encode(layout.dead_letter_size)
    timestamp = letter.timestamp or 0
    is_safe = max(0, now - layout.dead_letter_retention // 2) < timestamp <= now
    return Write(job.dead_letter_topic, key, value, ANY_PARTITION, headers, timestamp if is_safe else 0)


def likely_cause(payload: bytes, reason: str) -> str:
    if reason.startswith("input.transform"):
        return "Correct that function, or have it return None for such records."
    if "timestamp" in reason:
        return "Check input.timestamp."
    if "limits." in reason:
        return "Raise that limit if such records are expected."
    guesses = (cause for signature, cause in _SIGNATURES if re.match(signature, payload[:200]))
    return next(guesses, "Check input.format and the producer.")
