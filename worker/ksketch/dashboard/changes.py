"""How a group's figures changed against the time before, and whether that is more than chance."""

import math
from typing import Any

import msgspec

from ksketch.dashboard.figures import COUNT, Figure, column_key, figures_in
from ksketch.dashboard.points import Added
from ksketch.explanation.chance import count_rise, score_needed
from ksketch.explanation.comparison import LEAST_CHANGE
from ksketch.explanation.groups import RISK
from ksketch.explanation.levels import Level, share_margin
from ksketch.metrics import Metric
from ksketch.metrics.comparable import Tally

_TESTS_ON_A_PAGE = 1000
_SCORE_NEEDED = score_needed(RISK, _TESTS_ON_A_PAGE)


class Change(msgspec.Struct, gc=False):
    before: int | float | None
    during: int | float | None
    relative: float | None
    """None if it was 0 before."""
    stands_out: bool


def relative_change(before: Figure | None, during: Figure | None) -> float | None:
    if during is None or before is None or during.value is None or before.value is None:
        return None
    if difference := during.value - before.value:
        return difference / abs(before.value) if before.value else math.copysign(math.inf, difference)
    return 0.0


def change_in_count(before: Figure, during: Figure) -> Change:
    was, now = before.value or 0, during.value or 0
    return _change(before, during, _tallies_differ(Tally(was, was, was), Tally(now, now, now)))


def changes_between(before: Added, during: Added) -> dict[str, Change]:
    """By figure. A few events can double a share or a p99.9, so each metric takes the test that `explain` gives it."""
    was, now = figures_in(before).by_key, figures_in(during).by_key
    changes = {COUNT: change_in_count(was[COUNT], now[COUNT])}
    for name, metric in during.metrics.items():
        differs = _differs(metric, before.rollup.sketch(name), during.rollup.sketch(name))
        for key in (column_key(name, answer) for answer in metric.answers(during.record["metrics"][name])):
            if relative_change(was.get(key), now.get(key)) is not None:
                changes[key] = _change(was[key], now[key], differs)
    return changes


def _change(before: Figure, during: Figure, beyond_chance: bool) -> Change:
    relative = relative_change(before, during) or 0.0
    (low, high), (low_before, high_before) = _interval(during), _interval(before)
    stands_out = beyond_chance and abs(relative) >= LEAST_CHANGE and (low > high_before or high < low_before)
    return Change(before.value, during.value, relative if math.isfinite(relative) else None, stands_out)


def _interval(figure: Figure) -> tuple[float, float]:
    lower, upper = figure.bounds or (figure.value, figure.value)
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _differs(metric: Metric, before: Any, during: Any) -> bool:
    if not (before.count and during.count):
        return False
    was, now = metric.comparable(before), metric.comparable(during)
    if isinstance(was, Tally) and isinstance(now, Tally):
        return _tallies_differ(was, now)
    low, high = Level.of(metric, before), Level.of(metric, during)
    if low is None or high is None:
        return False
    return any(one.rise_to(other, LEAST_CHANGE, _SCORE_NEEDED) for one, other in ((low, high), (high, low)))


def _tallies_differ(one: Tally, other: Tally) -> bool:
    margin = share_margin(LEAST_CHANGE)
    return any(count_rise(low.upper, high.lower, margin) >= _SCORE_NEEDED for low, high in ((one, other), (other, one)))
