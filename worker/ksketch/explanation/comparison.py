"""Compares two periods of a summary. It reads nothing and has no clock."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ksketch.core.values import identity, iso_time
from ksketch.errors import UsageError
from ksketch.explanation.groups import Finding, Findings, Traffic, changed_counts, changed_values
from ksketch.explanation.items import Items
from ksketch.explanation.levels import Level
from ksketch.explanation.periods import Pair, Part, Period, key_of, pairs_of, together
from ksketch.explanation.records import Sampled, Samples, most_telling
from ksketch.explanation.result import Explanation, Figure, GroupChange, ItemChange, Record, Side, Verdict
from ksketch.explanation.wording import headline
from ksketch.job import Job, Summary
from ksketch.metrics import Takes
from ksketch.metrics.comparable import Tally
from ksketch.subscriber.choosing import require_known
from ksketch.subscriber.query import find_summary
from ksketch.subscriber.rollup import Rollup

LEAST_CHANGE = 0.25
LIMIT = 10

Finer = Callable[[list[dict[str, Any]]], Iterable[Rollup]]
"""Takes some groups, and gives their roll-ups over short steps of the second period. Others are ignored."""

_GROUPS_LOOKED_INTO = 3
_RECORDS_SHOWN = 5
_FEWEST_FOR_WIDESPREAD = 4


def compare(
    job: Job,
    summary: str,
    metric: str | None,
    before: Period,
    during: Period,
    *,
    least_change: float = LEAST_CHANGE,
    limit: int = LIMIT,
    finer: Finer | None = None,
) -> Explanation:
    """What changed from `before` to `during`, whose roll-ups have all the metrics of the job's `summary`.

    metric: The one to explain. None is the count of events.
    least_change: The share by which values must move to matter.
    limit: The most entries in each list.
    finer: A roll-up keeps one sample for its whole range. With this, the leading groups have one for each step,
        which is what finds a small client when no heavy hitter is weighted.
    """
    definition = find_summary(job, summary)
    metric = checked_metric(definition, metric, least_change)
    result = Explanation(
        job=job.name, summary=summary, metric=metric, verdict="no_data", before=_side(before), during=_side(during)
    )
    _Comparison(job, definition, result, before, during, least_change).fill(limit, finer)
    result.headline = headline(result)
    return result


def checked_metric(summary: Summary, metric: str | None, least_change: float) -> str | None:
    """The name `count` stands for the count of events, unless a metric has it."""
    if not 0 <= least_change <= 1000:
        raise UsageError("--least-change is a share, from 0 up: write 0.1 for 10%.")
    if metric is None or metric in summary.metrics:
        return metric
    require_known("--metric", [metric], [*summary.metrics, "count"])
    return None


class _Comparison:
    def __init__(
        self, job: Job, summary: Summary, result: Explanation, before: Period, during: Period, least: float
    ) -> None:
        self._summary, self._result, self._before, self._during, self._least = summary, result, before, during, least
        self._name = result.metric
        self._metric = summary.metrics[self._name] if self._name else None
        self._pairs = pairs_of(before, during)
        self._whole = together(self._pairs)
        self._samples = Samples(job, summary, self._metric)

    def fill(self, limit: int, finer: Finer | None) -> None:
        result = self._result
        if not self._during.events:
            return
        result.figures, result.records_by = self._figures(self._whole), self._samples.by
        leads: list[Finding] = []
        if self._before.events:
            found = self._findings()
            result.verdict, result.change = self._verdict(found), found.overall
            if result.verdict == "nothing":
                found.mix = []
            total = sum(abs(each.effect) for each in found.groups + found.mix)
            for each in (found.groups, found.mix):
                each.sort(key=lambda finding: -abs(finding.effect))
            result.groups, result.mix = (self._listed(each[:limit], total) for each in (found.groups, found.mix))
            result.groups_changed = len(found.groups)
            leads = (found.groups or found.mix)[:_GROUPS_LOOKED_INTO]
        else:
            result.verdict = "no_baseline"
        records = self._records_of(leads, finer)
        result.items = self._items(leads, records)[:limit]
        if records and records[0]:
            result.records = _shown(leads[0].pair, records[0])
        else:
            # A lone group goes by its name, since it may have been chosen from many.
            everything = self._pairs[0] if len(self._pairs) == 1 else self._whole
            result.records = _shown(everything, self._samples.of([everything.during]))
        result.notes += self._notes()

    def _findings(self) -> Findings:
        name, metric, traffic = self._name, self._metric, Traffic(self._pairs, self._before, self._during)
        compared = (self._pairs, self._whole, traffic, self._least)
        if name and metric:
            values = metric.comparable(metric.new_sketch())
            if isinstance(values, Tally):
                return changed_counts(name, metric, *compared)
            if values is not None:
                return changed_values(name, self._summary.metrics, *compared)
            if metric.takes in (Takes.NUMBERS, Takes.MATCHES):
                return Findings(is_tested=False)
            self._result.metric, self._result.figures, self._metric = None, [], None
            self._result.notes.append(f"{name} has no figure to compare, so the groups are ranked by their events.")
        return changed_counts(None, None, *compared)

    def _verdict(self, found: Findings) -> Verdict:
        if not found.is_tested:
            return "unknown"
        events = self._during.events
        alike = [each for each in found.groups if each.change == found.overall]
        if len(alike) >= _FEWEST_FOR_WIDESPREAD and 2 * sum(each.pair.during.events for each in alike) > events:
            return "widespread"
        if found.groups:
            return "groups"
        if found.is_mix:
            return "mix"
        return "widespread" if found.overall else "nothing"

    def _listed(self, findings: Sequence[Finding], total: float) -> list[GroupChange]:
        return [
            GroupChange(
                group=pair.group or {},
                overflow=pair.overflow,
                change=change,
                effect=effect,
                share_of_change=abs(effect) / total if total else 0.0,
                events_before=pair.before.events,
                events_during=pair.during.events,
                figures=self._figures(pair),
                crossing=crossing,
            )
            for pair, change, effect, crossing in findings
        ]

    def _figures(self, pair: Pair) -> list[Figure]:
        name, metric = self._name, self._metric
        if name is None or metric is None:
            return []
        sketches = (part.sketch(name, metric) for part in (pair.before, pair.during))
        before, during = (metric.answers(metric.entry(each, each.count, each.count, 0, 0)) for each in sketches)
        return [Figure(was.label, was, now) for was, now in zip(before, during, strict=False)]

    def _records_of(self, leads: Sequence[Finding], finer: Finer | None) -> list[list[Sampled]]:
        groups = [lead.pair.group or {} for lead in leads if lead.pair.during.events and not lead.pair.overflow]
        steps = list(finer(groups)) if finer and groups and self._samples else []
        found = []
        for lead in leads:
            keys = set(map(key_of, lead.pair.during.rollups))
            own = [Part([step]) for step in steps if key_of(step) in keys]
            found.append(self._samples.of(own or [lead.pair.during]))
        return found

    def _items(self, leads: Sequence[Finding], records: Sequence[list[Sampled]]) -> list[ItemChange]:
        overall, found = Items(self._summary, self._whole, self._least), []
        for lead, sampled in zip(leads, records, strict=True):
            items = Items(self._summary, lead.pair, self._least)
            if lead.change == "rose":
                above, earlier = self._usual_tail(lead.pair), self._samples.of([lead.pair.before])
                found += items.singled_out(*(self._samples.affected(each, above) for each in (sampled, earlier)))
            found += items.moved(lead.direction, overall if lead.change == "new" else None)
        found += overall.moved(self._result.change or "rose")
        first: dict[tuple[str, Any], ItemChange] = {}
        for each in found:
            first.setdefault((each.metric, identity(each.item)), each)
        leading = leads[0].direction if leads else self._result.change or "rose"
        return sorted(first.values(), key=lambda each: each.change != leading)

    def _usual_tail(self, pair: Pair) -> float | None:
        level = Level.in_part(self._summary.metrics, self._name, pair.before) if self._name else None
        return level.tail if level else None

    def _notes(self) -> Iterator[str]:
        result = self._result
        if not all(rollup.final for rollup in self._during.rollups):
            yield "The range has windows that are still open, so its counts are not yet whole."
        if result.before.events and self._before.covered[0] > self._before.span[0]:
            yield f"The time before has events only from {iso_time(self._before.covered[0])}."
        if overflow := sum(pair.before.events + pair.during.events for pair in self._pairs if pair.overflow):
            yield f"{overflow:,} events are in overflow, which has no fixed groups: a change there may be one of mix."
        for words, period in (("the time before", self._before), ("the range", self._during)):
            covered = sum(each.covered()[self._name] for each in period.rollups) if self._name else period.events
            if covered < period.events:
                yield f"In {words}, {self._name} has sketches of only {covered:,} of {period.events:,} events."


def _side(period: Period) -> Side:
    groups = sum(rollup.count > 0 for rollup in period.rollups)
    return Side(iso_time(period.span[0]), iso_time(period.span[1]), period.events, groups)


def _shown(pair: Pair, records: Sequence[Sampled]) -> list[Record]:
    return [
        Record(
            metric=each.metric,
            group=pair.group,
            overflow=pair.overflow,
            topic=each.quote.place[0],
            partition=each.quote.place[1],
            offset=each.quote.place[2],
            by=each.by,
            value=each.quote.value,
        )
        for each in most_telling(records)[:_RECORDS_SHOWN]
    ]
