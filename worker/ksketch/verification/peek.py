"""Summarises a topic or a file on the spot. It needs no job file, joins no group and writes nothing."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
from pydantic import ValidationError

from ksketch.core.expressions.tree import ExpressionError
from ksketch.core.options import format_duration
from ksketch.core.text import printable
from ksketch.core.values import iso_time
from ksketch.decoding.record import PlainRecord, Record
from ksketch.errors import InputError, UsageError
from ksketch.files.reader import as_read_from_file, read_payloads
from ksketch.inspection.starter import start_job
from ksketch.job import Job
from ksketch.job.document import Document, required_variables
from ksketch.job.window import Span
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained
from ksketch.kafka.offsets import Offsets, all_partitions
from ksketch.kafka.sampling import newest_records
from ksketch.runner.local import LocalRun
from ksketch.subscriber.records import CountsRecord, decoder
from ksketch.subscriber.rollup import Rollup
from ksketch.subscriber.rows import Columns, example_record
from ksketch.verification.replay import Ranges, read_ranges, replay
from ksketch.wire.summary import SummaryDict

NEWEST_OFFSETS = 1_000_000
_NAME = "peek"
_NEWEST_SAMPLED = 200
_decode = decoder(CountsRecord)


@dataclass(frozen=True)
class Asked:
    """With no field to measure, the metrics are those that `init` would choose, as is the group if none is given."""

    by: Sequence[str] = ()
    quantiles: Sequence[str] = ()
    distinct: Sequence[str] = ()
    top: Sequence[str] = ()
    where: str | None = None
    last: int | None = None
    """In milliseconds. For a topic it counts back from now, and for a file from its newest event."""
    everything: bool = False
    """Without this or `last`, only a topic's newest offsets are read."""


class Peek:
    def __init__(
        self, topic: str | None, file: str | None, kafka: dict[str, str], registry: str | None, asked: Asked
    ) -> None:
        """It samples the input at once, to learn its format and its timestamp."""
        self._source, self._file, self._asked = file or topic or "", file, asked
        try:
            starter = start_job(topic, file, kafka, registry)
        except ValidationError as error:
            raise UsageError(error.errors()[0]["msg"].removeprefix("Value error, ") + ".") from None
        secrets = dict.fromkeys(required_variables(starter.text), "unused") | {"SCHEMA_REGISTRY_URL": registry or ""}
        proposed = Document(starter.text, _NAME, secrets).values
        options = {key: value for key, value in proposed["input"].items() if asked.last or key != "timestamp"}
        if asked.last and file and "timestamp" not in options:
            raise UsageError(f"No field of {file} looks like a timestamp. Remove --last.")
        self._values = proposed | {"name": _NAME, "kafka": kafka, "input": options}
        self._summary = _summary(next(iter(proposed["summaries"].values())), asked)
        self.job = self._job_with(None)
        self.fields = list(self.job.summaries[_NAME].group_by)
        self.columns = Columns(example_record(self.job.summaries[_NAME].metrics, False), self.fields)
        self.notes = list(starter.guesses)
        """What was read, and what was not."""

    def run(self) -> list[SummaryDict]:
        """A record for each group, the largest first."""
        with explained(Connection.of(self.job)):
            span = self._span()
            job = self.job if span is None else self._job_with(span)
            local = LocalRun(job)
            records = self._read_file(job) if self._file else read_ranges(job, self._ranges(span), "Reading")
            values = (write.value for write in local.summarise(records) if write.topic == job.summary_topic)
            rollups = _by_group(job, values, span)
            ledger = local.ledger
            if ledger.read and ledger.dead_lettered == ledger.read:
                raise InputError(f"No record of {self._source} could be read. The warning above gives the cause.")
            within = f" from {iso_time(span[0])} to {iso_time(span[1])}" if span else ""
            self.notes.insert(
                0, f"{sum(each.count for each in rollups):,} events{within}, in {ledger.read:,} records read."
            )
            if span and not rollups and not self._file:
                self._name_the_newest(span)
        return [each.record() for each in sorted(rollups, key=lambda each: -each.count)]

    def _job_with(self, span: Span | None) -> Job:
        """One of its windows is exactly the span."""
        summary = dict(self._summary)
        if span:
            size = span[1] - span[0]
            summary["window"] = {"size": f"{size}ms", "offset": f"{span[0] % size}ms"}
        try:
            job = Job.model_validate(self._values | {"summaries": {_NAME: summary}})
        except ValidationError as error:
            raise UsageError(_mistake(error, self._asked.where or "")) from None
        return as_read_from_file(job, self._file) if self._file else job

    def _span(self) -> Span | None:
        if not self._asked.last:
            return None
        end = _now()
        if self._file:
            moments = (each.moment for each in replay(self.job, self._read_file(self.job)))
            # A record that is dated in the future must not hide the others.
            end = 1 + max((moment for moment in moments if moment <= end), default=end)
        return end - self._asked.last, end

    def _read_file(self, job: Job) -> Iterator[Record]:
        topic, now = job.input.topics[0], _now()
        for offset, payload in enumerate(read_payloads(self._source, job.input, job.paths(), progress=True)):
            yield PlainRecord(payload, offset, topic, 0, now)

    def _ranges(self, span: Span | None) -> Ranges:
        connection = Connection.of(self.job)
        partitions = all_partitions(Admin(connection).input_topics(self.job))
        with Offsets(connection) as offsets:
            # An event is sent after it happens, so none of the span has an earlier Kafka timestamp.
            starts = offsets.at_time(partitions, max(span[0], 0)) if span else offsets.starts(partitions)
            ends = offsets.ends(partitions)
        sizes = {name: ends[name] - start for name, start in starts.items() if start >= 0}
        if not span and not self._asked.everything and (total := sum(sizes.values())) > NEWEST_OFFSETS:
            sizes = {name: size * NEWEST_OFFSETS // total for name, size in sizes.items()}
            self.notes.append(f"Those are the newest of {total:,} offsets. For others, add --last 1h or --all.")
        return {name: (ends[name] - size, ends[name]) for name, size in sizes.items()}

    def _name_the_newest(self, span: Span) -> None:
        connection = Connection.of(self.job)
        records = newest_records(connection, Admin(connection).input_topics(self.job), _NEWEST_SAMPLED)
        newest = max((each.moment for each in replay(self.job, records)), default=None)
        if newest is not None and not span[0] <= newest < span[1]:
            hours = (span[1] - newest) // 3_600_000 + 2
            advice = f"Try --last {format_duration(hours * 3_600_000)}, or leave" if newest < span[0] else "Leave"
            self.notes.append(f"The newest event is of {iso_time(newest)}. {advice} --last out.")


def _summary(proposed: dict[str, Any], asked: Asked) -> dict[str, Any]:
    metrics: dict[str, Any] = {field: {"type": "quantiles", "field": field} for field in asked.quantiles}
    metrics |= {f"distinct_{field}": {"type": "distinct", "field": field} for field in asked.distinct}
    metrics |= {f"top_{field}": {"type": "heavy_hitters", "field": field} for field in asked.top}
    summary: dict[str, Any] = {"group_by": list(dict.fromkeys(asked.by)), "metrics": metrics}
    if not metrics:
        summary["group_by"] = summary["group_by"] or proposed.get("group_by", [])
        summary["metrics"] = {name: each for name, each in proposed["metrics"].items() if each["type"] != "sample"}
    return summary if asked.where is None else summary | {"where": asked.where}


def _by_group(job: Job, values: Iterable[bytes | None], span: Span | None) -> list[Rollup]:
    """A group has several parts if memory ran short."""
    rollups: dict[bytes, Rollup] = {}
    for record in filter(None, (_decode(value) for value in values if value)):
        if span in (None, record.span):
            key = msgspec.json.encode([record.group, record.overflow])
            if key not in rollups:
                rollups[key] = Rollup(job.summaries[_NAME].metrics, record.group, record.overflow)
            rollups[key].add(record)
    return list(rollups.values())


def _mistake(error: ValidationError, where: str) -> str:
    """Names the flag, where the message for a job file would name the key."""
    detail = error.errors()[0]
    flags = {"where": "--where", "group_by": "--by", "heavy_hitters": "--top", "kafka": "-X", "window": "--last"}
    flags |= {"quantiles": "--quantiles", "distinct": "--distinct"}
    flag = next((f"{flags[step]}: " for step in map(str, detail["loc"]) if step in flags), "")
    problem = detail["msg"].removeprefix("Value error, ")
    text = flag + problem + ("" if problem.endswith((".", "?")) else ".")
    if isinstance(cause := detail.get("ctx", {}).get("error"), ExpressionError) and "where" in detail["loc"]:
        text += f"\n    {printable(where)}\n    {' ' * len(printable(where[: cause.offset]))}^"
    return text


def _now() -> int:
    return time.time_ns() // 1_000_000
