"""`ksketch peek`, on files and on real Kafka."""

import json
import time

import pytest

from harness.jobs import ksketch
from ksketch.errors import KsketchError
from tests.support.commands import invoke

T0 = 1_700_000_000
EVENTS = [
    {"ts": T0 + index, "endpoint": ["/a", "/b\x1b"][index % 2], "ms": index, "status": 500 if index % 10 == 0 else 200}
    | {"user": f"u{index % 7}"}
    for index in range(200)
]


@pytest.fixture
def file(tmp_path):
    (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, EVENTS)))
    return tmp_path / "events.jsonl"


def records(*arguments):
    return [json.loads(line) for line in invoke("peek", *arguments, "--format", "json").stdout.splitlines()]


def test_a_file_by_group_with_a_condition_and_a_range(file):
    flags = ["--file", file, "--by", "endpoint", "--quantiles", "ms", "--distinct", "user", "--top", "status"]
    first, second = records(*flags, "--sort", "ms.p99")
    assert (first["group"], first["count"], second["group"]) == ({"endpoint": "/b\x1b"}, 100, {"endpoint": "/a"})
    metrics = second["metrics"]
    assert (metrics["ms"]["quantiles"]["p50"]["value"], metrics["distinct_user"]["estimate"]) == (98, 7)
    assert [(each["item"], each["estimate"]) for each in metrics["top_status"]["items"]] == [(200, 80), (500, 20)]
    (errors,) = records(*flags, "--where", "status >= 500", "--last", "50s")
    assert (errors["count"], errors["metrics"]["ms"]["min"]) == (5, 150)


def test_a_condition_on_a_csv_file(tmp_path):
    (tmp_path / "events.csv").write_text('ms,status\n1,"500"\n2,200\n3,500\n')
    assert records("--file", tmp_path / "events.csv", "--quantiles", "ms", "--where", "status == 500")[0]["count"] == 2


def test_with_no_flags_it_chooses_as_init_does(file):
    done = invoke("peek", "--file", file)
    assert (
        done.stdout.split()[:2] == ["endpoint", "count"] and "distinct_user" in done.stdout and "/b\\x1b" in done.stdout
    )
    assert done.stderr == "200 events, in 200 records read.\n"
    assert "top_user.7" in invoke("peek", "--file", file, "--top", "user").stdout
    assert "Did you mean 'user'?" in invoke("peek", "--file", file, "--top", "usr").stderr


@pytest.mark.slow
def test_standard_input():
    done = ksketch("peek", "--file", "-", "--quantiles", "ms", "--format", "csv", input="ms,g\n1,a\n3,b\n")
    assert done.stdout.splitlines()[1].startswith("2,true,true,1.0")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--where", "ms > 1 and nope(ms)"], r"^--where: .*\n    ms > 1 and nope\(ms\)\n {15}\^$"),
        (["--last", "15"], "--last takes a length"),
        (["--last", "1h", "--all"], "Remove one"),
        (["--by", ""], "^--by: "),
        (["--sort", "ms.p95"], "no column"),
        (["requests"], "either a topic"),
    ],
)
def test_a_mistake_names_its_flag(file, flags, message):
    with pytest.raises(KsketchError, match=message):
        invoke("peek", "--file", file, *flags)


def test_a_topic_is_only_read(scenario, monkeypatch):
    scenario.create_topic(2)
    scenario.produce(EVENTS)
    flags = [scenario.topic, "--bootstrap", scenario.bootstrap, "--quantiles", "ms"]
    assert "The newest event is of 2023-11-14T22:16:39Z" in invoke("peek", *flags, "--last", "15m").stderr
    scenario.produce(event | {"ts": int(time.time()) - 60} for event in EVENTS[:30])
    assert records(*flags, "--last", "15m")[0]["count"] == 30
    monkeypatch.setattr("ksketch.verification.peek.NEWEST_OFFSETS", 100)
    assert "100 events, in 100 records read. Those are the newest of 230" in invoke("peek", *flags).stderr
    assert records(*flags, "--all")[0]["count"] == 230
    groups = [each.group_id for each in scenario.admin.list_consumer_groups().result().valid]
    names = [*groups, *scenario.admin.list_topics(timeout=30).topics]
    assert [name for name in names if name.startswith(("peek", scenario.name))] == [scenario.topic]
