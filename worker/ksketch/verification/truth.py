"""The exact content of one group's window, and what it says of a published summary."""

import math
import statistics
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import msgspec

from ksketch.core.values import as_number, plain
from ksketch.metrics import Metric, Takes
from ksketch.subscriber.records import MetricReport
from ksketch.verification.replay import Replayed, identity

# An error of this many times its bound is not put down to chance.
_BEYOND_CHANCE = 3


class Finding(NamedTuple):
    what: str
    estimate: Any
    lower: Any
    upper: Any
    truth: Any
    holds: bool
    risk: float = 0.0
    """The chance that the bound is allowed to fail."""


def equality(what: str, published: Any, truth: Any) -> Finding:
    return Finding(what, published, None, None, truth, published == truth)


class MetricTruth:
    def __init__(self, metric: Metric, longest_item: int) -> None:
        self._metric, self._source, self._weight = metric, metric.source(), metric.weight_path()
        self._longest = longest_item if metric.holds_items else math.inf
        self._counts = Counter({"count": 0, "missing": 0, "invalid": 0})
        self._numbers: list[float] = []
        self._items: dict[Any, float] = {}
        self._sampled: set[Any] = set()

    def add(self, each: Replayed, sampled_offsets: set[tuple[Any, Any, Any]]) -> None:
        source, takes = self._source, self._metric.takes
        value: Any = each.event if source is None else each.values[source] if isinstance(source, str) else None
        if isinstance(source, tuple) and any(plain(each.values[path]) is not None for path in source):
            value = [each.values[path] for path in source]
        given_weight = each.values[self._weight] if self._weight else 1
        weight, usable = (
            as_number(plain(given_weight)),
            as_number(plain(value)) if takes == Takes.NUMBERS else plain(value),
        )
        if value is None or given_weight is None:
            self._counts["missing"] += 1
        elif usable is None or weight is None or not 0 <= weight <= 1e100 or (weight and self._is_too_long(usable)):
            self._counts["invalid"] += 1
        else:
            self._counts["count"] += 1
            place = (each.record.topic(), each.record.partition(), each.record.offset())
            if takes == Takes.NUMBERS:
                self._numbers.append(float(usable))
            elif takes == Takes.ITEMS and weight:
                key = identity(usable)
                self._items[key] = self._items.get(key, 0) + weight
            elif place in sampled_offsets:
                fields = getattr(self._metric, "fields", ())
                self._sampled.add((place, identity({path: each.values[path] for path in fields} if fields else usable)))

    def check(self, name: str, report: MetricReport) -> Iterator[Finding]:
        truth: Any
        for kind, truth in self._counts.items():
            if kind == "count" or truth or getattr(report, kind):
                yield equality(f"{name} {kind}", getattr(report, kind), truth)
        risk, numbers = 1 - (report.confidence or 1), sorted(self._numbers)
        if numbers and report.bounded:
            yield from (
                equality(f"{name} min", report.min, numbers[0]),
                equality(f"{name} max", report.max, numbers[-1]),
            )
        for label, answer in report.quantiles.items() if numbers and report.bounded else ():
            share = Fraction(label[1:].replace("_", ".")) / 100
            truth = numbers[max(0, math.ceil(share * len(numbers)) - 1)]
            below, through = (find(numbers, answer.value or 0) / len(numbers) for find in (bisect_left, bisect_right))
            plausible = max(below - share, share - through) <= _BEYOND_CHANCE * (report.rank_error or 0)
            chance = risk if report.rank_error and plausible else 0
            yield _bounded(f"{name} {label}", answer.value, answer.lower, answer.upper, truth, chance)
        if report.type == "stats" and numbers and max(-numbers[0], numbers[-1]) < 1e150:
            scale, spread = math.fsum(map(abs, numbers)), statistics.stdev(numbers) if len(numbers) > 1 else None
            for what, truth in (("sum", math.fsum(numbers)), ("mean", statistics.fmean(numbers)), ("stddev", spread)):
                found = getattr(report, what)
                near = found == truth or (
                    None not in (found, truth) and math.isclose(found, truth, abs_tol=1e-12 * scale / len(numbers))
                )
                yield Finding(f"{name} {what}", found, None, None, truth, near)
        if report.type == "distinct" and self._items:
            # Even a count that is exact rests on hashes that could collide.
            chance = risk if report.lower != report.upper else min(risk, len(self._items) ** 2 / 2**28)
            lower, upper = max(report.lower or 0, 1), max(report.upper or 0, 1)
            reach = (upper / lower) ** ((_BEYOND_CHANCE - 1) / 2)
            chance *= lower / reach - 1 <= len(self._items) <= upper * reach + 1
            yield _bounded(name, report.estimate, report.lower, report.upper, len(self._items), chance)
        for item in report.items if report.type == "heavy_hitters" else ():
            truth = self._items.get(identity(item["item"]), 0)
            holds = item["lower"] * (1 - 1e-12) <= truth <= item["upper"] * (1 + 1e-12)
            yield Finding(f"{name} {item['item']}", item["estimate"], item["lower"], item["upper"], truth, holds)
        if report.type == "sample":
            whole = [item for item in report.items if item["value"] is not None]
            genuine = sum((place_of(item), identity(item["value"])) in self._sampled for item in whole)
            yield equality(f"{name} items found at their offsets", len(whole), genuine)

    def _is_too_long(self, item: Any) -> bool:
        if self._longest == math.inf or isinstance(item, int | float):
            return False
        return len(item.encode() if isinstance(item, str) else msgspec.msgpack.encode(item)) > self._longest


def place_of(item: dict[str, Any]) -> tuple[Any, Any, Any]:
    return item["topic"], item["partition"], item["offset"]


def _bounded(what: str, estimate: Any, lower: Any, upper: Any, truth: float, risk: float) -> Finding:
    """An estimate outside its own bounds is no matter of chance."""
    if None in (estimate, lower, upper) or not lower <= estimate <= upper:
        return Finding(what, estimate, lower, upper, truth, False)
    return Finding(what, estimate, lower, upper, truth, lower <= truth <= upper, risk)
