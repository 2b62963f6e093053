"""What `audit` keeps of a metric's input in place of a sketch, and the findings that a metric makes from it."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import accumulate
from typing import Any, NamedTuple, Protocol

from ksketch.core.values import identity

BEYOND_CHANCE = 3
"""An error of this many times its bound is not put down to chance."""

_LIGHTEST_WEIGHT = 1e-100
"""Sketches of numbers count a lighter one as this."""

Place = tuple[Any, Any, Any]
"""An input record's topic, partition and offset."""


class Observation(NamedTuple):
    """An event, or one element of its array, that a metric counts."""

    value: Any
    """For a metric that takes matches, whether the event is one."""
    weight: float
    fields: Mapping[str, Any]
    """Every field that the job reads, by path."""
    place: Place
    sampled: bool
    """Whether a published summary quotes the record at this place."""


class Exact(Protocol):
    def add(self, observation: Observation) -> None: ...


class ExactNumbers:
    def __init__(self) -> None:
        self.numbers: list[float] = []
        self.weights: list[float] = []

    def add(self, observation: Observation) -> None:
        if observation.weight:
            self.numbers.append(float(observation.value))
            self.weights.append(max(observation.weight, _LIGHTEST_WEIGHT))


class ExactRanks:
    """The true quantiles and ranks of at least one number."""

    def __init__(self, exact: ExactNumbers) -> None:
        order = sorted(range(len(exact.numbers)), key=exact.numbers.__getitem__)
        self._numbers = [exact.numbers[index] for index in order]
        self._weight_before = list(accumulate((exact.weights[index] for index in order), initial=0))

    def quantile(self, q: Fraction) -> float:
        if q == 1:
            return self._numbers[-1]
        wanted = q * Fraction(self._weight_before[-1])
        return self._numbers[bisect_left(self._weight_before, wanted, lo=1) - 1]

    def rank_error(self, value: float, q: Fraction) -> float:
        """How far q is from the ranks that the value spans."""
        total = self._weight_before[-1]
        below = self._weight_before[bisect_left(self._numbers, value)] / total
        through = self._weight_before[bisect_right(self._numbers, value)] / total
        return max(below - q, q - through, 0.0)


class ExactItems:
    def __init__(self) -> None:
        self.weights: dict[Any, float] = {}
        """By the item's `identity`."""

    def add(self, observation: Observation) -> None:
        if observation.weight:
            key = identity(observation.value)
            self.weights[key] = self.weights.get(key, 0) + observation.weight


class ExactRecords:
    """Keeps only what a summary quotes, so its memory does not grow with the input."""

    def __init__(self, paths: Sequence[str] = ()) -> None:
        self._paths = paths
        self._found: set[tuple[Place, Any]] = set()

    def add(self, observation: Observation) -> None:
        if observation.sampled:
            value = {path: observation.fields[path] for path in self._paths} if self._paths else observation.value
            self._found.add((observation.place, identity(value)))

    def has(self, place: Place, value: Any) -> bool:
        return (place, identity(value)) in self._found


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


def within_bounds(what: str, estimate: Any, lower: Any, upper: Any, truth: float, risk: float) -> Finding:
    """An estimate outside its own bounds is no matter of chance."""
    if None in (estimate, lower, upper) or not lower <= estimate <= upper:
        return Finding(what, estimate, lower, upper, truth, False)
    return Finding(what, estimate, lower, upper, truth, lower <= truth <= upper, risk)


def check_extremes(entry: Mapping[str, Any], numbers: Sequence[float]) -> list[Finding]:
    return [equality("min", entry["min"], min(numbers)), equality("max", entry["max"], max(numbers))]


def check_total_weight(entry: Mapping[str, Any], weights: Sequence[float]) -> Finding:
    """Quantile sketches keep seven digits of a fractional weight."""
    published, truth = entry["total_weight"], math.fsum(weights)
    holds = published is not None and math.isclose(published, truth, rel_tol=1e-7)
    return Finding("total_weight", published, None, None, truth, holds)
