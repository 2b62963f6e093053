"""What a metric gives so that two ranges can be compared. It is plain data: `explanation` does the statistics."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ksketch.metrics.exact import Place


class Distribution(NamedTuple):
    """Numbers, of which the sketch gives any quantile."""

    sketch: Any


class Mean(NamedTuple):
    value: float
    stddev: float


class Proportion(NamedTuple):
    """The share of the counted events that have some property."""

    value: float


class Tally(NamedTuple):
    """A number of things, which grows with the length of the range, but need not grow in proportion."""

    estimate: float
    lower: float
    upper: float


Comparable = Distribution | Mean | Proportion | Tally


class HeldItems(NamedTuple):
    """Items, and how much of the `total` weight each has."""

    total: float
    items: list[Any]
    weight_of: Callable[[Any], tuple[float, float, float]]
    """The estimate and its bounds, also for an item that is not held."""


class Quote(NamedTuple):
    """A record of the input."""

    place: Place
    value: Any
    fields: dict[str, Any] | None
    """What is known of it, by path. None if `value` is the whole event."""
