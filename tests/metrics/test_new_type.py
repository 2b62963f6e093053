"""A metric type that is one added file, through every reader. Also what a ksketch without that file does with it."""

import csv
import json
import re
import socket
import subprocess
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path

import msgspec
import pytest
from playwright.sync_api import expect

from harness.jobs import KSKETCH, job_text, ksketch, make_job, payload, run_locally
from harness.scenario import CHECKOUT, wait_for
from ksketch import KsketchError, SummaryRecord, combine
from ksketch.dashboard.exporter import SummaryCollector
from ksketch.dashboard.store import Store
from ksketch.dashboard.views import Views
from ksketch.subscriber.records import Heading, decoder
from ksketch.terminal.lines import summary_line
from tests.support.dashboard import plotted
from tests.support.extended import extended

TOY = (Path(__file__).parent / "toy_metric.py").read_text()
T0 = 1_700_000_040
SUBSCRIBER = """
import sys, ksketch
records = list(ksketch.subscribe(sys.argv[1], sys.argv[2], final=True, until_end=True))
print(sorted(record.metrics["up"].fraction for record in records), ksketch.combine(records).metrics["up"].fraction)
"""
COMPARABLE = """
    def comparable(self, sketch):
        from ksketch.metrics.comparable import Proportion

        return Proportion(self.report(sketch)["fraction"] or 0)
"""
EXPLAINER = """
from harness.incidents import QUARTER, START, Published, job_of
events = [
    {"ts": START + half * QUARTER + index, "endpoint": name, "v": 1 if (half, name) == (1, "b") or index < 9 else -1}
    for half in (0, 1) for name in "ab" for index in range(200)
]
found = Published(job_of({"up": {"type": "positive", "field": "v"}}), events).explain("up")
print(found.figures[0].before.value, found.headline)
"""


def python(env, *arguments):
    return subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True, timeout=100)


def check_dashboard(job_file, env, page):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}/"

    def exported():
        with suppress(OSError):
            text = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}metrics").read().decode()
            return [line for line in text.splitlines() if line.startswith("ksketch_summary_positive{")]
        return []

    server = subprocess.Popen([*KSKETCH, "ui", str(job_file), "--port", str(port)], env=env)
    try:
        wait_for(lambda: any('answer="fraction"' in line and line.endswith(" 0.75") for line in exported()))
        page.goto(url)
        card = page.locator("section").first
        expect(card).to_contain_text(re.compile(r"up fraction.*positive.*fraction0\.5"), timeout=60_000)
        assert plotted(card.locator("ks-chart")) == {"up fraction": [0.25, 0.75, None]}
    finally:
        server.terminate()
        server.wait(30)


def test_a_type_in_one_file_runs_rolls_up_shows_and_is_audited(scenario, tmp_path, page):
    env, job_file = extended(tmp_path, {"metrics/positive.py": TOY}), tmp_path / "toy.yaml"
    scenario.define(
        {"s": {"window": "1m", "metrics": {"up": {"type": "stats", "field": "v"}}}}, input={"timestamp": "ts"}
    )
    job_file.write_text(scenario.job_file.read_text().replace("type: stats", "type: positive"))
    scenario.create_topic(1)
    scenario.produce({"ts": T0 + 15 * index, "v": v} for index, v in enumerate([5, 0, -1, -2, 1, 2, 3, -4]))
    scenario.produce([{"ts": T0 + 150}] * 200)  # Enough to move the watermark past both windows.

    def output(command, *flags):
        done = ksketch(command, job_file, *flags, env=env)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    output("run", "--until-end")
    assert json.loads(output("query", "s", "--format", "json"))["metrics"]["up"]["fraction"] == 0.5
    assert next(csv.DictReader(output("query", "s", "--format", "csv").splitlines()))["up.fraction"] == "0.5"
    subscribed = python(env, "-c", SUBSCRIBER, scenario.job.bootstrap, scenario.job.summary_topic)
    assert subscribed.stdout == "[0.25, 0.75] 0.5\n", subscribed.stderr
    watched = output("watch", "--until-end", "--sort", "up.fraction")
    assert "up.fraction=0.25" in watched and "up.fraction=0.75" in watched
    check_dashboard(job_file, env, page)

    assert "up fraction" in output("audit")
    without_the_file = ksketch("audit", scenario.job_file)
    assert without_the_file.returncode and "type 'positive', which this version" in without_the_file.stderr
    victim = next(m for m in scenario.read(scenario.job.summary_topic) if b'"fraction":0.25' in m.value())
    wrong = victim.value().replace(b'"fraction":0.25', b'"fraction":0.26')
    scenario.producer.produce(victim.topic(), wrong, victim.key(), victim.partition())
    scenario.producer.flush(30)
    failed = ksketch("audit", job_file, env=env)
    assert failed.returncode == 1
    assert [line.split()[-4:] for line in failed.stdout.splitlines() if "WRONG" in line] == [
        ["up", "fraction", "0.26", "0.25"]
    ]


@pytest.mark.parametrize(("hook", "said"), [("", "up cannot be compared"), (COMPARABLE, "up rose in endpoint=b.")])
def test_explain_shows_a_new_type_and_tests_it_once_it_is_comparable(tmp_path, hook, said):
    env = extended(tmp_path, {"metrics/positive.py": TOY + hook})
    done = python(env, "-c", f"import sys; sys.path.append({str(CHECKOUT)!r})\n{EXPLAINER}")
    assert done.stdout.startswith(f"0.045 {said}"), done.stdout + done.stderr


def test_schemas_and_messages_follow_from_the_file(tmp_path):
    env, job_file = extended(tmp_path, {"metrics/positive.py": TOY}), tmp_path / "job.yaml"
    assert "Positive" in json.loads(python(env, "-m", "ksketch.job.schema").stdout)["$defs"]
    record_schema = json.loads(python(env, "-m", "ksketch.subscriber.records").stdout)
    assert "fraction" in record_schema["$defs"]["MetricReport"]["properties"]
    metrics = {"a": {"type": "positiv"}, "b": {"type": "positive", "feild": "v"}}
    job_file.write_text(job_text({"s": {"metrics": metrics}}))
    message = ksketch("check", job_file, "--offline", env=env).stderr
    assert "stats, sample, share, positive. Did you mean 'positive'?" in message and "Did you mean 'field'?" in message


@pytest.mark.parametrize(
    ("forgotten", "complaint"),
    [("audit", "must define audit"), ("from_entries", "must define from_entries"), ("own_fields", "would lose")],
)
def test_a_type_that_forgets_a_part_is_refused(tmp_path, forgotten, complaint):
    env = extended(tmp_path, {"metrics/positive.py": TOY.replace(forgotten, f"not_{forgotten}")})
    done = python(env, "-c", "from ksketch.metrics.positive import Positive; Positive(type='positive', field='v')")
    assert complaint in done.stderr


def test_a_type_from_a_newer_version_is_shown_plainly_and_never_rolled_up():
    job = make_job({"s": {"metrics": {name: {"type": "stats", "field": "v"} for name in ("new", "old")}}})
    (record,), _, _ = run_locally(job, [{"v": 1}, {"v": 3}])
    record["metrics"]["new"]["type"] = "newer"
    assert summary_line(record).endswith("new.count=2  old.mean=2")
    with pytest.raises(KsketchError, match=r"type 'newer'.*Upgrade"):
        combine([msgspec.json.decode(payload(record), type=SummaryRecord)])

    store = Store(job, 10**6)
    for value in (payload(record), payload(record | {"part": 1})):
        store.add(decoder(Heading)(value), value)
    samples = [sample for family in SummaryCollector(job, store, 100).collect() for sample in family.samples]
    assert [(each.labels["metric"], each.value) for each in samples if each.labels.get("stat") == "sum"] == [("old", 8)]
    with pytest.raises(KsketchError, match="published as 'newer'"):
        Views(job, store).view("s", "", None, None, None)


def test_the_guide_has_this_recipe():
    assert TOY[TOY.index("class Positive") :] in (CHECKOUT / "docs" / "contributing.md").read_text()
