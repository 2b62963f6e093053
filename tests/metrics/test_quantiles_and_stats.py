"""Percentiles and stats through both stages, roll-ups and the audit, with and without weights."""

import base64
import json
import random
import time

import datasketches as ds
import msgspec
import pytest

from harness.jobs import job_text, ksketch, make_job, run_locally
from ksketch import combine
from ksketch.errors import KsketchError
from ksketch.inspection.metric_warnings import metric_warnings
from ksketch.metrics.exact import Observation
from ksketch.metrics.report import as_entry
from ksketch.subscriber.records import SummaryRecord
from ksketch.subscriber.rollup import Rollup
from tests.support.simulation import Simulation

WEIGHABLE = [{"type": "stats"}] + [
    {"type": "quantiles", "method": method} for method in ("paired", "histogram", "ddsketch", "kll", "even_odd")
]


def name_of(metric):
    return metric.get("method", metric["type"])


def latencies(size, seed=1):
    """Upstream kept every slow request, and 30% of the others."""
    chance = random.Random(seed)
    values = [chance.lognormvariate(3, 1) for _ in range(size)]
    return [{"v": v, "w": 1 if v > 100 else 1 / 0.3, "g": index % 8} for index, v in enumerate(values)]


def job_of(metric, group_by=(), **sections):
    return make_job({"s": {"group_by": list(group_by), "metrics": {"m": {"field": "v", **metric}}}}, **sections)


def typed(summaries):
    return [msgspec.json.decode(json.dumps(summary), type=SummaryRecord) for summary in summaries]


def published(job, events):
    """Over several commits of two partitions, with the merge stage restarted after each."""
    run = Simulation(job)
    for index in range(5):
        run.feed(events[index::5], index % 2)
        run.step()
        run.restart_merge()
    return typed(run.summaries)


def failures(job, report, events, **tampered):
    metric = job.summaries["s"].metrics["m"]
    exact = metric.new_exact()
    for event in events:
        exact.add(Observation(event["v"], event["w"] if metric.weight else 1, event, (0, 0, 0), False))
    findings = list(metric.audit(as_entry(report) | tampered, exact))
    assert findings
    return {finding.what for finding in findings if not finding.holds}


@pytest.mark.parametrize("method", ["paired", "histogram"])
def test_the_tail_is_tight(method):
    events = latencies(20_000)
    (record,) = published(job_of({"type": "quantiles", "method": method, "quantiles": [0.999]}), events)
    report, truth = record.metrics["m"], sorted(event["v"] for event in events)[19_979]
    answer = report.quantiles["p99_9"]
    assert answer.lower <= truth <= answer.upper <= 1.02 * answer.lower and 0 < report.relative_error < 0.02
    assert (report.confidence, report.rank_error is None) == ((0.99, False) if method == "paired" else (1, True))


@pytest.mark.parametrize(
    ("edition", "options", "expected"),
    [(1, {}, "KLL"), (2, {}, "Paired"), (2, {"method": "kll"}, "KLL"), (1, {"method": "paired"}, "Paired")],
)
def test_the_edition_picks_the_method_and_the_rank_options_mean_the_same(edition, options, expected):
    job = job_of({"type": "quantiles", "epsilon": 0.002, "delta": 1e-6, **options}, edition=edition)
    sketch = job.summaries["s"].metrics["m"].new_sketch()
    assert (type(sketch).__name__, sketch.epsilon, sketch.delta) == (expected, 0.002, 1e-6)


def test_size_narrows_the_bounds():
    events = latencies(10_000)
    coarse, fine = (
        published(job_of({"type": "quantiles", "method": "paired", "size": size}), events)[0].metrics["m"]
        for size in (256, 4096)
    )
    assert 0 < 8 * fine.relative_error < coarse.relative_error


@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("metric", WEIGHABLE, ids=name_of)
def test_groups_and_their_roll_up_pass_the_audit(metric, weight):
    # The workers' coins are not seeded, so the chance of a miss is made negligible.
    sure = {"delta": 1e-9} if name_of(metric) in ("paired", "kll", "even_odd") else {}
    job, events = job_of(metric | sure | {"weight": weight}, ["g"]), latencies(12_000)
    records = published(job, events)
    for record in records:
        assert not failures(job, record.metrics["m"], events[record.group["g"] :: 8])
    total = combine(records).metrics["m"]
    assert not failures(job, total, events)
    assert total.count == 12_000
    assert total.total_weight == (weight and pytest.approx(sum(event["w"] for event in events)))


@pytest.mark.parametrize("metric", WEIGHABLE, ids=name_of)
def test_the_audit_notices_weights_that_were_ignored(metric):
    events = [event | {"w": 50 if event["v"] < 10 else 1} for event in latencies(3000)]
    (record,) = published(job_of(metric), events)
    expected = {"sum", "mean", "stddev"} if metric["type"] == "stats" else {"p50", "p90"}
    assert failures(job_of(metric | {"weight": "w"}), record.metrics["m"], events) >= {"total_weight", *expected}


def test_a_weighted_job_on_kafka_is_queried_and_audited(scenario):
    metrics = {name_of(metric): {"field": "v", "weight": "w", **metric} for metric in WEIGHABLE}
    metrics["paired"] = {"type": "quantiles", "field": "v", "weight": "w", "quantiles": [0.5, 0.999], "delta": 1e-9}
    metrics["kll"]["delta"] = metrics["even_odd"]["delta"] = 1e-9
    scenario.define({"s": {"window": "1m", "metrics": metrics}}, input={"timestamp": "ts"}, edition=2)
    scenario.create_topic(2)
    events, start = latencies(9000), int(time.time()) // 60 * 60 - 600
    scenario.produce(event | {"ts": start + index // 50} for index, event in enumerate(events))
    scenario.produce([{"ts": start + 400}] * 400)  # Enough to move the watermark past the three windows.
    scenario.run_to_end()
    found = json.loads(ksketch("query", scenario.job_file, "s", "--format", "json").stdout)["metrics"]
    total_weight = sum(event["w"] for event in events)
    assert [found[name]["total_weight"] for name in metrics] == pytest.approx([total_weight] * len(metrics))
    assert 0 < found["paired"]["relative_error"] < 0.02
    audited = ksketch("audit", scenario.job_file, "--all")
    assert audited.returncode == 0, audited.stdout + audited.stderr
    assert all(f"{name} total_weight" in audited.stdout for name in metrics)


def test_the_audit_checks_the_stated_relative_error():
    job, events = job_of({"type": "quantiles", "method": "histogram"}), latencies(5000)
    (record,) = published(job, events)
    assert failures(job, record.metrics["m"], events, relative_error=1e-9) == {"p50", "p90", "p99"}


@pytest.mark.parametrize("metric", WEIGHABLE, ids=name_of)
def test_weights_that_are_missing_unusable_or_zero(metric):
    usable = [{"v": 5, "w": 3}, {"v": 7, "w": "1.5"}, {"v": 1000, "w": 0}, {"v": 6, "w": 1e-300}]
    missing = [{"v": 1}, {"w": 1}]
    invalid = [{"v": 1, "w": -1}, {"v": 1, "w": "x"}, {"v": 1, "w": 1e101}, {"v": "x", "w": 2}, {"v": "x", "w": 0}]
    (summary,), _, _ = run_locally(job_of(metric | {"weight": "w"}), usable + missing + invalid)
    found = summary["metrics"]["m"]
    assert [found[key] for key in ("count", "missing", "invalid", "total_weight", "max")] == [4, 2, 5, 4.5, 7]


@pytest.mark.parametrize("metric", WEIGHABLE, ids=name_of)
def test_a_group_with_no_weight_at_all_has_no_answer(metric):
    job, events = job_of(metric | {"weight": "w"}), [{"v": 5, "w": 0}]
    (record,) = published(job, events)
    report, definition = record.metrics["m"], job.summaries["s"].metrics["m"]
    assert (report.count, report.total_weight, report.max) == (1, 0, None) and not failures(job, report, events)
    (card,) = definition.cards(as_entry(report), report.sketch())
    assert {figure.value for figure in card.figures} == {None}


@pytest.mark.parametrize(
    ("sketch_format", "cls"), [("datasketches", ds.kll_doubles_sketch), ("datasketches_floats", ds.kll_floats_sketch)]
)
def test_paired_exports_its_kll(sketch_format, cls):
    job = job_of({"type": "quantiles", "method": "paired"}, output={"sketch_format": sketch_format})
    (summary,), _, _ = run_locally(job, [{"v": value} for value in range(5000)])
    theirs = cls.deserialize(base64.b64decode(summary["metrics"]["m"]["sketch"]))
    assert (theirs.n, theirs.get_quantile(0.5)) == (5000, pytest.approx(2500, abs=150))


@pytest.mark.parametrize("method", ["kll", "paired"])
def test_a_roll_up_of_images_states_the_confidence_that_its_bounds_have(method):
    job = job_of(
        {"type": "quantiles", "method": method, "delta": 1e-9}, ["g"], output={"sketch_format": "datasketches"}
    )
    records = published(job, latencies(20_000))
    assert records[0].metrics["m"].confidence == 1 - 1e-9
    as_query_does = Rollup(job.summaries["s"].metrics, {})
    for record in records:
        as_query_does.add(record)
    for total in (as_query_does.record()["metrics"]["m"], as_entry(combine(records).metrics["m"])):
        assert (total["count"], total["confidence"], total.get("relative_error")) == (20_000, 0.99, None)
    assert len({msgspec.json.encode(combine(records)) for _ in range(20)}) == 1


def test_a_weighted_metric_is_never_exported_so_that_all_its_windows_roll_up():
    job = job_of(
        {"type": "quantiles", "method": "paired", "weight": "w"}, ["g"], output={"sketch_format": "datasketches"}
    )
    records = published(job, [{"v": 1, "w": 1, "g": 1}, {"v": 2, "w": 9, "g": 2}])
    assert combine(records).metrics["m"].quantiles["p50"].value == 2


@pytest.mark.parametrize(
    ("options", "sketch_format", "expected"),
    [
        ({"quantiles": [0.5, 0.999]}, "streamsketch", ["method kll", "at p99.9.", "`method: paired`"]),
        ({"method": "even_odd", "quantiles": [0.001, 0.9999]}, "streamsketch", ["at p0.1, p99.99."]),
        ({"epsilon": 0.05}, "streamsketch", ["at p99.", "rank error of 0.05"]),
        ({"method": "sample", "epsilon": 0.1}, "streamsketch", ["at p99.", "rank error of 0.02"]),
        ({"method": "frugal"}, "streamsketch", ["at p99.", "43% low"]),
        ({"quantiles": [0.999]}, "datasketches", ["`method: histogram`"]),
        ({"method": "paired", "quantiles": [0.999]}, "datasketches", ["only the KLL", "`method: histogram`"]),
        ({"quantiles": [0, 0.01, 0.99, 1]}, "streamsketch", None),
        ({"quantiles": [0.999], "epsilon": 0.0001}, "streamsketch", None),
        ({"method": "frugal", "quantiles": [0.5]}, "streamsketch", None),
        ({"method": "paired", "quantiles": [0.9999]}, "streamsketch", None),
        ({"method": "histogram", "quantiles": [0.9999]}, "datasketches", None),
        ({"method": "ddsketch", "quantiles": [0.9999]}, "streamsketch", None),
    ],
)
def test_a_quantile_too_far_in_the_tail_draws_a_warning(options, sketch_format, expected):
    warnings = list(metric_warnings(job_of({"type": "quantiles", **options}, output={"sketch_format": sketch_format})))
    assert len(warnings) == (1 if expected else 0)
    assert all(words in warnings[0] for words in expected or [])


def test_check_and_run_show_the_warning(tmp_path):
    job_file = tmp_path / "job.yaml"
    job_file.write_text(job_text({"s": {"metrics": {"m": {"type": "quantiles", "field": "v", "quantiles": [0.999]}}}}))
    checked, ran = ksketch("check", job_file, "--offline"), ksketch("run", job_file, "--file", "-", input='{"v": 1}\n')
    assert (checked.returncode, ran.returncode) == (0, 0)
    for output in (checked.stdout, ran.stderr):
        assert output.count("line 5: m: method kll cannot follow the tail at p99.9") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sample", "weight": "w"}, "'weight' needs method paired"),
        ({"method": "frugal", "weight": "w"}, "'weight' needs method paired"),
        ({"method": "kll", "size": 100}, "'size' needs method paired, histogram or ddsketch"),
        ({"method": "paired", "size": 0}, "size must be from 64"),
        ({"method": "histogram", "epsilon": 0.1}, "'size' narrows them"),
    ],
)
def test_an_option_that_does_not_fit_the_method_is_a_mistake(options, message):
    with pytest.raises(KsketchError, match=message):
        job_of({"type": "quantiles", **options})
