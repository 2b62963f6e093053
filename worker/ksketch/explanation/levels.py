"""Whether a group's values rose: a test for each thing that a metric can give to be compared."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from operator import mul
from typing import Any, NamedTuple

from ksketch.explanation.chance import share_rise
from ksketch.explanation.periods import Part
from ksketch.metrics import Metric
from ksketch.metrics.comparable import Distribution, Mean, Proportion

_EDGES = (
    *(step / 20 for step in range(18)),
    *(0.9 + step / 100 for step in range(9)),
    *(0.99 + step / 1000 for step in range(9)),
    *(0.999 + step / 5000 for step in range(5)),
    1.0,
)
_MIDDLES = [(start + end) / 2 for start, end in pairwise(_EDGES)]
_WIDTHS = [end - start for start, end in pairwise(_EDGES)]
# Uneven weights make a sample worth fewer events than it has, and no sketch says how many fewer.
_WORTH_IF_WEIGHTED = 0.25
_USUAL_DELTA = 0.01


class Rise(NamedTuple):
    score: float
    beyond: float | None = None
    """The number that more of the values now lie above."""


@dataclass
class Level:
    """A metric's values in one group and range."""

    metric: Metric
    sketch: Any
    values: Distribution | Mean | Proportion
    detail: "Level | None" = None
    """For a mean: the distribution of the same values, if another metric has it."""

    @classmethod
    def of(cls, metric: Metric, sketch: Any) -> "Level | None":
        """None if the sketch has no values, or none that can be compared."""
        values = metric.comparable(sketch) if sketch.count else None
        return cls(metric, sketch, values) if isinstance(values, Distribution | Mean | Proportion) else None

    @classmethod
    def in_part(cls, metrics: Mapping[str, Metric], name: str, part: Part) -> "Level | None":
        """As `of`, and with its `detail`."""
        level = cls.of(metrics[name], part.sketch(name, metrics[name]))
        if level and isinstance(level.values, Mean):
            alike = (other for other, each in metrics.items() if each.paths() == level.metric.paths())
            if detailed := next((other for other in alike if metrics[other].has_distribution), None):
                level.detail = cls.in_part(metrics, detailed, part)
        return level

    @cached_property
    def weight(self) -> float:
        """The events that it stands for."""
        return float(self.sketch.total_weight if self.metric.weight_path() else self.sketch.count)

    @cached_property
    def size(self) -> float:
        """The independent values that it is worth."""
        return float(self.sketch.count * (1 if self.weight == self.sketch.count else _WORTH_IF_WEIGHTED))

    @cached_property
    def mean(self) -> float:
        if isinstance(self.values, Distribution):
            return float(sum(map(mul, _WIDTHS, self._outline)))
        return self.values.value

    @property
    def mean_square(self) -> float:
        if isinstance(self.values, Distribution):
            return sum(width * value * value for width, value in zip(_WIDTHS, self._outline, strict=True))
        if isinstance(self.values, Mean):
            return self.mean * self.mean + self.values.stddev * self.values.stddev
        return self.mean

    @property
    def tail(self) -> float:
        """A number that few of the values lie above."""
        if isinstance(self.values, Distribution):
            return float(self.sketch.quantile(0.99))
        if self.detail:
            return self.detail.tail
        return self.mean + 3 * (self.values.stddev if isinstance(self.values, Mean) else 0)

    @property
    def tests(self) -> int:
        """How many `rise_to` makes."""
        if isinstance(self.values, Distribution):
            return len(self._probes)
        return 1 + (self.detail.tests if self.detail else 0)

    @property
    def _probes(self) -> list[float]:
        """The quantiles with 0, 1, 2, 4 and so on values above them, since one small client may be all that is slow."""
        count = self.sketch.count
        above = [0, *(2**power for power in range((count // 4).bit_length()))]
        return [0.1, 0.5, *(1 - (each + 0.5) / count if each else 1 for each in above)]

    @cached_property
    def _outline(self) -> list[float]:
        return list(self.sketch.quantiles(_MIDDLES))

    def gain_to(self, high: "Level") -> float:
        """What rose, as a part of the mean. Of a distribution, the quantiles that fell do not offset it."""
        if not isinstance(self.values, Distribution):
            return high.mean - self.mean
        steps = zip(_WIDTHS, self._outline, high._outline, strict=True)
        return sum(width * (later - earlier) for width, earlier, later in steps if later > earlier)

    def rise_to(self, high: "Level", least: float, needed: float) -> Rise | None:
        """None unless `high` is higher by over the share `least`, and by a good part of it with a score of `needed`."""
        if isinstance(self.values, Distribution):
            return self._quantile_rise(high, least, needed)
        if isinstance(self.values, Mean) and isinstance(high.values, Mean):
            # A mean near zero has no scale of its own.
            margin = least * max(abs(self.mean), self.values.stddev / 4)
            matters = high.mean - self.mean > margin
            score = _mean_rise(self.values, self.size, high.values, high.size, margin / 2)
            # A few large values blur a mean as much as they move it. A distribution can count them.
            if self.detail and high.detail and high.mean > self.mean and not (matters and score >= needed):
                return self.detail.rise_to(high.detail, least, needed)
        else:
            matters = _odds_rose(self.mean, high.mean, share_margin(least))
            score = self._proportion_rise(high, least)
        return Rise(score) if matters and score >= needed else None

    def shares_above(self, values: list[float]) -> list[float]:
        """Estimates, for numbers in rising order."""
        running = list(accumulate(self.sketch.histogram(values)))
        return [max(0.0, 1 - below / running[-1]) for below in running[:-1]]

    def _proportion_rise(self, high: "Level", least: float) -> float:
        """Drift is an error beside the samples'. The least change that matters is taken as three deviations of it."""
        score = share_rise(self.mean, self.size, high.mean, high.size, 1)
        if not score:
            return 0.0
        was, now = (
            math.log((each.mean * each.size + 0.5) / ((1 - each.mean) * each.size + 0.5)) for each in (self, high)
        )
        return 1 / math.hypot(1 / score, math.log(share_margin(least)) / 3 / (now - was)) if now > was else 0.0

    def _quantile_rise(self, high: "Level", least: float, needed: float) -> Rise | None:
        """Whether more of `high` lies well above one of these quantiles than lay above it here."""
        if share_rise(0, self.size, 1, high.size, 1) < needed:
            return None
        marks = sorted(set(self.sketch.quantiles(self._probes)))
        raised = [mark * (1 + least) if mark > 0 else mark / (1 + least) for mark in marks]
        best = None
        for mark, beyond, was, now in zip(
            marks, raised, self.shares_above(marks), high.shares_above(raised), strict=True
        ):
            # The bounds cost far more than the estimates, so only what passes on those is held to them.
            if not _odds_rose(was, now, 1 + least) or (score := share_rise(was, self.size, now, high.size, 1)) < needed:
                continue
            at_most, at_least = self._bounds_above(mark)[1], high._bounds_above(beyond)[0]
            # The sketches' errors and the samples' are independent, so they add as squares.
            error = math.hypot(self._deviation(at_most - was), high._deviation(now - at_least))
            score = 1 / math.hypot(1 / score, error / (now - was))
            if at_least > at_most and score >= (best.score if best else needed):
                best = Rise(score, beyond)
        return best

    def _deviation(self, bound: float) -> float:
        """The standard deviation that a bound on a rank stands for, by Hoeffding's inequality."""
        return bound / math.sqrt(2 * math.log(2 / getattr(self.sketch, "delta", _USUAL_DELTA)))

    def _bounds_above(self, value: float) -> tuple[float, float]:
        _, lower, upper = self.metric.share_below(self.sketch, math.nextafter(value, math.inf))
        return 1 - (upper or 0), 1 - (lower or 0)


def share_margin(least: float) -> float:
    """Shares and counts drift more than values do, so they must move twice as far."""
    return 1 + 2 * least


def _odds_rose(low: float, high: float, margin: float) -> bool:
    return high * (1 - low) > margin * low * (1 - high)


def _mean_rise(low: Mean, low_size: float, high: Mean, high_size: float, margin: float) -> float:
    gap = high.value - low.value - margin
    if not gap > 0:
        return 0.0
    low_variance, high_variance, size = low.stddev * low.stddev, high.stddev * high.stddev, low_size + high_size
    # Welch's variance is too small for a few skewed values, and that of a permutation test for uneven spreads.
    welch = low_variance / low_size + high_variance / high_size
    within = (low_size * low_variance + high_size * high_variance) / size
    permuted = within * (1 / low_size + 1 / high_size) + gap * gap / size
    error = math.sqrt(max(welch, permuted))
    return gap / error if 0 < error < math.inf else 0.0
