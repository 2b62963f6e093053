"""`query --every` on real Kafka, in each of its formats, against the events themselves."""

import csv
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

import ksketch
from harness.jobs import make_job
from harness.scenario import CHECKOUT, Scenario
from ksketch.core.values import iso_time
from tests.support.commands import invoke
from tests.support.history import DAY, HOUR, INPUT, MINUTE, MINUTES, History

T0 = (time.time_ns() // 1_000_000 // DAY - 1) * DAY
ENDPOINTS = ["/pay", "/cart", "=1+1\\\"'\n"]
EVENTS = [
    {"ts": T0 + index * 40_000, "endpoint": ENDPOINTS[index % 3], "ms": index * 7 % 500, "count": index % 2}
    for index in range(230)
]
LATE = [event | {"ms": 1} for event in EVENTS[:5]]
METRICS = {"latency": {"type": "quantiles", "field": "ms"}, "=top\x1b": {"type": "heavy_hitters", "field": "endpoint"}}
SUMMARIES = {
    "by_endpoint": {"window": "1m", "group_by": ["endpoint", "count"], "metrics": METRICS},
    "hopping": {"window": {"size": "10m", "every": "5m"}, "group_by": "endpoint", "max_groups": 2},
}
DOCS = (CHECKOUT / "docs" / "queries.md").read_text()


@pytest.fixture(scope="module")
def web(bootstrap, tmp_path_factory):
    with closing(Scenario(bootstrap, tmp_path_factory.mktemp("series"))) as scenario:
        scenario.define(SUMMARIES, input=INPUT, edition=2)
        scenario.create_topic(1)
        for events in (EVENTS, LATE):
            scenario.produce(events)
            ksketch.Worker(scenario.job, until_end=True).run()
        yield shutil.copy(scenario.job_file, scenario.folder / "web.yaml")


def truth(step, start=0, end=DAY):
    values = defaultdict(list)
    for event in EVENTS + LATE:
        if start <= (at := event["ts"] - T0) < end:
            values[iso_time(T0 + max(start, at // step * step)), event["endpoint"]].append(event["ms"])
    return {key: sorted(each) for key, each in values.items()}


@pytest.mark.parametrize(("every", "step"), [("5m", 5 * MINUTE), ("1h", HOUR), ("90m", 90 * MINUTE)])
def test_each_step_and_group_has_its_own_events(web, every, step):
    start = datetime.fromtimestamp((T0 + 2 * MINUTE) / 1000, UTC)
    rows = ksketch.query(web, "by_endpoint", start=start, every=every, by="endpoint", quantile=0.75, below=252)
    exact = truth(step, 2 * MINUTE)
    assert len(rows) == len(exact) and not rows.warnings
    assert [row["start"] for row in rows] == sorted(start for start, _ in exact)
    for row in rows:
        values = exact[row["start"], row["endpoint"]]
        assert (row["count"], row["latency.p75"]) == (len(values), values[-(-3 * len(values) // 4) - 1])
        share = sum(value < 252 for value in values) / len(values)
        assert [row[f"latency.below_252{part}"] for part in ("", ".lower", ".upper")] == [share] * 3
        assert row["complete"] and row["final"] == (row["start"] != max(exact)[0])


def test_groups_sorting_and_the_table(web):
    flags = ["--every", "1h", "--group", "endpoint=/*", "--group", "count=1", "--by", "endpoint"]
    lines = invoke("query", web, "by_endpoint", *flags, "--sort", "latency.p99:asc", "--format", "json").stdout
    rows = list(map(json.loads, lines.splitlines()))
    assert [row["latency.p99"] for row in rows] == sorted(row["latency.p99"] for row in rows) and len(rows) == 6
    wanted = [each for each in EVENTS + LATE if each["endpoint"][0] == "/" and each["count"]]
    assert sum(row["count"] for row in rows) == len(wanted)
    table = invoke("query", web, "by_endpoint", *flags, "--sort", "endpoint", "--sort", "start:desc").stdout
    assert [line.split()[:2] for line in table.splitlines()[1:3]] == [
        ["/cart", iso_time(T0 + at * HOUR)] for at in (2, 1)
    ]
    record = json.loads(invoke("query", web, "by_endpoint", "--below", "latency=0.5", "--format", "json").stdout)
    assert record["metrics"]["latency"]["below"]["0_5"]["value"] == 1 / 235


def test_hopping_windows_fill_the_steps_and_overflow_is_told(web):
    rows = ksketch.query(web, "hopping", start=iso_time(T0 + 5 * MINUTE), end=iso_time(T0 + HOUR), every="20m")
    assert [(row["start"][11:16], row["count"]) for row in rows] == [("00:10", 15), ("00:20", 30), ("00:40", 30)]
    assert "starts at" in rows.warnings[0]
    rows = ksketch.query(web, "hopping", end=iso_time(T0 + HOUR), every="1h", group="endpoint=/pay")
    assert [row["complete"] for row in rows] == [False] and "in overflow" in rows.warnings[0]


def test_text_stays_text_and_names_stay_apart(web):
    import pyarrow.parquet

    arguments = ["query", web, "by_endpoint", "--every", "1d", "--by", "endpoint,count", "--format"]
    rows = list(csv.DictReader(io.StringIO(invoke(*arguments, "csv").stdout)))
    assert {row["endpoint"] for row in rows} == {"/pay", "/cart", "'=1+1\\\"'\\n"} and "'=top\\x1b.1" in rows[0]
    assert {row["group.count"] for row in rows} == {"0", "1"} and sum(int(row["count"]) for row in rows) == 235
    table = pyarrow.parquet.read_table(io.BytesIO(invoke(*arguments, "parquet").stdout_bytes))
    assert set(table["endpoint"].to_pylist()) == set(table["=top\\x1b.1"].to_pylist()) == set(ENDPOINTS)
    assert [str(table[name].type) for name in ("start", "group.count")] == ["timestamp[ms, tz=UTC]", "int64"]
    empty = invoke(*arguments, "parquet", "--to", "2001-01-01")
    assert pyarrow.parquet.read_table(io.BytesIO(empty.stdout_bytes)).column_names == table.column_names
    assert f"There is data for --from {iso_time(T0)} --to {iso_time(T0 + 153 * MINUTE)}." in empty.stderr
    assert "No group of by_endpoint matches" in invoke(*arguments, "csv", "--group", "endpoint=/none").stderr


def recipe(heading, language):
    return re.search(rf"### {heading}\n.*?```{language}\n(.*?)```", DOCS, re.DOTALL)[1]


def test_the_recipes_for_pandas_and_duckdb_run_as_printed(web, monkeypatch):
    import duckdb

    monkeypatch.chdir(Path(web).parent)
    exec(recipe("From Python", "python"), names := {})
    assert names["frame"]["count"].sum() == 235 and str(names["frame"]["start"].dt.tz) == "UTC"
    _, *arguments, _, file = shlex.split(recipe("DuckDB", "sh"))
    Path(file).write_bytes(invoke(*arguments).stdout_bytes)
    expected = sorted((endpoint, len(values), values[-1]) for (_, endpoint), values in truth(DAY).items())
    assert duckdb.sql(recipe("DuckDB", "sql")).fetchall() == expected


@pytest.mark.slow
def test_the_recipe_for_postgresql_runs_as_printed_and_again(web):
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    user = {"user": "postgres"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)

        def server(program, *arguments):
            subprocess.run([programs / program, "-D", f"{folder}/data", *arguments], check=True, cwd=folder, **user)

        server("initdb", "-U", "test", "--no-sync")
        server("pg_ctl", "-o", f"-k {folder} -h ''", "-l", f"{folder}/log", "start")
        try:
            path = os.pathsep.join([str(Path(sys.executable).parent), str(programs), os.environ["PATH"]])
            options = {"PATH": path, "PGHOST": folder, "PGUSER": "test", "PGDATABASE": "postgres"}
            script = recipe("PostgreSQL", "sh") * 2 + "psql -Atc 'SELECT json_agg(latency) FROM latency'"
            printed = subprocess.check_output(["bash", "-ec", script], cwd=Path(web).parent, env=options, text=True)
        finally:
            server("pg_ctl", "stop")
    rows = json.loads(printed[printed.index("[{") :])
    loaded = {(iso_time(int(datetime.fromisoformat(r["start"]).timestamp() * 1000)), r["endpoint"]): r for r in rows}
    assert {key: (row["count"], row["p99"]) for key, row in loaded.items()} == {
        key: (len(values), values[-1]) for key, values in truth(5 * MINUTE).items()
    }


@pytest.mark.slow
def test_expired_minutes_give_way_to_hours_and_days_follow_the_zone(scenario):
    history = History(scenario, {"s": MINUTES | {"window": {"size": "1m", "zone": "Asia/Kolkata"}}})
    history.run(0, 2 * DAY, 10 * MINUTE)
    days = [(row["start"], row["count"]) for row in ksketch.query(scenario.job, "s", every="1d")]
    assert days == [("2023-11-14T18:30:00Z", 111), ("2023-11-15T18:30:00Z", 144), ("2023-11-16T18:30:00Z", 33)]
    (month,) = ksketch.query(scenario.job, "s", every="1mo")
    assert (month["start"], month["count"], month["final"]) == ("2023-10-31T18:30:00Z", 288, False)
    history.expire(scenario.job.summary_topic)
    rows = ksketch.query(scenario.job, "s", every="5m")
    assert [row["count"] for row in rows] == [6] * 48 and "nothing finer is kept" in rows.warnings[-1]


@pytest.mark.parametrize(
    ("summary", "options", "message"),
    [
        ("by_endpoint", {"every": "90s"}, "whole number of the summary's windows, such as 1m or 2m"),
        ("by_endpoint", {"every": "5"}, "--every takes a length"),
        ("by_endpoint", {"every": "0s"}, "--every takes a length"),
        ("ever", {"every": "5m"}, "no time series"),
        ("by_endpoint", {"quantile": 95}, "write 0.95"),
        ("by_endpoint", {"below": "nan"}, "takes a number"),
        ("by_endpoint", {"below": "latncy=1"}, "Did you mean 'latency'"),
        ("hopping", {"below": 1}, "needs a metric of type quantiles"),
        ("by_endpoint", {"sort": "latency.p95"}, "no column 'latency.p95'"),
        ("by_endpoint", {"group": "/pay"}, "FIELD=VALUE"),
    ],
)
def test_a_mistake_is_refused_before_kafka_is_asked(monkeypatch, summary, options, message):
    monkeypatch.delattr("ksketch.subscriber.query.Query.run")
    with pytest.raises(ksketch.UsageError, match=message):
        ksketch.query(make_job(SUMMARIES | {"ever": {}}), summary, **options)
