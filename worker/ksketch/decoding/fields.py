"""What a sample of records says about the fields that a job reads."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ksketch.core.options import did_you_mean
from ksketch.core.paths import ABSENT, is_record_path, lookup
from ksketch.core.values import as_number, plain
from ksketch.decoding.decoder import Decoder, Event
from ksketch.decoding.record import Record
from ksketch.decoding.timestamps import Dater, time_warnings
from ksketch.errors import BadRecordError, UnavailableError
from ksketch.job import Job
from ksketch.metrics import Takes

_DEEPEST_SUGGESTION = 8
_ENOUGH_RECORDS = 500

log = logging.getLogger("ksketch.input")


@dataclass
class Findings:
    records: int = 0
    events: list[Event] = field(default_factory=list)
    values: dict[str, list[Any]] = field(default_factory=dict)
    """Per path, the values that were there and not null."""
    rejections: Counter[str] = field(default_factory=Counter)


def examine(job: Job, records: Iterable[Record]) -> Findings:
    decoder, dater = Decoder(job.input, job.limits), Dater(job)
    findings = Findings(values={path: [] for path in job.paths()})
    readers: dict[str, Any] = {
        path: decoder.record_field(path) if is_record_path(path) else lookup(path) for path in job.paths()
    }
    for record in records:
        if (payload := record.value()) is None:
            continue
        findings.records += 1
        try:
            for event in decoder.events(payload, record):
                found = {path: read(record if is_record_path(path) else event) for path, read in readers.items()}
                present = {path: plain(value) for path, value in found.items() if value is not ABSENT}
                findings.events.append(plain(event))
                for path, value in present.items():
                    findings.values[path] += [] if value is None else [value]
                dater.date([present.get(path) for path in dater.paths], record)
        except BadRecordError as error:
            findings.rejections[str(error)] += 1
        except RecursionError:
            findings.rejections["nested too deeply: see limits.depth"] += 1
    return findings


def field_warnings(job: Job, findings: Findings) -> Iterator[str]:
    if not findings.events:
        return
    known = {path for event in findings.events for path in paths_in(event)}
    times = [timestamp.field for timestamp in job.input.timestamps]
    for path, values in findings.values.items():
        if path in times and any(findings.values[each] for each in times):
            # The sample may be of one topic alone.
            continue
        if not values and path in known:
            yield f"The field {path!r} is null in all {len(findings.events):,} events sampled."
        elif not values:
            # A field is often named without the objects around it.
            nested = sorted(other for other in known if other.endswith("." + path))
            hint = f" Did you mean {nested[0]!r}?" if nested else did_you_mean(path, known)
            yield f"The field {path!r} is in none of the {len(findings.events):,} events sampled.{hint}"
    metrics = [metric for summary in job.summaries.values() for metric in summary.metrics.values()]
    measured = [metric.paths()[0] if metric.takes == Takes.NUMBERS else metric.rank_path() for metric in metrics]
    for path in dict.fromkeys(filter(None, measured)):
        values = findings.values[path]
        if invalid := [value for value in values if as_number(value) is None]:
            yield (
                f"The field {path!r} is measured, but {len(invalid):,} of {len(values):,} values sampled are not "
                f"numbers and count as invalid, such as {repr(invalid[0])[:60]}."
            )
    for timestamp in job.input.timestamps:
        yield from time_warnings(timestamp, findings.values[timestamp.field])


def paths_in(event: Event, prefix: str = "", depth: int = _DEEPEST_SUGGESTION) -> Iterator[str]:
    for key, value in event.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict) and depth:
            yield from paths_in(value, f"{prefix}{key}.", depth - 1)


class FieldWatch:
    """Holds a job's fields against the first records that a run reads, and logs what is amiss."""

    def __init__(self, job: Job) -> None:
        self.watching = True
        self._job = job
        self._records: list[Record] = []

    def add(self, records: Iterable[Record]) -> None:
        self._records += [record for record in records if record.error() is None]
        if len(self._records) >= _ENOUGH_RECORDS:
            self.report()

    def report(self) -> None:
        if self.watching and self._records:
            with suppress(UnavailableError):
                for warning in field_warnings(self._job, examine(self._job, self._records[:_ENOUGH_RECORDS])):
                    log.warning("%s", warning)
            self.watching, self._records = False, []
