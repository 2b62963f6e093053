"""What the job must have published. It works from the records that were sent, with arithmetic of its own."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cache, partial
from typing import Any

import msgspec

from harness.model.cluster import Cluster
from harness.model.log import Record
from harness.simulation.plan import DAY, HOUR, INPUT, Shape
from harness.simulation.traffic import Kind, Sent, counts_in
from harness.simulation.truth import Truth
from ksketch.job import Job
from ksketch.wire.bookmarks import Ledger, read_bookmark
from ksketch.wire.partials import ReplayProgress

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
    closed_early: bool = False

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
    """A key is in several partitions if the topic has gained some."""
    newest = {(record.partition(), record.key()): record.value() for record in committed_records(cluster, topic)}
    copies = [(key, read_part(value)) for (_, key), value in newest.items() if value is not None]
    return list(dict(sorted(copies, key=lambda copy: (copy[1].final, copy[1].revision))).values())


def check_summaries(cluster: Cluster, job: Job, shapes: dict[str, Shape], truth: Truth, closed_through: int) -> None:
    parts_in = cache(partial(newest_parts, cluster))
    for name, (shape, events) in ({name: (shapes[name], truth.events) for name in shapes} | truth.retired).items():
        for topic, windows in levels(job, shape).items():
            where, parts = f"{name} in {topic}", [part for part in parts_in(topic) if part.summary == name]
            rebuilt = truth.rebuilt(name) if topic == job.summary_topic and not truth.lost_ahead else []
            check_totals(where, parts, windows, events, truth.doubted(name) | truth.lost_ahead, rebuilt)
            if not (truth.doubted(name) or truth.input_has_gaps or name in truth.marked_incomplete):
                check_complete(where, parts)
            check_closed(where, parts, closed_through, cluster.clock.now())


def check_totals(
    where: str, parts: list[Part], shape: Shape, events: list[Sent], doubted: set[Sent], rebuilt: list[Span]
) -> None:
    """`parts` are of one summary in one topic. A total is a count and a sum of values, which tells the groups apart."""
    expected = _totals(events, shape)
    certain = _totals([each for each in events if each not in doubted], shape) if doubted else expected
    found: dict[Span, Counter[str | None]] = defaultdict(Counter)
    for part in parts:
        counts, group = counts_in(part.total), None if part.overflow else part.group.get("group", "")
        if part.count != sum(counts.values()) or (group and counts.keys() - {group}):
            raise Violation(f"{where}: a part counts {part.count}, but its values are of {counts}: {part}")
        found[part.span][group] += part.total
    for span in sorted(expected.keys() | found.keys()):
        true, published = expected[span], +found[span]
        if certain[span] == true or any(start < span[1] and span[0] < end for start, end in rebuilt):
            is_right = true.total() == published.total() and (None in published or true == published)
        else:
            least, actual, most = (Counter(counts_in(each.total())) for each in (certain[span], published, true))
            is_right = least <= actual <= most
        if not is_right:
            raise Violation(
                f"{where}, window {span}: the totals are wrong. It has {counts_in(published.total())} "
                f"for {counts_in(true.total())}, with the sums {dict(published)} for {dict(true)}"
            )


def _totals(events: list[Sent], shape: Shape) -> dict[Span, Counter[str]]:
    totals: dict[Span, Counter[str]] = defaultdict(Counter)
    for event in events:
        for span in windows_of(event.time, shape):
            totals[span][event.group if shape.grouped else ""] += event.value
    return totals


def check_complete(where: str, parts: list[Part]) -> None:
    for part in parts:
        if part.count and not part.complete:
            raise Violation(f"{where}: the window {part.span} has all of its events, but is not complete: {part}")


def check_closed(where: str, parts: list[Part], through: int, now: int) -> None:
    for part in parts:
        if part.window and part.span[1] <= through and not part.final:
            raise Violation(f"{where}: the window {part.span} is long past, and is not final")
        if part.span[0] > now and part.final and not (part.late or part.closed_early):
            raise Violation(f"{where}: the window {part.span} is final before it has begun")


def check_history(job: Job, journal: Iterable[Record]) -> Counter[str]:
    """Goes through all that was ever published, in the order of its commits. Returns how many of each kind it saw."""
    # The highest revision of a key is its newest across these topics.
    same_windows = dict.fromkeys([job.summary_topic, job.live_topic_name, job.all_time_topic_name], "")
    level_of = same_windows | {job.fold_topic(fold): fold for fold in FOLDS}
    whole: dict[tuple[str, bytes], tuple[Part, str]] = {}
    live: dict[tuple[str, bytes], tuple[Part, str]] = {}
    seen: Counter[str] = Counter()
    for record in journal:
        topic = record.topic()
        by_command = record.transaction is not None and record.transaction.id.startswith(f"{job.name}-recovery")
        if by_command and topic == job.state_topic:
            # Readers tell by their time that these are out of date.
            live.clear()
        if topic not in level_of:
            continue
        key, where = (level_of[topic], record.key()), f"{topic} {record.key().decode()}"
        if record.value() is None:
            if not by_command:
                raise Violation(f"{where}: a worker deleted it")
            whole.pop(key, None)
            continue
        part = read_part(record.value())
        for earlier, earlier_topic in filter(None, [whole.get(key), None if by_command else live.get(key)]):
            _check_succession(where, earlier, part, earlier_topic == topic, by_command)
        (live if topic == job.live_topic_name else whole)[key] = part, topic
        seen["late parts" if part.late else "finals" if part.final else "drafts"] += 1
        seen["overflows"] += part.overflow
        seen["hours and days"] += bool(level_of[topic])
    return seen


def _check_succession(where: str, earlier: Part, part: Part, same_topic: bool, by_command: bool) -> None:
    if earlier.final and not by_command:
        raise Violation(f"{where}: a final was replaced: {earlier} by {part}")
    is_copy = not same_topic and (part.revision, part.count) == (earlier.revision, earlier.count)
    if part.revision <= earlier.revision and not is_copy:
        raise Violation(f"{where}: the revision went from {earlier.revision} to {part.revision}")
    if part.count < earlier.count and not by_command:
        raise Violation(f"{where}: the count fell from {earlier.count} to {part.count}")


def check_ledger(cluster: Cluster, job: Job, truth: Truth, replayed: ReplayProgress) -> None:
    """For each input partition, unless a replay or a new topic has pooled them."""
    offsets = cluster.group(job.name).offsets
    ledgers = {name[1]: read_bookmark(offsets[name].metadata).ledger for name in cluster.partitions_of([INPUT])}
    moved = Ledger(0, replayed.summarised, replayed.filtered, dead_lettered=-replayed.summarised - replayed.filtered)
    _check_ledger("the job", sum(ledgers.values(), moved), truth.sent)
    for index, ledger in ledgers.items() if moved == Ledger() and not truth.input_has_gaps else ():
        _check_ledger(f"partition {index}", ledger, [each for each in truth.sent if each.record.partition() == index])


def _check_ledger(what: str, ledger: Ledger, sent: list[Sent]) -> None:
    if ledger != (expected := Ledger(len(sent), **Counter(each.kind.value for each in sent))):
        raise Violation(f"the ledger of {what} is {ledger}, for {expected}")


def check_dead_letters(cluster: Cluster, job: Job, sent: list[Sent], replayed: ReplayProgress) -> None:
    """Those that wait for a replay."""
    junk = [each.record for each in sent if each.kind is Kind.JUNK]
    expected = Counter((each.partition(), each.offset(), each.value()) for each in junk)
    found: Counter[tuple[int, int, bytes]] = Counter()
    for letter in committed_records(cluster, job.dead_letter_topic):
        if letter.offset() >= replayed.offsets.get(0, 0) and (headers := dict(letter.headers() or ())):
            found[int(headers["ksketch.partition"]), int(headers["ksketch.offset"]), letter.value()] += 1
    if found != expected:
        lacking, extra = ([place[:2] for place in each] for each in (expected - found, found - expected))
        raise Violation(f"the dead letters lack {lacking}, and have too many of {extra}")
