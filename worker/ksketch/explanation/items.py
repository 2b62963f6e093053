"""The heavy hitters whose share moved, and those that the affected records single out."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ksketch.core.values import identity, whole_if_possible
from ksketch.explanation.chance import chance_of_at_least, score_needed, share_rise
from ksketch.explanation.levels import Level, share_margin
from ksketch.explanation.periods import Pair, Part
from ksketch.explanation.records import Sampled
from ksketch.explanation.result import Direction, ItemChange
from ksketch.job import Summary
from ksketch.metrics import Takes
from ksketch.metrics.comparable import HeldItems

# Where a group is known to have changed, a wrong lead costs less than it does in quiet traffic.
_RISK_IN_A_GROUP, _RISK_OVERALL = 0.05, 0.01
# If no metric measures the weights, they are taken to be as uneven as log-normal ones with a sigma of 1.7.
_ASSUMED_UNEVENNESS = 20


class _Side(NamedTuple):
    held: HeldItems
    unit: float
    """The weight that counts as one independent event."""

    def share(self, item: Any) -> float:
        return self.held.weight_of(item)[0] / self.held.total


class Items:
    """Within one group, or all of them together."""

    def __init__(self, summary: Summary, pair: Pair, least: float) -> None:
        self._summary, self._pair, self._margin = summary, pair, share_margin(least)
        self._risk = _RISK_OVERALL if pair.group is None else _RISK_IN_A_GROUP
        self._sides: dict[str, tuple[_Side | None, _Side | None]] = {
            name: (self._side(name, pair.before), self._side(name, pair.during))
            for name, metric in summary.metrics.items()
            if metric.takes == Takes.ITEMS and metric.held_items(metric.new_sketch()) is not None
        }

    def moved(self, first: Direction, baseline: "Items | None" = None) -> list[ItemChange]:
        """Those that moved in the direction `first` lead. A new group is held against its `baseline`."""
        sides = {
            name: (before, during)
            for name, (own, during) in self._sides.items()
            if (before := baseline._sides[name][0] if baseline else own) and during
        }
        tests = sum(len(side.held.items) for both in sides.values() for side in both)
        needed, found = score_needed(self._risk, tests), []
        for name, (before, during) in sides.items():
            low, high = (before, during) if first == "rose" else (during, before)
            leading = list(_risen(low, high, [], self._margin, needed))
            # When one item's share grows, all others shrink. That is no news, so they are compared without it.
            opposite = _risen(high, low, leading, self._margin, needed)
            other: Direction = "fell" if first == "rose" else "rose"
            found += [self._change(name, item, first, before, during) for item in leading]
            found += [self._change(name, item, other, before, during) for item in opposite]
        return sorted(found, key=lambda each: (each.change != first, -abs(each.share_during - each.share_before)))

    def singled_out(self, affected: Sequence[Sampled], earlier: Sequence[Sampled]) -> list[ItemChange]:
        """The items that have far more of the `affected` records than of the traffic, and had not of the `earlier`."""
        found, fields = [], set()
        # The shares of events are the ones to go by, if the job has them.
        for name in sorted(self._sides, key=lambda name: self._summary.metrics[name].weight_path() is not None):
            metric, (before, during) = self._summary.metrics[name], self._sides[name]
            field, usual = metric.source(), before if metric.weight_path() else during
            if not isinstance(field, str) or field in fields or usual is None or during is None:
                continue
            fields.add(field)
            now, then = _items_in(affected, field), _items_in(earlier, field)
            for key, hits in Counter(map(identity, now)).items():
                item = next(each for each in now if identity(each) == key)
                share = max(usual.held.weight_of(item)[2], usual.unit) / usual.held.total
                was_so = len(then) > 2 and list(map(identity, then)).count(key) / len(then) >= hits / len(now)
                # The shares add up to 1, so giving each item that much of the risk allows for all of them.
                if not was_so and chance_of_at_least(hits, len(now), share * self._margin) <= self._risk * share:
                    found.append(self._change(name, item, "rose", before, during))
                    found[-1].in_records = (hits, len(now))
        return sorted(found, key=lambda each: each.in_records or (), reverse=True)

    def _change(self, name: str, item: Any, change: Direction, before: _Side | None, during: _Side) -> ItemChange:
        return ItemChange(
            metric=name,
            item=item,
            group=self._pair.group,
            overflow=self._pair.overflow,
            change=change,
            weight=self._summary.metrics[name].weight_path(),
            share_before=before.share(item) if before else 0.0,
            share_during=during.share(item),
        )

    def _side(self, name: str, part: Part) -> _Side | None:
        metric = self._summary.metrics[name]
        sketch = part.sketch(name, metric)
        held = metric.held_items(sketch)
        if held is None or not held.total:
            return None
        weight = metric.weight_path()
        return _Side(held, held.total / sketch.count * self._unevenness(weight, part) if weight else 1.0)

    def _unevenness(self, weight: str, part: Part) -> float:
        """How many weighted events are worth one plain one (Kish), from a metric that measures the weights."""
        for name, metric in self._summary.metrics.items():
            if metric.takes == Takes.NUMBERS and metric.source() == weight:
                level = Level.in_part(self._summary.metrics, name, part)
                if level and level.mean > 0:
                    return max(1.0, level.mean_square / level.mean / level.mean)
        return _ASSUMED_UNEVENNESS


def _risen(low: _Side, high: _Side, left_out: Sequence[Any], margin: float, needed: float) -> Iterator[Any]:
    low_total, high_total = (
        side.held.total - sum(side.held.weight_of(item)[0] for item in left_out) for side in (low, high)
    )
    if min(low_total, high_total) <= 0:
        return
    skipped = set(map(identity, left_out))
    for item in high.held.items:
        at_most, at_least = low.held.weight_of(item)[2] / low_total, high.held.weight_of(item)[1] / high_total
        score = share_rise(min(at_most, 1), low_total / low.unit, min(at_least, 1), high_total / high.unit, margin)
        if score >= needed and identity(item) not in skipped:
            yield item


def _items_in(records: Sequence[Sampled], field: str) -> list[Any]:
    values = (each.values[field] for each in records)
    plain = (value for value in values if isinstance(value, str | int | float) and identity(value) is not None)
    return [value if isinstance(value, str) else whole_if_possible(value) for value in plain]
