"""A sample of a job's input, with the rate that it stands for."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

from ksketch.decoding.record import PlainRecord, Record
from ksketch.files.reader import read_payloads
from ksketch.job import Job
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, all_partitions
from ksketch.kafka.sampling import newest_records
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.bookmarks import Ledger

_MOST_RECORDS, _MOST_BYTES = 20_000, 8_000_000
_FEWEST_DATED = 20
_SHORTEST_SPAN = 2000
# Records whose event time is this near their Kafka timestamp were sent as they happened, and not loaded later.
_LIVE = 60_000
_HORIZONS = (3_600_000, 600_000, 60_000, 10_000)


@dataclass
class Traffic:
    records: Sequence[Record]
    rate: float | None
    """Records a second, if the sample can tell."""
    doubts: list[str] = field(default_factory=list)

    @property
    def record_size(self) -> float:
        return _mean_size(self.records)


def topic_traffic(job: Job, topics: Mapping[str, int], few: Sequence[Record]) -> Traffic:
    """`few` is a small sample, which tells how large a one is quick to read."""
    connection, count = Connection.of(job), min(_MOST_RECORDS, int(_MOST_BYTES / max(1, _mean_size(few))))
    records = newest_records(connection, topics, count) if count > len(few) else few
    dated = _dated(job, records)
    if dated and median(abs(moment - record.timestamp()[1]) for record, moment in dated) < _LIVE:
        # A busy topic's sample spans a moment, which may be a burst.
        return Traffic(records, _rate_of_offsets(connection, topics, records) or _rate_of_times(dated, len(records)))
    return Traffic(records, _rate_of_times(dated, len(records)))


def file_traffic(job: Job, path: str) -> Traffic:
    """`job` is as it reads from a file."""
    records, size, now = [], 0, time.time_ns() // 1_000_000
    for offset, payload in enumerate(read_payloads(path, job.input, job.paths())):
        records.append(PlainRecord(payload, offset, job.input.topics[0], 0, now))
        size += len(payload)
        if size >= _MOST_BYTES or len(records) >= _MOST_RECORDS:
            break
    dated = _dated(job, records)
    traffic = Traffic(records, _rate_of_times(dated, len(records)))
    if traffic.rate and _is_shuffled([moment for _, moment in dated]):
        traffic.doubts.append("The file is not in order of time, so its first records may understate the rate")
    return traffic


def outcomes(stage: SketchStage, records: Iterable[Record]) -> Iterator[tuple[Record, Ledger, list[int]]]:
    """Gives a new stage the records one by one, and says what became of each, with the times of its events."""
    for record in records:
        partition = record.topic() or "", record.partition() or 0
        if partition not in stage.cursors:
            stage.assign(*partition, 0, 0)
        cursor = stage.cursors[partition]
        stage.add([record])
        yield record, cursor.ledger(), cursor.timestamps()
        cursor.settle()


def _dated(job: Job, records: Sequence[Record]) -> list[tuple[Record, int]]:
    stage = SketchStage(job.model_copy(update={"summaries": {}}), Layout())
    return [(record, moments[0]) for record, _, moments in outcomes(stage, records) if moments]


def _mean_size(records: Sequence[Record]) -> float:
    return sum(len(record.value() or b"") for record in records) / max(1, len(records))


def _rate_of_times(dated: list[tuple[Record, int]], sampled: int) -> float | None:
    """The sum of the partitions' rates, each without its earliest and latest twentieth, which may be strays."""
    partitions = defaultdict(list)
    for record, moment in dated:
        partitions[record.topic(), record.partition()].append(moment)
    stretches = []
    for moments in map(sorted, partitions.values()):
        middle = moments[len(moments) // 20 : len(moments) - len(moments) // 20]
        stretches.append((len(middle) - 1, middle[0], middle[-1]))
    newest = max((last for _, _, last in stretches), default=0)
    # A partition that fell silent long before the others counts for less.
    spans = [(gaps, max(last - first, newest - last)) for gaps, first, last in stretches]
    if len(dated) < _FEWEST_DATED or median(span for _, span in spans) < _SHORTEST_SPAN:
        return None
    return 1000 * sum(gaps / max(span, _SHORTEST_SPAN) for gaps, span in spans) * sampled / len(dated)


def _rate_of_offsets(connection: Connection, topics: Mapping[str, int], records: Sequence[Record]) -> float | None:
    """Over the longest recent stretch that the topic goes back beyond, if the sample is shorter than that."""
    partitions, stamps = all_partitions(topics), [record.timestamp()[1] for record in records]
    with Offsets(connection) as offsets:
        starts, ends = offsets.starts(partitions), offsets.ends(partitions)
        for horizon in (each for each in _HORIZONS if each > max(stamps) - min(stamps)):
            found = offsets.at_time(partitions, max(0, max(stamps) - horizon))
            if any(found[name] > starts[name] for name in partitions):
                passed = sum(ends[name] - found[name] for name in partitions if found[name] >= 0)
                return 1000 * passed * _records_per_offset(records) / horizon
    return None


def _records_per_offset(records: Sequence[Record]) -> float:
    """Transaction markers take offsets too."""
    partitions = defaultdict(list)
    for record in records:
        partitions[record.topic(), record.partition()].append(record.offset() or 0)
    return len(records) / sum(max(offsets) - min(offsets) + 1 for offsets in partitions.values())


def _is_shuffled(moments: list[int]) -> bool:
    far = (max(moments) - min(moments)) / 10
    return sum(abs(later - earlier) > far for earlier, later in pairwise(moments)) > len(moments) / 5
