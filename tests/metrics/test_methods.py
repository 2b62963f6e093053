"""Every method, through both stages and over many commits."""

import base64
import random

import datasketches as ds
import pytest

from harness.jobs import make_job
from ksketch.errors import KsketchError
from tests.support.simulation import Simulation

VALUES = random.Random(1).sample(range(1, 10_001), 10_000)


def report(metric, commits=10, **sections):
    run = Simulation(make_job({"s": {"metrics": {"m": metric}}}, **sections))
    size = len(VALUES) // commits
    for index in range(commits):
        events = ({"v": v, "w": 1e12 if v == 7 else 1, "u": f"u{v % 3}"} for v in VALUES[index * size :][:size])
        run.feed(events, index % 2)
        run.step()
        run.restart_merge()
    (summary,) = run.summaries
    assert summary["metrics"]["m"]["count"] == len(VALUES)
    return summary["metrics"]["m"]


@pytest.mark.parametrize("method", ["kll", "even_odd", "sample", "ddsketch"])
def test_quantiles(method):
    found = report({"type": "quantiles", "field": "v", "method": method, "epsilon": 0.05, "delta": 1e-9})
    for label, exact in (("p50", 5000), ("p99", 9900)):
        answer = found["quantiles"][label]
        assert exact - 1000 <= answer["lower"] <= exact <= answer["upper"] <= exact + 1100


def test_frugal_carries_its_estimate_from_commit_to_commit_and_says_it_has_no_bound():
    """Fifty values a commit could not get from a first value to the 0.9 quantile."""
    metric = {"type": "quantiles", "field": "v", "method": "frugal", "quantiles": [0.9], "step": 40}
    found = report(metric, commits=200)
    assert found["quantiles"]["p90"] == {"value": pytest.approx(9000, abs=700), "lower": None, "upper": None}
    assert (found["bounded"], found["confidence"]) == (False, None)


@pytest.mark.parametrize(("method", "width"), [("hll", 1.1), ("kmv", 1.1), ("trailing_zeros", 9.01)])
def test_distinct(method, width):
    found = report({"type": "distinct", "field": "v", "method": method, "seed": 5})
    assert found["lower"] <= 10_000 <= found["upper"] <= width * found["lower"]


@pytest.mark.parametrize(("method", "heavy"), [("with_replacement", 5), ("bottom_k", 1)])
def test_weighted_samples(method, heavy):
    items = report({"type": "sample", "field": "v", "method": method, "size": 5, "weight": "w"})["items"]
    assert (len(items), [item["value"] for item in items].count(7)) == (5, heavy)


def test_bottom_k_is_the_same_on_every_replay():
    first, again, other = (
        report({"type": "sample", "method": "bottom_k", "seed": seed})["items"] for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("metric", "sketch_format", "cls", "ask", "expected"),
    [
        ({"type": "quantiles", "field": "v"}, "datasketches", ds.kll_doubles_sketch, "get_max_value", 10_000),
        ({"type": "quantiles", "field": "v"}, "datasketches_floats", ds.kll_floats_sketch, "get_max_value", 10_000),
        ({"type": "distinct", "field": "u"}, "datasketches", ds.hll_sketch, "get_estimate", 3),
        ({"type": "heavy_hitters", "field": "u"}, "datasketches", ds.frequent_strings_sketch, "is_empty", False),
    ],
)
def test_sketches_published_for_datasketches(metric, sketch_format, cls, ask, expected):
    found = report(metric, output={"sketch_format": sketch_format})
    assert found["sketch_format"] == "datasketches"
    assert getattr(cls.deserialize(base64.b64decode(found["sketch"])), ask)() == pytest.approx(expected)


def test_a_sketch_that_datasketches_lacks_stays_in_our_format():
    assert "sketch_format" not in report({"type": "stats", "field": "v"}, output={"sketch_format": "datasketches"})


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ({"type": "sample", "weight": "w"}, "needs method bottom_k or with_replacement"),
        ({"type": "sample", "seed": 0}, "'seed' needs method bottom_k"),
        ({"type": "quantiles", "field": "v", "step": 2}, "needs method frugal"),
        ({"type": "quantiles", "field": "v", "method": "frugal", "epsilon": 0.1}, "no bound"),
        ({"type": "distinct", "field": "v", "epsilon": 1e-5}, "raise it"),
        ({"type": "distinct", "field": "v", "method": "hyperloglog"}, "must be one of hll"),
    ],
)
def test_an_option_that_would_be_ignored_is_a_mistake(metric, message):
    with pytest.raises(KsketchError, match=message):
        make_job({"s": {"metrics": {"m": metric}}})
