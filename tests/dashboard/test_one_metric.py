"""The quick way to one metric's figures gives just what the roll-up gives."""

import random

import msgspec
import pytest

from harness.jobs import make_job, payload, run_locally
from ksketch.dashboard.figures import figures_in
from ksketch.dashboard.one_metric import figures_of_one_metric
from ksketch.dashboard.points import Point, add_up
from ksketch.dashboard.store import Part
from tests.support.dashboard import LocalApi
from tests.support.history import MINUTE, T0

METRICS = {
    # Too many values to be exact, so these toss coins as they merge.
    "kll": {"type": "quantiles", "field": "v", "method": "kll", "epsilon": 0.2},
    "paired": {"type": "quantiles", "field": "v", "method": "paired", "epsilon": 0.2, "size": 64},
    "mean": {"type": "stats", "field": "v"},
    "high": {"type": "share", "where": "v > 1"},
    "users": {"type": "distinct", "field": "user"},
    "top": {"type": "heavy_hitters", "field": "user", "top": 2},
    "slowest": {"type": "sample", "method": "largest", "by": "v"},
    "absent": {"type": "stats", "field": "nothing"},
}


def windows(**job_options):
    chance = random.Random(1)
    job = make_job({"s": {"window": "1m", "metrics": METRICS}}, input={"timestamp": "ts"}, **job_options)
    events = [
        {"ts": T0 + index * MINUTE // 500, "v": 1 + chance.gauss(0, 1e-3) ** 3, "user": chance.randrange(300)}
        for index in range(2000)
    ]
    return job.summaries["s"].metrics, run_locally(job, events)[0]


@pytest.mark.parametrize("edition", [1, 2])
def test_every_type_in_any_order_and_with_live_drafts(edition):
    metrics, records = windows(edition=edition)
    values = [payload(record) for record in reversed(records)]
    drafted = Part(count=507, whole_count=500, live=payload(records[-1] | {"final": False, "count": 507}))
    for point in (Point(values, [], 4), Point(values, [drafted], 4), Point(values[:1], [], 1)):
        for label, metric in metrics.items():
            assert figures_of_one_metric("s", label, metric, point) == figures_in(add_up({label: metric}, point))


def test_what_is_not_one_sketch_for_each_window_is_left_to_the_roll_up():
    metrics, (first, second, *_) = windows()
    entry = second["metrics"]["mean"]
    others = [
        first | {"part": 1},
        second | {"metrics": {}},
        second | {"metrics": {"mean": entry | {"sketch": None}}},
        second | {"metrics": {"mean": entry | {"type": "distinct"}}},
    ]
    for other in others:
        assert (
            figures_of_one_metric("s", "mean", metrics["mean"], Point([payload(first), payload(other)], [], 2)) is None
        )
    alone = Point([payload(first)], [Part(live=msgspec.json.encode(first))], 1)
    assert figures_of_one_metric("s", "mean", metrics["mean"], alone) is None


def test_a_metric_with_an_odd_name_still_sorts():
    label = 'a "b"'
    job = make_job({"s": {"group_by": "g", "metrics": {label: METRICS["mean"]}}})
    api = LocalApi(job, run_locally(job, [{"g": "low", "v": 1}, {"g": "top", "v": 2}])[0])
    assert [row["label"] for row in api("groups", sort=f"{label}.mean")["rows"]] == ["top", "low"]
