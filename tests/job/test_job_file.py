"""Reading job files, and what is said about mistakes."""

import json
from datetime import datetime
from pathlib import Path

import jsonschema
import pytest
import yaml

from ksketch.core.values import epoch_milliseconds, iso_time
from ksketch.errors import KsketchError
from ksketch.job import load_job, parse_job
from ksketch.job.schema import job_schema
from ksketch.job.window import Window

JOB = """\
name: web
kafka:
  bootstrap.servers: ${BROKER:-localhost:9092}
  sasl.password: hunter2
input:
  topics: [requests]
  timestamp: ts
summaries:
  by_endpoint:
    group_by: [endpoint]
    window: 1m
    metrics:
      latency: {type: quantiles, field: latency_ms, quantiles: [0.5, 0.999]}
"""


def test_defaults():
    job = parse_job(JOB, environment={})
    summary = job.summaries["by_endpoint"]
    assert (job.bootstrap, job.summary_topic, job.output.every) == ("localhost:9092", "web-summaries", 2000)
    assert (summary.window.size, summary.grace, summary.metrics["latency"].labels) == (60_000, 10_000, ["p50", "p99_9"])
    assert "hunter2" not in repr(job)


def test_variables_expand_anywhere_and_cannot_change_the_structure():
    text = JOB.replace("hunter2", "${SECRET} # ${UNSET}").replace("[requests]", "[${TOPIC}, b]")
    job = parse_job(text + "limits: {depth: ${DEPTH:-7}}", environment={"SECRET": "a: [#'\n", "TOPIC": "a"})
    assert (job.kafka["sasl.password"], job.input.topics, job.limits.depth) == ("a: [#'\n", ("a", "b"), 7)


def test_names_and_settings_stay_text():
    job = parse_job(JOB.replace("[endpoint]", "[on, no, null, 1.10, true]").replace("hunter2", "1e3"))
    assert job.summaries["by_endpoint"].group_by == ("on", "no", "null", "1.10", "true")
    assert job.kafka["sasl.password"] == "1e3"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "job.yaml").write_bytes(JOB.replace("[endpoint]", "[größe]").replace("\n", "\r\n").encode(encoding))
    assert load_job(tmp_path / "job.yaml").summaries["by_endpoint"].group_by == ("größe",)


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("group_by", "groupby", 10, "summaries.by_endpoint.groupby: unknown key. Did you mean 'group_by'?"),
        ("summaries", "sumaries", 8, "Did you mean 'summaries'?"),
        ("field:", "feild:", 13, "Did you mean 'field'?"),
        ("type: quantiles", "type: quantile", 13, "Did you mean 'quantiles'?"),
        ("type: quantiles, ", "", 13, "needs a 'type'"),
        ("field: latency_ms, ", "", 13, "latency.field: this is required"),
        ("0.999", "99", 13, "write 0.99 for p99"),
        ("1m", "60", 11, "a number and a unit"),
        ("1m", "1M", 11, "a number and a unit"),
        ("1m", "0s", 11, "at least 1ms"),
        ("1m", "{size: 1m, evry: 5s}", 11, "Did you mean 'every'?"),
        ("1m", "{size: 1d, zone: Europe/Pariss}", 11, "Did you mean 'Europe/Paris'?"),
        ("1m", "1m\n    window: 2m", 12, "already set on line 11"),
        ("1m", "1m\n    where: {field: a, gtee: 1}", 12, "Did you mean 'gte'?"),
        ("1m", "1m\n    where: {field: a}", 12, "a field with a test"),
        ("[endpoint]", "[$.endpoint]", 10, "Write a field as user.id"),
        ("[requests]", "[web-state]", 1, "would read 'web-state'"),
        ("[requests]", "[two words]", 6, "letters, digits"),
        ("[requests]", "[]", 6, "empty"),
        ("[requests]", "[requests", 7, "Close the bracket opened on line 6"),
        ("  timestamp", "\ttimestamp", 7, "spaces, not tabs"),
        ("timestamp: ts", "timestamp: @timestamp", 7, "quote text"),
        ("hunter2", "hunter2: x", 4, "not valid YAML"),
        ("hunter2", "*hunter2", 4, "not valid YAML"),
        ("hunter2", "${NO_SUCH}", 4, "NO_SUCH is not set"),
        ("sasl.password", "group.id", 2, "remove 'group.id'"),
    ],
)
def test_a_mistake_is_reported_once_with_its_line_and_a_way_out(old, new, line, message):
    with pytest.raises(KsketchError) as raised:
        parse_job(JOB.replace(old, new), "job.yaml", {})
    text = str(raised.value)
    assert text.startswith(f"job.yaml, line {line}: ") and message in text
    assert "\n" not in text and "hunter2" not in text


@pytest.mark.parametrize("data", [b"", b"- a", b"name: caf\xe9", b"a: &a [*a]", b"\x01\x02\x03", b"[" * 5000])
def test_a_file_that_is_no_job(tmp_path, data):
    (tmp_path / "job.yaml").write_bytes(data)
    with pytest.raises(KsketchError, match="line 1"):
        load_job(tmp_path / "job.yaml")


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[2] / "config").glob("*.yaml")), ids=lambda p: p.name)
def test_the_example_jobs_are_valid(path):
    assert load_job(path).summaries


@pytest.mark.parametrize(
    ("zone", "moment", "start", "end"),
    [
        ("Europe/Paris", "2026-03-29T12:00:00Z", "2026-03-28T23:00:00Z", "2026-03-29T22:00:00Z"),
        ("Europe/Paris", "2026-10-25T22:59:59Z", "2026-10-24T22:00:00Z", "2026-10-25T23:00:00Z"),
        ("Asia/Kolkata", "2026-01-01T18:30:00Z", "2026-01-01T18:30:00Z", "2026-01-02T18:30:00Z"),
        # This day had no midnight, and that one had its last hour twice.
        ("America/Sao_Paulo", "2018-11-04T03:00:00Z", "2018-11-04T03:00:00Z", "2018-11-05T02:00:00Z"),
        ("America/Sao_Paulo", "2018-02-18T02:30:00Z", "2018-02-17T02:00:00Z", "2018-02-18T03:00:00Z"),
    ],
)
def test_days_in_a_time_zone(zone, moment, start, end):
    window = Window(size="1d", zone=zone)
    pane = window.pane(epoch_milliseconds(datetime.fromisoformat(moment)))
    assert window.covering(pane[0]) == [pane]
    assert tuple(map(iso_time, pane)) == (start, end)


def test_the_published_json_schema_is_current_and_accepts_the_examples():
    """To renew it: python -m ksketch.job.schema > config/job.schema.json"""
    config = Path(__file__).parents[2] / "config"
    schema = json.loads((config / "job.schema.json").read_text())
    assert schema == job_schema()
    for path in config.glob("*.yaml"):
        jsonschema.validate(yaml.safe_load(path.read_text()), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(JOB.replace("group_by", "groupby")), schema)
