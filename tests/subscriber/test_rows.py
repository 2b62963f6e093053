"""Typed columns, and the share below a value. No broker."""

import random
import sys

import pytest

from harness.jobs import make_job
from ksketch.errors import UsageError
from ksketch.subscriber.rows import Columns, Rows


def rows_of(values):
    columns = Columns({"window": None, "metrics": {}}, ["g"])
    return Rows(columns, [[value, False, 1, True, True] for value in values], [])


@pytest.mark.parametrize(
    ("values", "stored"),
    [
        ([2**62 + 1, None], [2**62 + 1, None]),
        ([1, 0.5], [1.0, 0.5]),
        ([2**70, 1], [str(2**70), "1"]),
        ([2**53 + 1, 0.5], [str(2**53 + 1), "0.5"]),
        ([1, "1", True, "a", [1], None], ["1", '"1"', "true", "a", "[1]", None]),
    ],
)
def test_different_groups_stay_different_in_a_typed_column(values, stored):
    rows = rows_of(values)
    assert rows.to_arrow()["g"].to_pylist() == stored
    assert rows.to_pandas()["g"].dropna().tolist() == [value for value in stored if value is not None]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(UsageError, match=r"\[parquet\]"):
        rows_of([1]).to_arrow()


@pytest.mark.parametrize(
    "options",
    [{"method": each} for each in ("paired", "histogram", "kll", "ddsketch", "even_odd", "sample")]
    + [{"method": each, "weight": "w"} for each in ("paired", "kll")],
    ids=str,
)
def test_the_bounds_of_a_share_hold_and_are_narrow(options):
    job = make_job({"s": {"metrics": {"m": {"type": "quantiles", "field": "v", **options}}}})
    metric, rng, missed = job.summaries["s"].metrics["m"], random.Random(1), 0
    for _ in range(5):
        values = [(rng.lognormvariate(4, 1), rng.uniform(0.1, 3) if metric.weight else 1) for _ in range(4000)]
        sketch = metric.new_sketch()
        for value, weight in values:
            sketch.update(value, weight) if metric.weight else sketch.update(value)
        for limit in (0, 5, 50, values[0][0], 400, 1e9):
            truth = sum(weight for value, weight in values if value < limit) / sum(weight for _, weight in values)
            estimate, lower, upper = metric.share_below(sketch, limit)
            assert lower <= estimate <= upper <= lower + 0.03
            missed += not lower <= truth <= upper
    # A sketch with coins may miss once in a hundred.
    assert missed <= (0 if options["method"] in ("histogram", "ddsketch") else 3)
