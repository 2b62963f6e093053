"""`init`, and then `run` with no editing."""

import json

import msgpack
import pytest

from harness.jobs import job_text, ksketch
from ksketch.job import load_job
from tests.support.payloads import write_payloads
from tests.support.wikipedia import generate_edits, write_edits

# By file: the records, one of the groups, the first window, and some metrics' maxima.
GENERATED = {
    "cloudevent.json": (1, {"type": "order.placed"}, "2026-01-05T12:00:00Z", {}),
    "connect.jsonl": (1, {"host": "north"}, None, {"load": 0.75}),
    "debezium-create.jsonl": (1, {"__source.table": "orders"}, "2026-01-05T12:00:00Z", {"price": 9.5}),
    "debezium-delete.jsonl": (1, {"__source.table": "orders"}, "2026-01-05T12:00:00Z", {"price": 9.5}),
    "dotted-keys.jsonl": (3, {"service.name": "shop"}, "2026-01-05T12:00:00Z", {}),
    "trains.avro": (200, {"line": "A"}, "2026-01-05T12:00:00Z", {"delay": 199}),
}
PUBLIC = {
    "payloads/cloudevent.json": (1, {"type": "mock.test"}, "2018-04-26T14:48:00Z", {}),
    "payloads/connect-json.jsonl": (1, {"tags.host": "FOO"}, None, {"stock": 500}),
    "payloads/debezium-all-types.jsonl": (1, None, "2024-01-25T07:18:00Z", {"pt": 1.1}),
    "payloads/debezium-delete.jsonl": (1, {"__source.table": "product"}, "2020-08-06T03:34:00Z", {"weight": 3.14}),
    "payloads/debezium-envelope.jsonl": (1, {"__source.table": "products"}, "2020-05-13T07:40:00Z", {"weight": 3.14}),
    "payloads/ecs-logging.jsonl": (3, {"service.name": "spring-petclinic"}, "2019-08-06T12:09:00Z", {}),
    "payloads/flights.avro": (289, {"Carrier": "AA"}, "2014-01-01T00:00:00Z", {}),
    "wikipedia-edits.jsonl.gz": (39_244, {"channel": "#en.wikipedia"}, "2015-09-12T00:00:00Z", {"delta": 199_818}),
}


def init_and_run(path, folder):
    made = ksketch("init", "--file", path, "-o", folder / "job.yaml")
    done = ksketch("run", folder / "job.yaml", "--file", path)
    assert made.returncode == done.returncode == 0 and "WARNING" not in done.stderr
    return made.stdout, [json.loads(line) for line in done.stdout.splitlines()]


def check_file(path, folder, count, group, first_window, maxima):
    _, summaries = init_and_run(path, folder)
    assert sum(summary["count"] for summary in summaries) == count
    assert group is None or group in [summary["group"] for summary in summaries]
    assert (summaries[0]["window"] or {}).get("start") == first_window
    for metric, largest in maxima.items():
        assert max(s["metrics"][metric]["max"] for s in summaries) == pytest.approx(largest)


@pytest.mark.parametrize("name", GENERATED)
def test_generated_files(tmp_path, name):
    write_payloads(tmp_path)
    check_file(tmp_path / name, tmp_path, *GENERATED[name])


def test_generated_edits(tmp_path):
    edits = generate_edits()
    expected = {"channel": "#en.wikipedia"}, "2015-09-12T00:00:00Z", {"delta": max(edit["delta"] for edit in edits)}
    check_file(write_edits(edits, tmp_path), tmp_path, len(edits), *expected)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_shared_files(shared_data, tmp_path, name):
    check_file(shared_data / name, tmp_path, *PUBLIC[name])


def test_an_access_log(tmp_path):
    line = '192.0.2.{} - - [05/Jan/2026:11:00:00 +0100] "GET /a HTTP/1.1" {} 10\n'
    (tmp_path / "access.log").write_text("".join(line.format(n, 200 + n % 2) for n in range(40)))
    _, summaries = init_and_run(tmp_path / "access.log", tmp_path)
    assert [(s["group"], s["metrics"]["distinct_ip"]["estimate"]) for s in summaries] == [
        ({"status": 200}, 20),
        ({"status": 201}, 20),
    ]


def test_awkward_field_names_stay_text_and_secrets_stay_out(tmp_path):
    names = ["a: b # ${X} level", "on\x1b[2J[bold] bytes", "$user"]
    events = [{names[0]: f"g{n % 2}", names[1]: n, names[2]: f"u{n}", "password": "hunter2"} for n in range(40)]
    (tmp_path / "data.json").write_text(json.dumps(events))
    shown, summaries = init_and_run(tmp_path / "data.json", tmp_path)
    assert "\x1b" not in shown and "hunter2" not in shown + json.dumps(summaries)
    assert load_job(tmp_path / "job.yaml").paths() == [*names[:2], "$$user"]
    assert "--force" in ksketch("init", "--file", tmp_path / "data.json", "-o", tmp_path / "job.yaml").stderr


def test_a_topic(scenario, tmp_path):
    scenario.create_topic(2)
    events = [{"ts": 1_700_000_000 + n, "route": f"/{n % 3}", "latency": n, "user": f"u{n}"} for n in range(300)]
    scenario.produce(map(msgpack.packb, events))
    flags = ["--bootstrap", scenario.bootstrap, "-o", tmp_path / "job.yaml"]
    assert f"Did you mean '{scenario.topic}'?" in ksketch("init", scenario.topic + "n", *flags).stderr
    assert ksketch("init", scenario.topic, *flags).returncode == 0
    assert "ksketch-init" not in {group.group_id for group in scenario.admin.list_consumer_groups().result().valid}
    scenario.job_file, scenario.job = tmp_path / "job.yaml", load_job(tmp_path / "job.yaml")
    scenario.run_to_end()
    assert scenario.totals() == {"by_route": 300}


def test_a_misspelt_field_draws_a_suggestion_from_check_and_run(scenario, tmp_path):
    summaries = {"s": {"group_by": "id", "metrics": {"m": {"type": "stats", "field": "latncy_ms"}}}}
    (tmp_path / "file.yaml").write_text(job_text(summaries))
    scenario.define(summaries)
    event = '{"latency_ms": 1, "user": {"id": 2}}\n'
    assert ksketch("send", scenario.job_file, "-", input=event).returncode == 0
    outputs = [ksketch("check", scenario.job_file).stdout, scenario.run_to_end().log]
    for output in [*outputs, ksketch("run", tmp_path / "file.yaml", "--file", "-", input=event).stderr]:
        assert "Did you mean 'latency_ms'?" in output and "Did you mean 'user.id'?" in output


def test_a_numbered_user_is_counted_and_not_measured(tmp_path):
    path = tmp_path / "events.jsonl"
    path.write_text("".join(json.dumps({"user": n, "cost_per_user": n / 7}) + "\n" for n in range(50)))
    _, (summary,) = init_and_run(path, tmp_path)
    metrics = summary["metrics"]
    assert "user" not in metrics and metrics["distinct_user"]["estimate"] == 50
    assert metrics["cost_per_user"]["max"] == 7
