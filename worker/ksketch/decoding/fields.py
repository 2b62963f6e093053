"""What a sample of records says about the fields that a job reads."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from ksketch.core.options import did_you_mean
from ksketch.core.paths import PARENT, Elements
from ksketch.core.values import as_number, plain
from ksketch.decoding.decoder import Event
from ksketch.decoding.expressions.event_values import EventReader, EventValues
from ksketch.decoding.expressions.operations import INVALID
from ksketch.decoding.record import Record
from ksketch.decoding.timestamps import time_warnings
from ksketch.errors import BadRecordError, UnavailableError
from ksketch.job import Job
from ksketch.metrics import Takes

_DEEPEST_SUGGESTION = 8
_ENOUGH_RECORDS = 500
# A few huge records must not fill the memory.
_ENOUGH_BYTES = 8 * 2**20
_ENOUGH_EVENTS, _ENOUGH_IF_ALL_IS_FOUND = 20_000, 500
_EVENTS_OF_A_RECORD = 1000
_ELEMENTS_OF_AN_EVENT = 20
_PARENTS_KEYS = 200

log = logging.getLogger("ksketch.input")


@dataclass
class Findings:
    records: int = 0
    events: list[Event] = field(default_factory=list)
    values: dict[str, list[Any]] = field(default_factory=dict)
    """Per path that the job names, derived or not, the values that were there and usable."""
    inputs: dict[str, list[Any]] = field(default_factory=dict)
    """The same, per path that it reads from the records."""
    invalid: Counter[str] = field(default_factory=Counter)
    """Per path that it names, how many events had an unusable value."""
    matched: set[str] = field(default_factory=set)
    """The summaries whose filter an event passed."""
    enclosing: set[str] = field(default_factory=set)
    """Paths that start with $parent, and that an event has."""
    rejections: Counter[str] = field(default_factory=Counter)


def examine(job: Job, records: Iterable[Record], briefly: bool = False) -> Findings:
    """`briefly` stops early once every field has been seen and every filter has matched."""
    reader, size = EventReader(job, with_parents=True), 0
    findings = Findings(values={path: [] for path in job.named_paths()}, inputs={path: [] for path in job.paths()})
    for record in records:
        if (payload := record.value()) is None:
            continue
        findings.records += 1
        try:
            for index, values in enumerate(reader.events(payload, record)):
                if index < _EVENTS_OF_A_RECORD:
                    _note(job, values, findings)
                if index == 0:
                    findings.enclosing.update(islice(_enclosing_paths(values.event), _PARENTS_KEYS))
                    size += len(payload)
                values.moment()
        except BadRecordError as error:
            findings.rejections[str(error)] += 1
        if size >= _ENOUGH_BYTES or len(findings.events) >= _ENOUGH_EVENTS:
            break
        if briefly and len(findings.events) >= _ENOUGH_IF_ALL_IS_FOUND and _all_is_found(job, findings):
            break
    return findings


def _all_is_found(job: Job, findings: Findings) -> bool:
    return all(findings.inputs.values()) and all(findings.values.values()) and not _unmatched(job, findings)


def _note(job: Job, values: EventValues, findings: Findings) -> None:
    findings.events.append(plain(values.event))
    for path, found in findings.inputs.items():
        found += _usable(values.input(path))
    for path, found in findings.values.items():
        found += _usable(values[path])
        findings.invalid[path] += values[path] is INVALID
    for name, summary in job.summaries.items():
        if summary.where and name not in findings.matched and values.holds(summary.where):
            findings.matched.add(name)


def _usable(value: Any) -> list[Any]:
    values = map(plain, value if isinstance(value, Elements) else [value])
    return list(islice((each for each in values if each is not None), _ELEMENTS_OF_AN_EVENT))


def _enclosing_paths(event: Event, prefix: str = PARENT) -> Iterator[str]:
    if (parent := getattr(event, "parent", None)) is not None:
        yield from paths_in(parent, prefix)
        yield from _enclosing_paths(parent, prefix + PARENT)


def field_warnings(job: Job, findings: Findings) -> Iterator[str]:
    yield from _value_warnings(job, findings)
    yield from (_filter_warning(job, findings, name) for name in _unmatched(job, findings))


def _unmatched(job: Job, findings: Findings) -> list[str]:
    filtered = [name for name, summary in job.summaries.items() if summary.where]
    return [name for name in filtered if findings.events and name not in findings.matched]


def _filter_warning(job: Job, findings: Findings, name: str, events: str = "") -> str:
    where, examples = job.summaries[name].where, []
    for path in islice(where.paths() if where else (), 3):
        seen = dict.fromkeys(repr(value)[:40] for value in findings.values[path])
        examples.append(f"{path!r} has values such as {', '.join(islice(seen, 3))}" if seen else f"{path!r} has none")
    opening = f"The filter of {name!r} matches none of the {events or f'{len(findings.events):,} events sampled'}"
    return f"{opening}: {'; '.join(examples)}." if examples else f"{opening}."


def _absence_warnings(job: Job, findings: Findings) -> Iterator[str]:
    derived, sampled = job.input.derived, f"{len(findings.events):,} events sampled"
    known = {path for event in findings.events for path in paths_in(event)} | findings.enclosing
    times = [timestamp.field for timestamp in job.input.timestamps]
    # The sample may be of one topic alone, and so lack the timestamps of the others.
    excused = {*times, *derived.inputs(times)} if len(times) > 1 and any(map(findings.values.get, times)) else set()
    for path, values in findings.inputs.items():
        if values or path in excused:
            continue
        if path in known:
            yield f"The field {path!r} is null in all {sampled}."
        else:
            # A field is often named without the objects around it.
            nested = sorted(other for other in known if other.endswith("." + path))
            hint = (
                f" Did you mean {nested[0]!r}?" if nested else did_you_mean(path, {*known, *derived.sources} - {path})
            )
            yield f"The field {path!r} is in none of the {sampled}.{hint}"
    for path, values in findings.values.items():
        if derived.find(path) is None or path in excused:
            continue
        inputs = {each: findings.inputs[each] for each in derived.inputs([path])}
        reads = " and ".join(f"{each!r} (such as {repr(seen[0])[:60]})" for each, seen in inputs.items() if seen)
        cause = f" It is made from {reads}." if reads else ""
        if invalid := findings.invalid[path]:
            yield f"The derived field {path!r} is invalid in {invalid:,} of the {sampled}.{'' if values else cause}"
        elif not values and all(inputs.values()):
            yield f"The derived field {path!r} is missing in all {sampled}.{cause}"


def _value_warnings(job: Job, findings: Findings) -> Iterator[str]:
    if not findings.events:
        return
    yield from _absence_warnings(job, findings)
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
    """Holds a job's fields and filters against the first records that a run reads, and logs what is amiss."""

    def __init__(self, job: Job, input_ends: bool = False) -> None:
        """If the input ends, a filter has until then to match."""
        self.watching = True
        self.unmatched: dict[str, str] = {}
        """By summary, the warning to give at the end if it has counted nothing."""
        self._job, self._input_ends = job, input_ends
        self._records: list[Record] = []

    def add(self, records: Iterable[Record]) -> None:
        self._records += [record for record in records if record.error() is None]
        if len(self._records) >= _ENOUGH_RECORDS:
            self.report()

    def report(self) -> None:
        if self.watching and self._records:
            with suppress(UnavailableError):
                self._warn(examine(self._job, self._records[:_ENOUGH_RECORDS], briefly=True))
            self.watching, self._records = False, []

    def report_unmatched(self) -> None:
        for warning in self.unmatched.values():
            log.warning("%s", warning)

    def _warn(self, findings: Findings) -> None:
        job = self._job
        for warning in (_value_warnings if self._input_ends else field_warnings)(job, findings):
            log.warning("%s", warning)
        if self._input_ends:
            self.unmatched = {
                name: _filter_warning(job, findings, name, "events") for name in _unmatched(job, findings)
            }
