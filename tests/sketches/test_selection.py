import math
import random
from fractions import Fraction

import pytest

from streamsketch import exact_quantiles, selection

QS = [0, 0.0001, 0.07, 0.25, 0.5, 0.501, 0.9, 0.999, 1]
SHAPES = {
    "random": lambda dice, n: [dice.lognormvariate(0, 2) for _ in range(n)],
    "sorted": lambda dice, n: list(range(n)),
    "reversed": lambda dice, n: list(range(n, 0, -1)),
    "equal": lambda dice, n: [7] * n,
    "few": lambda dice, n: [dice.randrange(4) for _ in range(n)],
    "huge integers": lambda dice, n: [2**70 + dice.randrange(300) for _ in range(n)],
    "text": lambda dice, n: [str(dice.random()) for _ in range(n)],
}


def sorted_answers(values, qs):
    ordered = sorted(values)
    return [ordered[max(0, math.ceil(Fraction(str(q)) * len(values)) - 1)] for q in qs]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n", [1, 2, 100, 1025, 20_000])
def test_equals_the_sorted_answer(shape, n):
    values = SHAPES[shape](random.Random(n), n)
    expected = sorted_answers(values, QS)
    together = exact_quantiles(lambda: iter(values), QS, at_most=3 * n, seed=1)
    assert (together.values, together.total, together.passes) == (expected, n, 1 if n <= 1024 else 2)
    assert [exact_quantiles(values, [q], seed=2).values[0] for q in QS] == expected


def test_nothing_has_no_quantile():
    assert exact_quantiles([], [0.5]) == ([None], 0, 1, 0)


def test_a_bound_that_is_too_low_still_gives_the_answer():
    assert exact_quantiles(lambda: range(1, 50_001), [0.5], at_most=0).values == [25_000]


def test_a_missed_band_is_tried_again(monkeypatch):
    spans, misses = selection._spans, [[(3, 5)]]
    monkeypatch.setattr(selection, "_spans", lambda *arguments: misses.pop() if misses else spans(*arguments))
    found = exact_quantiles(range(1, 10_001), [0.5], seed=1)
    assert (found.values, found.passes) == ([5000], 4)


@pytest.mark.parametrize("q", [0.5, 0.9])
def test_comparisons_on_a_million(q):
    comparisons = 0

    class Counted(int):
        def __lt__(self, other):
            nonlocal comparisons
            comparisons += 1
            return int.__lt__(self, other)

        __gt__ = __le__ = __ge__ = __eq__ = __ne__ = None

    n = 1_000_000
    found = exact_quantiles(lambda: (Counted(i * 7919 % n) for i in range(n)), [q], at_most=n, seed=3)
    assert int(found.values[0]) == q * n - 1
    assert n < comparisons < 1.75 * n


def test_memory_grows_as_the_three_quarter_power():
    small, large = (exact_quantiles(range(n), [0.5], seed=1).kept for n in (10_000, 1_000_000))
    assert math.log(large / small, 100) == pytest.approx(0.75, abs=0.05)
    assert large < 1.2 * 1_000_000**0.75


def test_equal_values_are_counted_not_kept():
    assert exact_quantiles([0, 1, 2] * 100_000, [1 / 3, 0.5], seed=1).kept < 7000  # the sample alone


def test_bad_sources_are_refused():
    lengths = iter([5000, 5001])
    with pytest.raises(ValueError, match="5000 values, then 5001"):
        exact_quantiles(lambda: range(next(lengths)), [0.5], at_most=6000)
    with pytest.raises(TypeError, match="only once"):
        exact_quantiles(iter([1]), [0.5], at_most=1)
    with pytest.raises(TypeError, match="at_most"):
        exact_quantiles(lambda: [1], [0.5])
    with pytest.raises(ValueError, match="from 0 to 1"):
        exact_quantiles([1], [99])
    for q in (0.1, 0.9):
        with pytest.raises(ValueError, match="NaN"):
            exact_quantiles([*range(50_000), math.nan], [q], seed=1)
