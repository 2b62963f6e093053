"""Reading plans, against every window that the topics could hold."""

import random

import pytest

from ksketch.core.spans import intersect, outline, subtract, union
from ksketch.job.output import FOLD_SIZES, FOREVER
from ksketch.job.window import Window
from ksketch.subscriber.catalog import Loss
from ksketch.subscriber.plan import Level, Plan, Range
from ksketch.wire.state import NEVER

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
# Clocks in Berlin go forward on the second day.
T0 = 1_743_206_400_000  # 2025-03-29T00:00:00Z
MINUTES = Window(size="1m")


def levels(window, closed, lost=NEVER, hours_lost=NEVER, gaps=(), **loss):
    found = [Level("finest", window, loss=Loss(lost, **loss))]
    for fold, through in (("1h", hours_lost), ("1d", NEVER)):
        folded = window.folded(FOLD_SIZES[fold])
        wide = tuple((start, folded.pane(end - 1)[1]) for start, end in gaps)
        found.append(Level(fold, folded, fold, Loss(through), folded.pane(closed)[0], wide))
    return found


def laid_out(plan):
    return [(piece.topic, piece.start - T0, piece.end - T0) for piece in plan.pieces]


def test_days_then_hours_then_only_the_edges_and_what_is_open():
    plan = Plan(levels(MINUTES, T0 + 3 * DAY + 150 * MINUTE), Range(MINUTES, T0 + 90 * MINUTE))
    assert laid_out(plan) == [
        ("finest", 90 * MINUTE, 2 * HOUR),
        ("1h", 2 * HOUR, DAY),
        ("1d", DAY, 3 * DAY),
        ("1h", 3 * DAY, 3 * DAY + 2 * HOUR),
        ("finest", 3 * DAY + 2 * HOUR, FOREVER - T0),
    ]
    assert plan.is_whole and not [*plan.cuts(), *plan.losses()]


def test_an_edge_that_has_expired_is_left_out_and_the_whole_range_is_named():
    plan = Plan(levels(MINUTES, T0 + 2 * DAY, lost=T0 + DAY), Range(MINUTES, T0 + 90 * MINUTE, T0 + 310 * MINUTE))
    assert laid_out(plan) == [("1h", 2 * HOUR, 5 * HOUR)] and not plan.is_whole
    assert list(plan.losses()) == [
        "The 1m windows before 2025-03-30T00:00:00Z are no longer kept (see output.keep), so this leaves out "
        "2025-03-29T01:30:00Z to 2025-03-29T02:00:00Z and 2025-03-29T05:00:00Z to 2025-03-29T05:10:00Z. "
        "The answer is for 2025-03-29T02:00:00Z to 2025-03-29T05:00:00Z. "
        "It would be whole for 2025-03-29T01:00:00Z to 2025-03-29T06:00:00Z."
    ]


@pytest.mark.parametrize("loss", [{"lost": T0 + 70 * MINUTE}, {"lost": T0 + HOUR, "drafts_too": True}])
def test_an_open_hour_whose_minutes_may_be_gone_is_taken_from_its_draft(loss):
    plan = Plan(levels(MINUTES, T0 + 80 * MINUTE, **loss), Range(MINUTES, T0, T0 + 2 * HOUR))
    assert laid_out(plan) == [("1h", 0, 2 * HOUR)] and plan.is_whole


def test_a_fold_to_avoid_is_used_only_where_nothing_finer_is_kept():
    avoid = [(fold, (NEVER, FOREVER)) for fold in FOLD_SIZES]
    plan = Plan(levels(MINUTES, T0 + 2 * DAY, lost=T0 + 70 * MINUTE), Range(MINUTES, T0, T0 + DAY), avoid)
    assert laid_out(plan) == [("1h", 0, 2 * HOUR), ("finest", 2 * HOUR, DAY)]


def test_records_that_expired_unindexed_are_doubted_and_not_left_out():
    plan = Plan(levels(MINUTES, T0 + DAY, perhaps_through=FOREVER), Range(MINUTES, T0 + 30 * MINUTE))
    assert [piece.topic for piece in plan.pieces] == ["finest", "1h", "finest"]
    assert not plan.is_whole and "may be short" in next(plan.losses())


def test_a_run_of_hopping_windows_is_cut_to_meet_the_hours_that_stand_in_for_it():
    window = Window(size="5m", every="1m")
    plan = Plan(levels(window, T0 + 3 * HOUR, perhaps_through=T0 + 2 * HOUR), Range(window, T0 + 17 * MINUTE))
    assert laid_out(plan)[:2] == [("finest", 20 * MINUTE, 56 * MINUTE), ("1h", HOUR, 3 * HOUR)]
    assert "leaves out 2025-03-29T00:17:00Z to 2025-03-29T00:20:00Z" in next(plan.losses())


@pytest.mark.parametrize(
    "window",
    [
        {"size": "5m"},
        {"size": "7m"},
        {"size": "15m", "zone": "Asia/Kolkata"},
        {"size": "15m", "zone": "Europe/Berlin"},
        {"size": "15m", "every": "5m"},
        {"size": "35m", "every": "5m"},
        {"size": "2h", "every": "30m"},
        {"size": "8h", "offset": "6h"},
        {"size": "15m", "every": "5m", "offset": "2m"},
        {"size": "1h", "offset": "30m", "zone": "Asia/Kolkata"},
    ],
)
def test_no_time_is_taken_twice_and_none_is_left_out_in_silence(window):
    window, rng = Window(**window), random.Random(str(window))

    def moment():
        return window.pane(T0 + rng.randrange(4 * DAY))[0]

    def perhaps(value, otherwise):
        return value if rng.random() < 0.5 else otherwise

    for _ in range(150):
        start, end = sorted(rng.sample(range(T0, T0 + 4 * DAY, MINUTE), 2))
        closed, lost, hours_lost = sorted([moment(), moment(), moment()], reverse=True)
        lost = perhaps(lost, NEVER)
        held = levels(window, closed, lost, min(lost, perhaps(hours_lost, NEVER)), perhaps([(NEVER, moment())], []))
        avoid = [(level.fold, level.window.pane(moment())) for level in held[1:]]
        plan = Plan(held, Range(window, start, end), avoid)
        taken = []
        for piece in plan.pieces:
            level = next(level for level in held if level.topic == piece.topic)
            span = level.window.after(piece.start - 1)
            while span[0] < piece.end:
                if piece.takes(span[0]):
                    assert start <= span[0] and span[1] <= end and span[1] > level.loss.through
                    assert not intersect([span], list(level.gaps))
                    assert span[1] <= level.closed_through or span[0] < lost
                    taken.append(span)
                span = level.window.after(span[0])
        assert sum(b - a for a, b in taken) == sum(b - a for a, b in union(taken))
        assert bool(list(plan.losses())) == bool(plan.missing)
        assert not intersect(taken, plan.missing) and (lost != NEVER or not plan.missing)
        for first, last in subtract([(start, end)], taken + plan.missing):
            assert (first == start and last - first < window.hop) or (
                last == end and last - first < window.size + window.hop
            )
            assert list(plan.cuts()) or not taken or plan.missing


def test_spans_behave_as_sets():
    rng = random.Random(1)

    def members(spans):
        return {each for span in spans for each in range(*span)}

    for _ in range(300):
        some, others = ([(start := rng.randrange(40), start + rng.randrange(8)) for _ in range(5)] for _ in range(2))
        assert members(intersect(some, others)) == members(some) & members(others)
        assert members(subtract(some, others)) == members(some) - members(others)
        assert members(outline(some, 2)) >= members(some) and len(outline(some, 2)) <= 2
