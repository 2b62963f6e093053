"""Edits to a wiki, real or generated, a job over them, and a check of its summaries against exact answers."""

import bisect
import gzip
import json
import math
import random
import statistics
from collections import Counter, defaultdict

import pytest

METRICS = {
    "delta": {"type": "quantiles", "field": "delta", "quantiles": [0.1, 0.5, 0.9, 0.99]},
    "users": {"type": "distinct", "field": "user"},
    "top": {"type": "heavy_hitters", "field": "user", "top": 10},
    "added": {"type": "stats", "field": "added"},
    "countries": {"type": "distinct", "field": "countryIsoCode"},
    "examples": {"type": "sample", "size": 5},
}
SUMMARIES = {"hourly": {"group_by": ["channel"], "window": "1h", "metrics": METRICS}, "overall": {"metrics": METRICS}}
# Long enough that no partition is taken for idle, so every window is one part.
INPUT = {"timestamp": "time", "idle": "1h"}


def load_edits(shared_data):
    with gzip.open(shared_data / "wikipedia-edits.jsonl.gz") as lines:
        return [json.loads(line) for line in lines]


def generate_edits(count=15_000):
    """Like the real day: a few busy users and channels, many rare ones, and sizes with ties and long tails."""
    chance, edits = random.Random(1), []
    for number in range(count):
        second = number * 86_400 // count
        delta = round(chance.lognormvariate(3, 2)) * chance.choice([1, 1, 1, -1])
        user = int(chance.paretovariate(0.7)) if chance.random() < 0.4 else chance.randrange(8000)
        edits.append(
            {
                "time": f"2015-09-12T{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}.000Z",
                "channel": chance.choices(["#en.wikipedia", "#vi.wikipedia", f"#{number % 7}.wikipedia"], [6, 3, 1])[0],
                "countryIsoCode": f"C{chance.randrange(90)}" if chance.random() < 0.1 else None,
                "user": f"editor-{user}",
                "delta": delta,
                "added": max(delta, 0),
            }
        )
    return edits


def write_edits(edits, folder):
    path = folder / "edits.jsonl.gz"
    path.write_bytes(gzip.compress("".join(json.dumps(edit) + "\n" for edit in edits).encode(), 1))
    return path


def check_against_exact(summaries, placed):
    """`placed` has each edit by its partition and offset."""
    from scipy.stats import binom  # Slow to import, and every test run imports this file.

    expected = defaultdict(list)
    for edit in placed.values():
        expected["hourly", edit["time"][:13] + ":00:00Z", edit["channel"]].append(edit)
        expected["overall", None, None].append(edit)
    found = {(s["summary"], s["window"] and s["window"]["start"], s["group"].get("channel")): s for s in summaries}
    assert len(found) == len(summaries)
    assert {key: summary["count"] for key, summary in found.items()} == {key: len(e) for key, e in expected.items()}

    # Only bounds of sketches that estimate can fail, so only they count as trials.
    outcomes = []
    for key, edits in expected.items():
        metrics = found[key]["metrics"]
        for metric in metrics.values():
            assert metric["count"] + metric["missing"] + metric["invalid"] == len(edits)
        outcomes += _quantile_outcomes(metrics["delta"], sorted(edit["delta"] for edit in edits))
        for name, field in (("users", "user"), ("countries", "countryIsoCode")):
            outcomes += _distinct_outcomes(metrics[name], [e[field] for e in edits if e[field] is not None])
        _check_heavy_hitters(metrics["top"], Counter(edit["user"] for edit in edits))
        _check_stats(metrics["added"], [edit["added"] for edit in edits])
        items = metrics["examples"]["items"]
        assert len({(item["partition"], item["offset"]) for item in items}) == len(items) == min(5, len(edits))
        for item in items:
            assert item["value"] == placed[item["partition"], item["offset"]]
            assert item["value"] in edits
    assert outcomes
    assert outcomes.count(False) <= binom.ppf(1 - 1e-6, len(outcomes), 0.01)


def _quantile_outcomes(metric, values):
    assert (metric["count"], metric["min"], metric["max"]) == (len(values), values[0], values[-1])
    assert metric["confidence"] == 0.99 and metric["rank_error"] <= 0.01
    for label, answer in metric["quantiles"].items():
        percent, size = int(label[1:]), len(values)
        exact = values[-(-percent * size // 100) - 1]
        if metric["rank_error"] == 0:
            assert answer == {"value": exact, "lower": exact, "upper": exact}
            continue
        below, through = (find(values, answer["value"]) / size for find in (bisect.bisect_left, bisect.bisect_right))
        near = below - metric["rank_error"] <= percent / 100 <= through + metric["rank_error"]
        yield near and answer["lower"] <= exact <= answer["upper"]


def _distinct_outcomes(metric, values):
    assert metric["count"] == len(values)
    exact = len(set(values))
    if not values:
        assert metric["estimate"] is None
    elif exact < 50:
        assert metric["lower"] <= metric["estimate"] == exact <= metric["upper"]
    else:
        assert metric["upper"] - metric["lower"] <= 0.08 * exact + 2
        yield metric["lower"] <= exact <= metric["upper"]


def _check_heavy_hitters(metric, counts):
    items = metric["items"]
    assert metric["max_error"] <= 0.005 * counts.total()
    for item in items:
        assert item["lower"] <= counts[item["item"]] <= item["upper"] <= item["lower"] + metric["max_error"]
    most_unlisted = items[-1]["upper"] if len(items) == 10 else metric["max_error"]
    assert {user for user, count in counts.items() if count > most_unlisted} <= {item["item"] for item in items}


def _check_stats(metric, values):
    assert (metric["sum"], metric["min"], metric["max"]) == (sum(values), min(values), max(values))
    assert math.isclose(metric["mean"], statistics.fmean(values))
    assert metric["stddev"] == (pytest.approx(statistics.stdev(values)) if len(values) > 1 else None)
