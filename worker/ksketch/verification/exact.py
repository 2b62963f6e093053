"""True quantiles and counts of a field, by two passes over the same offsets."""

from collections import Counter
from collections.abc import Iterator
from itertools import count
from typing import Any

from ksketch.core.paths import Elements
from ksketch.core.values import as_number, identity, plain
from ksketch.errors import InputError
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, all_partitions
from ksketch.verification.replay import read_ranges, replay
from streamsketch import MisraGries, exact_quantiles

_COUNTERS_PER_ITEM = 1000


class Exact:
    """Over the input that is there when it is made, from event time `start` up to `end`."""

    def __init__(self, job: Job, field: str, start: int | None, end: int | None) -> None:
        partitions = all_partitions(Admin(Connection.of(job)).input_topics(job))
        with Offsets(Connection.of(job)) as offsets:
            starts, ends = offsets.starts(partitions), offsets.ends(partitions)
        self._ranges = {name: (starts[name], ends[name]) for name in partitions}
        self._job, self._field, self._start, self._end, self._passes = job, field, start, end, count(1)

    def quantiles(self, shares: list[float]) -> list[dict[str, Any]]:
        def numbers() -> Iterator[float]:
            return (number for number in map(as_number, self._values()) if number is not None)

        try:
            found = exact_quantiles(numbers, shares, at_most=sum(end - start for start, end in self._ranges.values()))
        except ValueError as error:
            raise InputError(f"There is no exact answer: {error}.") from None
        pairs = zip(shares, found.values, strict=True)
        return [{"field": self._field, "quantile": q, "value": value, "count": found.total} for q, value in pairs]

    def heavy_hitters(self, top: int) -> list[dict[str, Any]]:
        """`certain` says that no item left out can have a higher count."""
        sketch = MisraGries(size=top * _COUNTERS_PER_ITEM)
        sketch.update_many(self._values())
        candidates = {identity(hitter.item): hitter.item for hitter in sketch.top()}
        counts = Counter(key for key in map(identity, self._values()) if key in candidates)
        return [
            {"field": self._field, "item": candidates[key], "value": times, "certain": times >= sketch.max_error()}
            for key, times in counts.most_common(top)
        ]

    def _values(self) -> Iterator[Any]:
        records = read_ranges(self._job, self._ranges, f"Pass {next(self._passes)}")
        for each in replay(self._job, records):
            in_range = (self._start is None or self._start <= each.moment) and (
                self._end is None or each.moment < self._end
            )
            if in_range:
                found = each.values[self._field]
                values = map(plain, found if isinstance(found, Elements) else [found])
                yield from (value for value in values if value is not None)
