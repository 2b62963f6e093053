"""`ksketch dead-letters`: lists those that have not been replayed, by reason."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ksketch.core.text import printable
from ksketch.core.values import iso_time
from ksketch.decoding.timestamps import LATEST
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.letters import PendingLetters
from ksketch.kafka.partials_reader import read_sent
from ksketch.stages.sketch.dead_letters import likely_cause
from ksketch.wire.letters import Letter, kind_of

_MOST_REASONS = 50
_OTHERS = "other reasons"
_LONGEST_EXAMPLE = 200


@dataclass
class Reason:
    reason: str
    advice: str
    count: int = 0
    examples: list[dict[str, Any]] = field(default_factory=list)
    """The newest, each with its topic, partition, offset, timestamp, reason, size and the start of its value."""


def list_dead_letters(admin: Admin, job: Job, examples: int = 3, newest: int | None = None) -> list[Reason]:
    """The commonest first. With `newest`, only so many offsets at the end of each partition are read."""
    has_state = len(admin.partition_counts([job.state_topic, job.partials_topic])) == 2
    letters = PendingLetters(admin, job, read_sent(admin.connection, job, wait=False).replay if has_state else None)
    if newest is not None:
        letters.ranges = {name: (max(start, end - newest), end) for name, (start, end) in letters.ranges.items()}
    reasons: dict[str, Reason] = {}
    last: dict[str, list[Letter]] = {}
    for _, letter in letters:
        kind = kind_of(letter.reason)
        if kind not in reasons and len(reasons) >= _MOST_REASONS:
            kind = _OTHERS
        if kind not in reasons:
            reasons[kind] = Reason(kind, "" if kind == _OTHERS else likely_cause(letter.value, letter.reason))
        reasons[kind].count += 1
        last[kind] = [*last.get(kind, ()), letter][-examples:] if examples else []
    for kind, reason in reasons.items():
        reason.examples = [_example(letter) for letter in last[kind]]
    return sorted(reasons.values(), key=lambda reason: -reason.count)


def describe(reasons: list[Reason]) -> Iterator[str]:
    if not reasons:
        yield "The job has no dead letters."
        return
    for each in reasons:
        yield f"{each.count:,} dead letter(s): {printable(each.reason)}"
        if each.advice:
            yield f"  {each.advice}"
        for example in each.examples:
            place = f"{example['topic']} partition {example['partition']} offset {example['offset']}"
            yield f"  {printable(place)}: {printable(example['value'])}"
        yield ""
    total = sum(each.count for each in reasons)
    yield f"{total:,} in all. Once the job file can read them, `ksketch replay` counts them."


def _example(letter: Letter) -> dict[str, Any]:
    size = letter.full_size or len(letter.value)
    value = letter.value[:_LONGEST_EXAMPLE].decode(errors="backslashreplace")
    return {
        "topic": letter.topic,
        "partition": letter.partition,
        "offset": letter.offset,
        "timestamp": iso_time(letter.timestamp) if letter.timestamp and 0 < letter.timestamp < LATEST else None,
        "reason": letter.reason,
        "size": size,
        "value": value + "…" if size > _LONGEST_EXAMPLE else value,
    }
