"""`alerts` and `receivers` in the job file, and what a condition means."""

import itertools
import random
import subprocess
import sys

import pytest

from harness.jobs import job_text, make_job
from harness.scenario import CHECKOUT
from ksketch import KsketchError
from ksketch.alerts.checking import alert_warnings, require_receivers
from ksketch.job import parse_job
from ksketch.job.alert_condition import holds
from ksketch.job.alerts import metrics_by_figure
from tests.support.commands import invoke
from tests.support.extended import extended

METRICS = {
    "latency": {"type": "quantiles", "field": "ms", "quantiles": [0.5, 0.99]},
    "rough": {"type": "quantiles", "field": "ms", "method": "frugal", "quantiles": [0.5]},
    "users": {"type": "distinct", "field": "user"},
    "top": {"type": "heavy_hitters", "field": "ip"},
    "size": {"type": "stats", "field": "bytes"},
    "errors": {"type": "share", "where": "status >= 500"},
    "slowest": {"type": "sample", "method": "largest", "by": "ms"},
}
SUMMARIES = {"api": {"group_by": ["endpoint", "zone"], "window": "1m", "metrics": METRICS}}
HEAD = job_text(SUMMARIES)
FIRST_LINE = HEAD.count("\n") + 1


def mistake(text, environment=None):
    with pytest.raises(KsketchError) as raised:
        parse_job(HEAD + text, environment=environment or {})
    return str(raised.value)


def test_every_type_names_its_figures():
    assert " ".join(metrics_by_figure(make_job(SUMMARIES).summaries["api"])) == (
        "count latency.p50 latency.p99 rough.p50 users top.count size.sum size.mean size.stddev size.min size.max "
        "errors.share errors.matched slowest.largest"
    )


def test_a_type_in_one_added_file_can_be_alerted_on(tmp_path):
    toy = (CHECKOUT / "tests" / "metrics" / "toy_metric.py").read_text()
    script = """if True:
        from harness.jobs import make_job, payload, run_locally
        from ksketch.alerts.readings import Part, Reader
        from ksketch.subscriber.records import SummaryRecord, decoder

        summary = {"group_by": ["g"], "metrics": {"up": {"type": "positive", "field": "v"}}}
        job = make_job({"s": summary}, alerts={"a": {"when": "up.fraction > 0.5", "by": []}})
        records = run_locally(job, [{"g": v, "v": v} for v in (-1, 1, 2, 3)])[0]
        parts = [Part(*[decoder(SummaryRecord)(payload(record))] * 2) for record in records]
        (reading,) = Reader(job.alerts["a"], job.summaries["s"]).read(parts, False).values()
        print(reading.verdict.name, reading.figures["up.fraction"].value)
    """
    env = extended(tmp_path, {"metrics/positive.py": toy})
    done = subprocess.run([sys.executable, "-c", script], env=env, cwd=CHECKOUT, capture_output=True, text=True)
    assert done.stdout == "PROVED 0.75\n", done.stderr


def test_a_misspelt_figure_gets_a_caret_and_a_near_match():
    first, excerpt, caret = mistake("alerts:\n  a:\n    when: count > 5 and latncy.p99 > 500\n").split("\n")
    assert first.startswith(f"job, line {FIRST_LINE + 2}, column 25: alerts.a.when:")
    assert "Did you mean 'latency.p99'?" in first and excerpt[caret.index("^") :].startswith("latncy")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("summary: apy", "alerts.a.summary: the job has no summary 'apy'. Did you mean 'api'?"),
        ("by: [zone, endpont]", "alerts.a.by.1: the summary is not grouped by 'endpont'. Did you mean 'endpoint'?"),
        ("by: endpont", "Did you mean 'endpoint'?"),
        ("groups: zon=eu", "Did you mean 'zone'?"),
        ("groups: [zone]", "FIELD=VALUE"),
        ("notify: oncal", "the job has no receiver 'oncal'. Did you mean 'oncall'?"),
        ("window: 3", "Did you mean 'windows'?"),
        ("windows: 0", "greater than or equal to 1"),
        ("on: bounds", "Did you mean 'bound'?"),
        ("labels: {a-b: x}", "is no label name"),
        ("labels: {alertname: x}", "has a meaning already"),
        ("drafts: true", "every window would fire as it opens"),
    ],
)
def test_a_mistake_is_shown_at_its_line(line, complaint):
    receivers = "receivers: {oncall: {type: webhook, url: 'http://127.0.0.1/'}}\n"
    message = mistake(f"alerts:\n  a:\n    when: count < 5\n    {line}\n{receivers}")
    assert message.startswith(f"job, line {FIRST_LINE + 3}: ") and complaint in message


@pytest.mark.parametrize(
    ("alert", "complaint"),
    [
        ("{}", "give either 'when'"),
        ("{when: count > 1, silence: 5m}", "give either 'when'"),
        ("{silence: 5m, summary: api}", "when: count == 0"),
        ("{when: latency.p99}", "compare figures with numbers"),
        ("{when: 1 > 0}", "has no figure"),
        ("{when: lower(users) > 1}", "compare figures with numbers"),
        ("{when: users > 'many'}", "compare figures with numbers"),
        ("{when: latency.p99 > 500ms}", "alerts.a.when"),
        ("{when: latency.p95 > 1}", "It has count, latency.p50, latency.p99"),
        ("{when: rough.p50 > 1}", "on: estimate"),
    ],
)
def test_what_cannot_be_judged_is_refused(alert, complaint):
    assert complaint in mistake(f"alerts:\n  a: {alert}\n")


def test_an_alert_must_fit_the_summaries_and_the_output():
    alert = {"a": {"when": "users > 1", "by": []}}
    with pytest.raises(KsketchError, match="say which 'summary'"):
        make_job(SUMMARIES | {"other": {}}, alerts=alert)
    with pytest.raises(KsketchError, match="needs their sketches"):
        make_job(SUMMARIES, alerts=alert, output={"sketches": "never"})
    with pytest.raises(KsketchError, match="no windows to count"):
        make_job({"ever": {}}, alerts={"a": {"when": "count > 1", "windows": 2}})
    with pytest.raises(KsketchError, match="need the topic 'test-alerts'"):
        make_job(SUMMARIES, alerts=alert, input={"topics": ["test-alerts"]})
    assert "empty: true" in "".join(alert_warnings(make_job(SUMMARIES, alerts={"a": {"when": "count == 0"}})))


def test_workers_need_no_secret_and_store_no_alert():
    text = "alerts: {a: {when: users > 1}}\nreceivers:\n  r:\n    type: slack\n    url: ${HOOK}\n"
    job, plain = parse_job(HEAD + text, environment={}), parse_job(HEAD)
    assert job.summaries["api"].definition() == plain.summaries["api"].definition()
    assert job.own_topics == plain.own_topics
    with pytest.raises(KsketchError, match=f"line {FIRST_LINE + 4}: the variable HOOK is not set"):
        require_receivers(job)
    with pytest.raises(KsketchError, match="the url of r is empty"):
        require_receivers(parse_job(HEAD + text, environment={"HOOK": ""}))


def test_a_pattern_passes_over_the_alerts_topics_only_in_a_job_that_has_alerts():
    reading = {"input": {"topics": ["^test-.*"]}}
    assert make_job(SUMMARIES, **reading).reads("test-alerts")
    assert not make_job(SUMMARIES, **reading, alerts={"a": {"silence": "5m"}}).reads("test-alerts")


def test_secrets_stay_out_of_messages_and_reprs():
    text = "receivers:\n  r: {type: webhook, url: '${URL}', headers: {X-Key: ${KEY}}}\n"
    job = parse_job(HEAD + text, environment={"URL": "http://127.0.0.1/hush", "KEY": "0123hush"})
    assert "hush" not in repr(job) + job.model_dump_json()
    for url, key in [
        ("file:///hush", "k"),
        ("http://[hush", "k"),
        ("http://h:hush/", "k"),
        ("http://h/", "hush\nX: y"),
    ]:
        message = mistake(text, {"URL": url, "KEY": key})
        assert "receivers.r" in message and "hush" not in message


def test_an_upgrade_of_a_one_line_file_shows_no_secret(tmp_path):
    receivers = "receivers: {r: {type: webhook, url: 'http://127.0.0.1/hush', headers: {X-Key: hush2}}}"
    (tmp_path / "job.yaml").write_text(f"{{name: j, input: {{topics: t}}, summaries: {{s: {{}}}}, {receivers}}}\n")
    shown = invoke("upgrade", tmp_path / "job.yaml", "--dry-run").stdout
    assert "X-Key: ***" in shown and "hush" not in shown


@pytest.mark.parametrize(
    "when",
    ["a > 2", "a <= b", "a / b > 1", "a * b < 2 or not a - b >= 1", "1 < a + b <= 4", "a != 2 and -b < 0", "a == b"],
)
def test_what_bounds_prove_holds_for_every_value_within_them(when):
    rng, seen = random.Random(1), set()
    for _ in range(200):
        bounds = {name: tuple(sorted(rng.choices(range(-2, 5), k=2))) for name in "ab"}
        seen.add(truth := holds(when, bounds))
        for a, b in itertools.product(*(range(low, high + 1) for low, high in bounds.values())):
            if b:
                exact = eval(when, {"a": a, "b": b})
                assert truth in (None, exact) and holds(when, {"a": (a, a), "b": (b, b)}) == exact
    assert seen >= {False, None}
    assert holds(when, {}) is None
