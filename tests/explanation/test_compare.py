"""What `compare` says of small, plain cases."""

import json
import random
from datetime import UTC, datetime

import pytest

from harness.incidents import QUARTER, START, Published, job_of
from ksketch import UsageError
from ksketch.explanation import as_text, ranges_to_compare
from ksketch.explanation.chance import count_rise, score_needed, share_rise
from ksketch.job.window import Window

MINUTE = 60_000
METRICS = {
    "q": {"type": "quantiles", "field": "ms"},
    "mean": {"type": "stats", "field": "ms"},
    "errors": {"type": "share", "where": "ms > 100"},
    "users": {"type": "distinct", "field": "user"},
    "top": {"type": "heavy_hitters", "field": "user"},
    "examples": {"type": "sample", "size": 3},
}
USUAL = {"a": (600, 10), "b": (400, 20), "c": (300, 40), "d": (200, 15)}


def traffic(before, during, seed=0, users=None):
    """Each side gives, by endpoint, its events and their median."""
    chance = random.Random(seed)
    return [
        {
            "ts": START + half * QUARTER + index * QUARTER // count,
            "endpoint": endpoint,
            "ms": median * chance.lognormvariate(0, 0.4),
            "user": chance.randrange((users or {}).get((half, endpoint), 50)),
            "rate": chance.choice([1, 10]),
        }
        for half, side in enumerate((before, during))
        for endpoint, (count, median) in side.items()
        for index in range(count)
    ]


def published(during, before=USUAL, metrics=METRICS, **summary):
    return Published(job_of(metrics, **{"window": "5m"} | summary), traffic(before, during))


def named(changes):
    return [(each.group.get("endpoint"), each.change) for each in changes]


@pytest.mark.parametrize("metric", ["q", "mean", "errors"])
def test_a_group_that_slowed_or_recovered_and_one_that_did_neither(metric):
    slow = USUAL | {"d": (200, 150)}
    assert named(published(slow).explain(metric).groups) == [("d", "rose")]
    assert named(published(USUAL, slow).explain(metric).groups) == [("d", "fell")]
    quiet = published(USUAL).explain(metric)
    assert (quiet.verdict, quiet.groups, quiet.mix, quiet.items) == ("nothing", [], [], [])
    assert quiet.headline == f"Nothing stands out in {metric}."


@pytest.mark.parametrize("method", ["kll", "paired", "histogram", "even_odd", "sample", "ddsketch"])
def test_every_method_with_bounds(method):
    weight = {} if method == "sample" else {"weight": "rate"}
    metrics = {"q": METRICS["q"] | {"method": method} | weight}
    assert named(published(USUAL | {"b": (400, 80)}, metrics=metrics).explain("q").groups) == [("b", "rose")]


def test_a_metric_with_no_bounds_is_shown_and_nothing_is_claimed():
    found = published(USUAL | {"b": (400, 80)}, metrics={"q": METRICS["q"] | {"method": "frugal"}}).explain("q")
    assert (found.verdict, found.groups, len(found.figures)) == ("unknown", [], 3)


def test_groups_are_ranked_by_the_time_that_they_add():
    found = published(USUAL | {"a": (600, 30), "d": (200, 195)}).explain("mean")
    assert named(found.groups) == [("d", "rose"), ("a", "rose")]
    assert [each.share_of_change for each in found.groups] == pytest.approx([0.75, 0.25], abs=0.03)
    (mean,) = found.figures
    assert sum(each.effect for each in found.groups) == pytest.approx(mean.during.value - mean.before.value, rel=0.03)


@pytest.mark.parametrize("metric", ["q", "mean"])
def test_a_change_of_mix_is_called_that(metric):
    found = published(USUAL | {"c": (3000, 40)}).explain(metric)
    assert (found.verdict, found.change, found.groups) == ("mix", "rose", [])
    assert named(found.mix) == [("c", "more_traffic")]


def test_a_drift_that_is_beyond_chance_does_not_matter_unless_asked():
    both = published({"a": (12_000, 11.5)}, {"a": (12_000, 10)}, {name: METRICS[name] for name in ("q", "mean")})
    for metric in ("q", "mean"):
        assert both.explain(metric).verdict == "nothing"
        assert named(both.explain(metric, least_change=0.05).groups) == [("a", "rose")]


def test_a_few_events_prove_nothing():
    few = published(USUAL | {"e": (3, 5000)}, USUAL | {"e": (3, 10)})
    assert [few.explain(metric).groups for metric in ("q", "mean", "errors")] == [[], [], []]


def test_groups_that_are_new_or_gone():
    changed = published({name: USUAL[name] for name in "abd"} | {"e": (200, 400)})
    found = changed.explain("q")
    assert (found.verdict, found.groups, named(found.mix)) == ("mix", [], [("e", "new"), ("c", "gone")])
    assert found.headline == "No group's own q changed, but the traffic mix did: endpoint=e is new, and raised q."
    assert {each.group["endpoint"] for each in found.records} == {"e"}
    assert named(changed.explain(None).groups) == [("c", "gone"), ("e", "new")]


def test_counts_and_distinct_counts():
    surge = published(USUAL | {"b": (1600, 20)})
    assert named(surge.explain("count").groups) == [("b", "rose")]
    assert surge.explain("users").verdict == "nothing"
    assert (surge.explain("top").metric, named(surge.explain("top").groups)) == (None, [("b", "rose")])
    crowd = Published(job_of(METRICS), traffic(USUAL, USUAL, users={(1, "c"): 10**6}))
    assert named(crowd.explain("users").groups) == [("c", "rose")]


def test_counts_allow_for_the_lengths_and_for_a_job_that_has_just_begun():
    steady = published(USUAL)
    assert steady.explain(None, before=(START + 10 * MINUTE, START + QUARTER)).verdict == "nothing"
    begun = steady.explain(None, (START - 20 * MINUTE, START + 5 * MINUTE), (START + 5 * MINUTE, START + 2 * QUARTER))
    assert begun.verdict == "nothing" and "only from 2023-11-14T22:15:00Z" in begun.notes[0]


def test_a_window_that_is_still_open_is_no_outage():
    thin = published({name: (count // 4, median) for name, (count, median) in USUAL.items()})
    assert (thin.explain(None).verdict, thin.explain(None).change) == ("widespread", "fell")
    thin.records[-1].final = False
    assert thin.explain(None).verdict == "nothing"


def test_an_empty_side():
    found = published(USUAL, {}).explain("q")
    assert (found.verdict, found.groups, len(found.records)) == ("no_baseline", [], 3)
    assert published({}).explain("q").verdict == "no_data"


def test_overflow_is_a_group_of_its_own_and_hides_no_group_s_traffic():
    turned = dict(reversed(USUAL.items()))
    assert not [each for each in published(turned, max_groups=2).explain(None).groups if not each.overflow]
    found = published(USUAL | {"d": (200, 900)}, max_groups=2).explain("q")
    assert [each.overflow for each in found.groups] == [True]
    assert found.headline == "q rose in (overflow)." and "may be one of mix" in found.notes[0]


def test_a_client_that_floods_is_named_and_those_that_it_dilutes_are_not():
    events = traffic(USUAL, USUAL) + [each | {"user": "bot"} for each in traffic({}, {"d": (2000, 15)})]
    found = Published(job_of(METRICS, window="5m"), events).explain(None)
    assert [(each.metric, each.item, each.group) for each in found.items] == [("top", "bot", {"endpoint": "d"})]


def test_the_slowest_of_an_ordinary_sample_go_by_a_derived_field():
    job = job_of({"q": {"type": "quantiles", "field": "s"}, "examples": {"type": "sample"}}, fields={"s": "ms / 1000"})
    records = Published(job, traffic(USUAL, USUAL | {"d": (200, 150)})).explain("q").records
    assert [each.by for each in records] == sorted((each.value["ms"] / 1000 for each in records), reverse=True)
    assert {each.value["endpoint"] for each in records} == {"d"} and records[-1].by > 0.2


def test_ordinary_records_do_not_pad_the_slowest_or_those_that_match():
    slowest = {"type": "sample", "method": "largest", "by": "ms", "size": 2}
    metrics = METRICS | {"examples": {"type": "sample", "size": 20}, "slowest": slowest}
    events = traffic(USUAL, USUAL)
    largest = sorted((each["ms"] for each in events if each["ts"] >= START + QUARTER), reverse=True)
    metrics["errors"] = {"type": "share", "where": f"ms > {(largest[0] + largest[1]) / 2}"}
    quiet = Published(job_of(metrics, window="5m"), events)
    assert [each.by for each in quiet.explain("q").records] == largest[:2]
    assert [each.by for each in quiet.explain("errors").records] == largest[:1]


def test_the_records_of_a_lone_group_go_by_its_name():
    assert "Records of endpoint=a, by ms" in as_text(published({"a": (50, 10)}, {"a": (50, 10)}).explain("q"))


def many_groups(count, slowed):
    before = {f"g{index}": (3, 10) for index in range(count)} | {"big": (100, 10)}
    during = {name: (size, median * slowed(name)) for name, (size, median) in before.items()}
    return published(during, before, {name: METRICS[name] for name in ("q", "top", "examples")}, window="15m")


@pytest.mark.parametrize("count", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_one_among_many_groups_and_all_of_them_at_once(count):
    assert named(many_groups(count, lambda name: 5 if name == "big" else 1).explain("q").groups) == [("big", "rose")]
    found = many_groups(count, lambda name: 1 if name == "big" else 5).explain("q")
    assert (found.verdict, found.change, found.groups) == ("widespread", "rose", [])


@pytest.mark.parametrize("size", [0.0, -5.0, 1e307, 1e-320])
def test_odd_numbers_and_text_stay_harmless(size):
    name = "\x1b[31m\n" + "x" * 200
    odd = published({name: (100, size * 4), 1: (50, size), "1": (50, 1)}, {name: (100, size), 1: (50, size)})
    for metric in ("q", "mean", "errors", "users", None):
        found = odd.explain(metric)
        assert json.loads(json.dumps(found.as_dict(), allow_nan=False))["during"]["groups"] == 3
        assert all(line.isprintable() for line in as_text(found).split("\n"))
    assert ((name, "rose" if size > 0 else "fell") in named(odd.explain("q").groups)) == (size != 0)


def test_the_same_records_give_the_same_answer():
    both = Published(job_of(METRICS, edition=1), traffic(USUAL, USUAL | {"a": (3000, 30)}))
    first = both.explain("q").as_dict()
    both.records.reverse()
    assert both.explain("q").as_dict() == first


def test_the_tests_keep_to_their_risk_where_nothing_changed():
    chance, needed = random.Random(1), score_needed(0.05, 1)
    for size, share in ((20, 0.3), (300, 0.01), (100, 0.97)):
        draws = [[sum(chance.random() < share for _ in range(size)) for _ in "ab"] for _ in range(400)]
        assert sum(share_rise(a / size, size, b / size, size, 1) >= needed for a, b in draws) <= 20
        assert sum(count_rise(a, b, 1) >= needed for a, b in draws) <= 20


def minutes(window, start, end, against=None):
    spans = ranges_to_compare(Window(**window), int(start * MINUTE), int(end * MINUTE), against and against * MINUTE)
    return [edge // MINUTE for span in spans for edge in span]


def test_a_range_is_widened_to_whole_windows():
    assert minutes({"size": "5m"}, 100, 110) == [90, 100, 100, 110]
    assert minutes({"size": "5m"}, 101, 101.5) == [95, 100, 100, 105]
    assert minutes({"size": "5m"}, 99, 106, against=61) == [30, 45, 95, 110]
    assert minutes({"size": "5m", "every": "1m"}, 100, 106.5) == [87, 97, 97, 107]
    assert minutes({"size": "5m", "every": "2m"}, 100, 105) == [94, 99, 100, 105]
    first, last = (int(datetime(2024, month, 1, tzinfo=UTC).timestamp() / 60) for month in (1, 5))
    before = int(datetime(2023, 9, 1, tzinfo=UTC).timestamp() / 60)
    assert minutes({"size": "1mo"}, first + 9, last - 9) == [before, first, first, last]


@pytest.mark.parametrize(
    ("mistake", "fix"),
    [
        (lambda: ranges_to_compare(None, 0, 1), "has a window"),
        (lambda: minutes({"size": "5m"}, 10, 10), "Swap"),
        (lambda: minutes({"size": "5m"}, 10, 30, against=5), "at least 20m"),
        (lambda: minutes({"size": "5m", "every": "2m"}, 100, 120), "within one window"),
        (lambda: published({}, {}).explain("men"), "Did you mean 'mean'"),
        (lambda: published({}, {}).explain("q", least_change=-1), "0.1 for 10%"),
    ],
)
def test_mistakes_name_the_fix(mistake, fix):
    with pytest.raises(UsageError, match=fix):
        mistake()
