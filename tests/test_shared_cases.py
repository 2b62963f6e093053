"""Small inputs that the first release misread or refused. Each folder of ../shared/cases must give its expected.txt."""

import json
from datetime import UTC, datetime

import pytest
import yaml

from ksketch.decoding.record import PlainRecord
from ksketch.files.reader import as_read_from_file, read_payloads
from ksketch.inspection.starter import start_job
from ksketch.job import parse_job
from ksketch.runner.local import LocalRun

QUARTER_PAST_EIGHT = "2026-03-02T08:15:00Z"


class Case:
    def __init__(self, folder):
        self.folder = folder

    def run(self, records=None, text=None, **options):
        """The summaries. `options` are added to the job's input."""
        values = yaml.safe_load(text or (self.folder / "job.yaml").read_text())
        values["input"] |= options
        job = parse_job(yaml.safe_dump(values, sort_keys=False))
        if records is None:
            run = LocalRun(as_read_from_file(job))
            writes = list(run.summarise_payloads(read_payloads(self._input, job.input, job.paths())))
        else:
            run = LocalRun(job)
            writes = list(run.summarise(records))
        assert run.ledger.dead_lettered == 0
        return [json.loads(write.value) for write in writes if write.topic == job.summary_topic]

    def one(self, *arguments, **options):
        (summary,) = self.run(*arguments, **options)
        return summary

    def init(self):
        """The job that `init` writes, and the results of its first summary."""
        text = start_job(None, self._input, {"bootstrap.servers": "localhost:9092"}, None).text
        job = parse_job(text)
        return job, [each for each in self.run(text=text) if each["summary"] == next(iter(job.summaries))]

    def read(self, name):
        return (self.folder / name).read_bytes()

    @property
    def _input(self):
        return str(next(self.folder.glob("input.*")))


def counts(summaries, *path):
    """By group, or by what is at the path."""
    found = {}
    for summary in summaries:
        key = summary[path[0]][path[1]] if path else next(iter(summary["group"].values()))
        found[key] = found.get(key, 0) + summary["count"]
    return found


def by_window(summaries):
    return counts(summaries, "window", "start")


def items(summary, metric):
    return {each["item"]: each["lower"] for each in summary["metrics"][metric]["items"]}


def median(summary, metric):
    return summary["metrics"][metric]["quantiles"]["p50"]["value"]


def measured(job):
    metrics = (metric for summary in job.summaries.values() for metric in summary.metrics.values())
    return {metric.field for metric in metrics if metric.type in ("quantiles", "stats")}


def debezium_mongo(case):
    summary = case.one()
    return summary["window"]["start"], summary["metrics"]["bytes"]["sum"], summary["metrics"]["price"]["sum"]


def init_geojson(case):
    job, summaries = case.init()
    return job.input.events, job.input.timestamp.field, sum(each["count"] for each in summaries)


def init_influx(case):
    job, summaries = case.init()
    return job.input.format, "load" in measured(job), counts(summaries, "group", "host")


def init_ordertime(case):
    job, _ = case.init()
    return job.input.timestamp.field, measured(job)


def init_syslog(case):
    job, summaries = case.init()
    return job.input.format, sum(each["count"] for each in summaries)


def kafka_long_key(case):
    record = PlainRecord(case.read("value.bin"), 0, "t", _key=case.read("key.bin"))
    return case.one([record], types={"$key": "integer"})["group"]


def kafka_values(case):
    values = sorted(case.folder.glob("*.bin"))
    return items(case.one([PlainRecord(path.read_bytes(), at, "t") for at, path in enumerate(values)]), "k")


def logfmt_odd(case):
    summary = case.one()
    return items(summary, "a"), items(summary, "b")


def syslog_no_year(case):
    start = datetime.fromisoformat(case.one()["window"]["start"])
    return start.month, start.day, abs(start - datetime.now(UTC)).days <= 366


def two_time_fields(case):
    return by_window(case.run([PlainRecord(case.read(f"{topic}.jsonl"), 0, topic) for topic in ("ta", "tb")]))


CASES = {
    "access-log-variants": (lambda case: case.one()["count"], 4),
    "bson-delete": (lambda case: {each["group"]["__op"]: median(each, "b") for each in case.run()}["u"], 5),
    "canal-parent": (
        lambda case: counts(case.run(text=case.read("job.yaml").decode().replace("[table]", "[$parent.table]"))),
        {"a": 2},
    ),
    "common-dates": (lambda case: by_window(case.run()), {QUARTER_PAST_EIGHT: 5}),
    "csv-version": (
        lambda case: {str(group): count for group, count in counts(case.run()).items()},
        {"1.1": 1, "1.10": 2, "1.2": 1, "1.20": 1, "1.2.1": 1},
    ),
    "debezium-local-time": (lambda case: by_window(case.run()), {"2026-01-01T22:30:00Z": 1}),
    "debezium-mongo": (debezium_mongo, ("2026-01-01T00:00:00Z", 1004, 9.99)),
    "init-compact": (lambda case: {start[:10] for start in by_window(case.init()[1])}, {"2026-03-02"}),
    "init-geojson": (init_geojson, ("features", "properties.time", 30)),
    "init-influx": (init_influx, ("influx", True, {"h0": 10, "h1": 10})),
    "init-ordertime": (init_ordertime, ("ordertime", {"orderunits"})),
    "init-syslog": (init_syslog, ("text", 21)),
    "kafka-long-key": (kafka_long_key, {"$key": 4321}),
    "kafka-values": (kafka_values, {"nd": 2, "gz": 1, "double": 1, "nul": 1}),
    "logfmt-odd": (logfmt_odd, (dict.fromkeys(["", 'x "q" b=no', "t\\t\\", "Unknown", "one two", 1], 1), {"c": 6})),
    "odd-bytes-in-unused-field": (lambda case: case.one()["metrics"]["s"]["sum"], 31),
    "q-weight": (lambda case: (median(case.one(), "d"), case.one()["metrics"]["d"]["total_weight"]), (3, 5)),
    "stated-zone": (lambda case: by_window(case.run()), {QUARTER_PAST_EIGHT: 2}),
    "syslog-no-year": (syslog_no_year, (3, 6, True)),
    "two-time-fields": (two_time_fields, {QUARTER_PAST_EIGHT: 2}),
    "where-text-eq": (lambda case: case.one()["count"], 1),
    "window-month": (
        lambda case: [case.one()["window"][edge] for edge in ("start", "end")],
        ["2026-03-01T00:00:00Z", "2026-04-01T00:00:00Z"],
    ),
    "window-offset": (lambda case: by_window(case.run()), {"2026-03-02T05:00:00Z": 1}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_case_gives_its_expected_result(name, shared_data):
    observe, expected = CASES[name]
    assert observe(Case(shared_data.parent / "cases" / name)) == expected
