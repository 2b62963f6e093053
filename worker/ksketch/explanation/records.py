"""The sampled records of a group, and which of them the change touched."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ksketch.core.paths import ABSENT, is_record_path, lookup
from ksketch.core.values import as_number
from ksketch.core.where import Condition
from ksketch.decoding.decoder import Event
from ksketch.decoding.expressions.event_values import EventReader, EventValues
from ksketch.decoding.expressions.operations import settled
from ksketch.decoding.expressions.plan import Plan
from ksketch.decoding.record import PlainRecord, Record
from ksketch.explanation.periods import Part
from ksketch.job import Job, Summary
from ksketch.metrics import Metric, Takes
from ksketch.metrics.comparable import Quote
from ksketch.metrics.exact import Place

_NO_RECORD = PlainRecord(None, 0, "", 0, 0)


class _QuoteReader(EventReader):
    """Reads fields, derived ones too, from events that are already decoded."""

    def __init__(self, job: Job) -> None:
        self.plan = Plan(job)

    def read(self, path: str, event: Event, record: Record) -> Any:
        return settled(ABSENT if is_record_path(path) else lookup(path)(event))


class _QuotedValues(EventValues):
    def __init__(self, reader: _QuoteReader, quote: Quote) -> None:
        super().__init__(reader, quote.value if quote.fields is None else {}, _NO_RECORD)
        self._known = {reader.plan.path(path): settled(value) for path, value in (quote.fields or {}).items()}


@dataclass
class Sampled:
    metric: str
    quote: Quote
    values: EventValues
    by: float | None
    matches: bool
    """Whether it is known to meet the explained metric's condition."""
    is_fair: bool
    """Whether it was chosen by nothing but chance and the field that the records are in order of."""
    is_largest: bool
    """Whether it was kept for being among the largest in that field."""


def most_telling(records: Sequence[Sampled]) -> Sequence[Sampled]:
    """Of records in the order of `Samples.of`. Ordinary ones do not fill up a list of matching or largest ones."""
    if matching := [each for each in records if each.matches]:
        return matching
    last = max((place for place, each in enumerate(records) if each.is_largest), default=len(records))
    return records[: last + 1]


class Samples:
    def __init__(self, job: Job, summary: Summary, explained: Metric | None) -> None:
        self._metrics = {name: each for name, each in summary.metrics.items() if each.takes == Takes.RECORDS}
        self._reader = _QuoteReader(job)
        source = explained.source() if explained and explained.takes == Takes.NUMBERS else None
        self._field = source if isinstance(source, str) else None
        self._condition: Condition | None = explained.condition() if explained else None
        ranks = (each.rank_path() for each in self._metrics.values())
        self.by = self._field or next(filter(None, ranks), None)
        """The field that the records are put in order of."""

    def __bool__(self) -> bool:
        return bool(self._metrics)

    def of(self, parts: Iterable[Part]) -> list[Sampled]:
        """Each record once. Those that meet the condition come first, and then the largest."""
        found: dict[tuple[Place, float | None], Sampled] = {}
        for part in parts:
            for each in self._in(part):
                found.setdefault((each.quote.place, each.by), each).is_largest |= each.is_largest
        return sorted(
            found.values(), key=lambda each: (not each.matches, each.by is None, -(each.by or 0), each.quote.place)
        )

    def affected(self, records: Iterable[Sampled], above: float | None) -> list[Sampled]:
        """A fair sample of the records that meet the condition, or else of those above a number."""
        if self._condition:
            return [each for each in records if each.matches and each.is_fair]
        if above is None or self._field is None:
            return []
        return [each for each in records if each.is_fair and each.by is not None and each.by > above]

    def _in(self, part: Part) -> Iterator[Sampled]:
        for name, metric in self._metrics.items():
            chosen_by = metric.rank_path() or metric.weight_path()
            for quote, rank in metric.quotes(part.sketch(name, metric)):
                values = _QuotedValues(self._reader, quote)
                is_largest, is_fair = chosen_by == self.by and rank is not None, chosen_by in (None, self.by)
                by = rank if is_largest else self._number(values)
                yield Sampled(name, quote, values, by, self._matches(quote, values), is_fair, is_largest)

    def _number(self, values: EventValues) -> float | None:
        return as_number(values[self.by]) if self.by else None

    def _matches(self, quote: Quote, values: EventValues) -> bool:
        if self._condition is None:
            return False
        has_the_fields = quote.fields is None or quote.fields.keys() >= set(self._condition.paths())
        return has_the_fields and values.holds(self._condition)
