"""What the job must have published. It works from the records that were sent, with arithmetic of its own."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

import msgspec

from harness.model.cluster import Cluster
from harness.model.log import Record
from harness.simulation.plan import DAY, HOUR, INPUT, Shape
from harness.simulation.traffic import Kind, Sent, counts_in
from ksketch.job import Job
from ksketch.wire.bookmarks import Ledger, read_bookmark

Span = tuple[int, int]
ALL_TIME = (0, 0)
FOLDS = {"1h": HOUR, "1d": DAY}


class Violation(AssertionError):
    """The job broke a promise."""


class _Window(msgspec.Struct):
    start: datetime
    end: datetime


class _Stats(msgspec.Struct):
    sum: float | None = None


class Part(msgspec.Struct):
    """A summary record."""

    summary: str
    window: _Window | None
    group: dict[str, Any]
    overflow: bool
    late: bool
    revision: int
    final: bool
    complete: bool
    count: int
    metrics: dict[str, _Stats]

    @property
    def span(self) -> Span:
        window = self.window
        return (round(window.start.timestamp() * 1000), round(window.end.timestamp() * 1000)) if window else ALL_TIME

    @property
    def total(self) -> int:
        return int(self.metrics["total"].sum or 0)


read_part = msgspec.json.Decoder(Part).decode


def levels(job: Job, shape: Shape) -> dict[str, Shape]:
    """The topics that hold a summary, each with the windows that it has there."""
    found = {job.summary_topic: shape}
    if not shape.size and job.all_time_topic:
        found[job.all_time_topic] = shape
    for fold in job.output.keep.folds:
        if shape.size:
            found[job.fold_topic(fold)] = Shape(FOLDS[fold], FOLDS[fold], shape.grouped)
    return found


def windows_of(moment: int, shape: Shape) -> Iterator[Span]:
    if not shape.size:
        yield ALL_TIME
        return
    start = moment // shape.hop * shape.hop
    while start + shape.size > moment:
        yield start, start + shape.size
        start -= shape.hop


def committed_records(cluster: Cluster, topic: str) -> Iterator[Record]:
    """What a reader finds in the topic now."""
    for log in cluster.topics[topic].logs:
        yield from log.read(log.start, -1, committed_only=True)[0]


def newest_parts(cluster: Cluster, topic: str) -> list[Part]:
    newest = {record.key(): record.value() for record in committed_records(cluster, topic)}
    return [read_part(value) for value in newest.values() if value is not None]


def check_totals(where: str, parts: list[Part], shape: Shape, events: Iterable[Sent]) -> None:
    """`parts` are of one summary in one topic. A total is a count and a sum of values, which tells the groups apart."""
    expected: dict[Span, Counter[str]] = defaultdict(Counter)
    for event in events:
        for span in windows_of(event.time, shape):
            expected[span][event.group if shape.grouped else ""] += event.value
    found: dict[Span, Counter[str | None]] = defaultdict(Counter)
    for part in parts:
        counts, group = counts_in(part.total), None if part.overflow else part.group.get("group", "")
        if part.count != sum(counts.values()) or (group and counts.keys() - {group}):
            raise Violation(f"{where}: a part counts {part.count}, but its values are of {counts}: {part}")
        found[part.span][group] += part.total
    for span in sorted(expected.keys() | found.keys()):
        true, published = expected[span], +found[span]
        if true.total() != published.total() or (None not in published and true != published):
            raise Violation(
                f"{where}, window {span}: the totals are wrong. It has {counts_in(published.total())} "
                f"for {counts_in(true.total())}, with the sums {dict(published)} for {dict(true)}"
            )


def check_closed(where: str, parts: list[Part], through: int) -> None:
    for part in parts:
        if part.window and part.span[1] <= through and not part.final:
            raise Violation(f"{where}: the window {part.span} is long past, and is not final")


def check_history(job: Job, journal: Iterable[Record]) -> Counter[str]:
    """Goes through all that was ever published, in the order of its commits. Returns how many of each kind it saw."""
    # The highest revision of a key is its newest across these topics.
    same_windows = dict.fromkeys([job.summary_topic, job.live_topic_name, job.all_time_topic_name], "")
    level_of = same_windows | {job.fold_topic(fold): fold for fold in FOLDS}
    newest: dict[tuple[str, bytes], tuple[Part, str]] = {}
    seen: Counter[str] = Counter()
    for record in journal:
        if (topic := record.topic()) not in level_of:
            continue
        key, part = (level_of[topic], record.key()), read_part(record.value())
        if key in newest:
            _check_succession(f"{topic} {record.key().decode()}", newest[key][0], part, newest[key][1] == topic)
        newest[key] = part, topic
        seen["late parts" if part.late else "finals" if part.final else "drafts"] += 1
        seen["overflows"] += part.overflow
        seen["hours and days"] += bool(level_of[topic])
    return seen


def _check_succession(where: str, earlier: Part, part: Part, same_topic: bool) -> None:
    if earlier.final:
        raise Violation(f"{where}: a final was replaced: {earlier} by {part}")
    is_copy = not same_topic and (part.revision, part.count) == (earlier.revision, earlier.count)
    if part.revision <= earlier.revision and not is_copy:
        raise Violation(f"{where}: the revision went from {earlier.revision} to {part.revision}")
    if part.count < earlier.count:
        raise Violation(f"{where}: the count fell from {earlier.count} to {part.count}")


def check_ledger(cluster: Cluster, job: Job, sent: list[Sent]) -> None:
    offsets = cluster.group(job.name).offsets
    for name in cluster.partitions_of([INPUT]):
        kinds = Counter(each.kind.value for each in sent if each.record.partition() == name[1])
        expected, bookmark = Ledger(kinds.total(), **kinds), read_bookmark(offsets[name].metadata)
        if bookmark.ledger != expected:
            raise Violation(f"the ledger of {name} is {bookmark.ledger}, for {expected}")


def check_dead_letters(cluster: Cluster, job: Job, sent: list[Sent]) -> None:
    expected = Counter(
        (each.record.partition(), each.record.offset(), each.record.value()) for each in sent if each.kind is Kind.JUNK
    )
    found: Counter[tuple[int, int, bytes]] = Counter()
    for letter in committed_records(cluster, job.dead_letter_topic):
        headers = dict(letter.headers())
        found[int(headers["ksketch.partition"]), int(headers["ksketch.offset"]), letter.value()] += 1
    if found != expected:
        raise Violation(
            f"the dead letters lack {list(expected - found)}, and have too many of {list(found - expected)}"
        )
