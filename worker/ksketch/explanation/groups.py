"""Which groups changed in themselves, and which changed only their share of the traffic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ksketch.explanation.chance import count_rise, score_needed
from ksketch.explanation.levels import Level, share_margin
from ksketch.explanation.periods import Pair, Part, Period, usual_growth
from ksketch.explanation.result import Change, Crossing, Direction
from ksketch.metrics import Metric
from ksketch.metrics.comparable import Tally

RISK = 0.05
"""A bound on the chance of naming any group wrongly. The margins keep the true chance far below it."""
# A change of mix matters if it moves the overall mean by this part of the least change: 5% at the usual 25%.
_MIX_MATTERS = 0.2
_MIX_IS_LISTED = 0.04


class Finding(NamedTuple):
    pair: Pair
    change: Change
    effect: float
    crossing: Crossing | None = None

    @property
    def direction(self) -> Direction:
        return "fell" if self.change in ("fell", "gone", "less_traffic") else "rose"


@dataclass
class Findings:
    groups: list[Finding] = field(default_factory=list)
    mix: list[Finding] = field(default_factory=list)
    overall: Direction | None = None
    is_mix: bool = False
    """Whether a change of mix moved the whole by enough to matter."""
    is_tested: bool = True


class Traffic:
    """What growth from one period to the next is no news."""

    def __init__(self, pairs: Sequence[Pair], before: Period, during: Period) -> None:
        own = [pair for pair in pairs if not pair.overflow]
        usual = usual_growth((pair.before.events, pair.during.events) for pair in own)
        self.by_length = during.length / before.length
        self.usual = usual or during.events / before.events
        # The job may have started within the first period, or not yet have reached the end of the second.
        self.least = self.by_length * _coverage(during)
        self.most = self.by_length / _coverage(before)
        if not during.is_whole:
            self.least = min(self.least, self.usual)
        if not before.is_whole:
            self.most = max(self.most, self.usual)
        self._overflow = [sum(each.count for each in period.rollups if each.overflow) for period in (before, during)]

    def unseen(self, pair: Pair) -> Sequence[int]:
        """In each period, how many more events a group may have had, in overflow."""
        return (0, 0) if pair.overflow or pair.group is None else self._overflow


def changed_values(
    name: str, metrics: Mapping[str, Metric], pairs: Sequence[Pair], whole: Pair, traffic: Traffic, least: float
) -> Findings:
    """For a metric whose answer does not grow with the number of events."""

    def levels(pair: Pair) -> tuple[Level | None, Level | None]:
        return Level.in_part(metrics, name, pair.before), Level.in_part(metrics, name, pair.during)

    found, (all_before, all_during) = Findings(), levels(whole)
    if all_before is None or all_during is None:
        return Findings(is_tested=False)
    compared = [(pair, *levels(pair)) for pair in pairs]
    tests = sum(level.tests for _, *both in compared for level in both if level)
    needed = score_needed(RISK, tests + all_before.tests + all_during.tests)
    scale, expected_shift = least * abs(all_before.mean), 0.0
    for pair, before, during in compared:
        if before and during:
            expected_shift += during.weight * (before.mean - all_before.mean) / all_during.weight
            if own := _own_change(pair, before, during, least, needed):
                found.groups.append(own._replace(effect=own.effect * during.weight / all_during.weight))
                continue
        level = before or during
        if level is None or (change := _traffic_change(pair, traffic, least, needed)) is None:
            continue
        extra = (during.weight if during else 0) - traffic.usual * (before.weight if before else 0)
        effect = extra * (level.mean - all_before.mean) / all_during.weight
        # A newcomer with high values has not slowed, but it is news even if the rest of the mix offsets it.
        if change == "new" and effect > _MIX_MATTERS * scale and all_before.rise_to(level, least, needed):
            found.is_mix = True
        if abs(effect) > _MIX_IS_LISTED * scale:
            found.mix.append(Finding(pair, change, effect))
            expected_shift += 0 if before else effect
    found.is_mix |= abs(sum(each.effect for each in found.mix)) > _MIX_MATTERS * scale
    if overall := _own_change(whole, all_before, all_during, least, needed):
        found.overall = "rose" if overall.change == "rose" else "fell"
        found.is_mix = expected_shift * overall.effect > overall.effect * overall.effect / 2
    return found


def changed_counts(
    name: str | None, metric: Metric | None, pairs: Sequence[Pair], whole: Pair, traffic: Traffic, least: float
) -> Findings:
    """For a metric that gives a tally. With no metric, for the number of events."""
    needed, margin = score_needed(RISK, 2 * (len(pairs) + 1)), share_margin(least)
    # A tally grows with time by anything from nothing to in proportion.
    lowest, highest = (min(1, traffic.least), max(1, traffic.most)) if metric else (traffic.least, traffic.most)
    expected = 1.0 if metric else traffic.by_length

    def tally(part: Part) -> Tally:
        if name is None or metric is None:
            return Tally(part.events, part.events, part.events)
        sketch = part.sketch(name, metric)
        given = metric.comparable(sketch) if sketch.count else None
        # Events from before the metric was in the job may each have brought one more.
        uncovered = part.events - sum(rollup.covered()[name] for rollup in part.rollups)
        estimate, lower, upper = given if isinstance(given, Tally) else (0, 0, 0)
        return Tally(estimate, lower, upper + uncovered)

    def test(pair: Pair) -> Finding | None:
        before, during, unseen = tally(pair.before), tally(pair.during), traffic.unseen(pair)
        effect = during.estimate - expected * before.estimate
        if count_rise(before.upper + unseen[0], during.lower, highest * margin) >= needed:
            return Finding(pair, "rose" if pair.before.events else "new", effect)
        if count_rise(during.upper + unseen[1], before.lower, margin / lowest) >= needed:
            return Finding(pair, "fell" if pair.during.events else "gone", effect)
        return None

    found = Findings(list(filter(None, map(test, pairs))))
    if overall := test(whole):
        found.overall = "rose" if overall.change == "rose" else "fell"
    return found


def _own_change(pair: Pair, before: Level, during: Level, least: float, needed: float) -> Finding | None:
    """Its effect is on the group's own mean. Values that spread both ways count as the larger move."""
    moves = []
    if rise := before.rise_to(during, least, needed):
        moves.append(Finding(pair, "rose", before.gain_to(during), _crossing(before, during, rise.beyond)))
    if fall := during.rise_to(before, least, needed):
        moves.append(Finding(pair, "fell", -during.gain_to(before), _crossing(before, during, fall.beyond)))
    return max(moves, key=lambda move: abs(move.effect), default=None)


def _crossing(before: Level, during: Level, value: float | None) -> Crossing | None:
    if value is None:
        return None
    was, now = ((level.detail or level).shares_above([value])[0] for level in (before, during))
    return Crossing(value, was, now)


def _traffic_change(pair: Pair, traffic: Traffic, least: float, needed: float) -> Change | None:
    before, during, unseen, margin = pair.before.events, pair.during.events, traffic.unseen(pair), share_margin(least)
    if count_rise(before + unseen[0], during, traffic.usual * margin) >= needed:
        return "more_traffic" if before else "new"
    if count_rise(during + unseen[1], before, margin / traffic.usual) >= needed:
        return "less_traffic" if during else "gone"
    return None


def _coverage(period: Period) -> float:
    start, end = period.covered
    return max(1, end - start) / period.length
