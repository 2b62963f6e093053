"""Ordinary changes to the standard job, and the exact counts that each must publish."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from benchmarks.worker.formats import SCHEMAS
from benchmarks.worker.workload import METHODS, WINDOW, Counts, Workload, endpoint

STANDARD_SUMMARY = "by_endpoint"


@dataclass(frozen=True)
class Filter:
    expression: str
    keeps: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Given all methods and all statuses."""


# It keeps 99%, so nearly all of the standard job's work remains.
TWO_CONDITIONS = Filter(
    'status < 500 and method != "HEAD"', lambda method, status: (status < 500) & (method != b"HEAD")
)
ERRORS = Filter("status >= 400", lambda method, status: status >= 400)
WRITES = Filter('method == "POST"', lambda method, status: method == b"POST")


@dataclass(frozen=True)
class Summary:
    """The standard job's summary, or one like it."""

    group_by: str | None = "endpoint"
    metrics: tuple[str, ...] = ("latency", "users", "top_ips", "examples")
    where: Filter | None = None
    minutes: int = 1
    """The window's size. One starts every minute."""

    def options(self, standard: dict) -> dict:
        options = {
            "group_by": [self.group_by] if self.group_by else [],
            "window": standard["window"] if self.minutes == 1 else {"size": f"{self.minutes}m", "every": "1m"},
            "metrics": {name: standard["metrics"][name] for name in self.metrics},
        }
        return options | ({"where": self.where.expression} if self.where else {})


@dataclass(frozen=True)
class Change:
    title: str
    workload: dict[str, Any] = field(default_factory=dict)
    input: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)
    """By metric, the field that it reads in place of the usual one."""
    summaries: dict[str, Summary] = field(default_factory=lambda: {STANDARD_SUMMARY: Summary()})

    def applied_to(self, job: dict) -> dict:
        standard = job["summaries"][STANDARD_SUMMARY]
        for metric, path in self.fields.items():
            standard["metrics"][metric]["field"] = path
        summaries = {name: summary.options(standard) for name, summary in self.summaries.items()}
        return job | {"input": job["input"] | self.input, "summaries": summaries}


def _in_format(title: str, name: str) -> Change:
    schema = {"schema": str(SCHEMAS[name])} if name in SCHEMAS else {}
    return Change(title, {"format": name}, {"format": name, **schema})


NO_CHANGE = Change("the standard job")
CHANGES = {
    "where": Change("a where of two conditions", summaries={STANDARD_SUMMARY: Summary(where=TWO_CONDITIONS)}),
    "escapes": Change("escapes in wanted values", {"format": "escapes"}),
    "avro": _in_format("Avro", "avro"),
    "protobuf": _in_format("Protobuf", "protobuf"),
    "msgpack": _in_format("msgpack", "msgpack"),
    "debezium": Change("a Debezium envelope", {"format": "debezium"}, {"envelope": "debezium"}),
    "hopping": Change("1h windows every 1m", summaries={STANDARD_SUMMARY: Summary(minutes=60)}),
    "summaries": Change(
        "five summaries, two filtered",
        summaries={
            STANDARD_SUMMARY: Summary(),
            "by_method": Summary("method", ("latency", "users")),
            "overall": Summary(None),
            "errors": Summary(metrics=("users", "top_ips", "examples"), where=ERRORS),
            "writes": Summary(metrics=("latency", "users"), where=WRITES),
        },
    ),
    "groups": Change("20,000 groups", {"groups": 20_000}),
    "backfill": Change("a backfill of 100 records a second", {"per_window": 100 * 60}),
    "derived": Change(
        "two derived fields",
        input={"fields": {"seconds": "latency_ms / 1000", "visitor": "lower(user)"}},
        fields={"latency": "seconds", "users": "visitor"},
    ),
    "array": Change("an array index", {"format": "array"}, fields={"latency": "hops[-1]"}),
    "otlp": Change(
        "OTLP Protobuf, by span",
        {"format": "otlp"},
        {"format": "otlp", "timestamp": "time"},
        {"latency": "duration_ms"},
    ),
}

# Only for `growth`. There are a tenth as many of the longer records, since each takes ten times the disk.
MORE_GROUPS = Change("2,000 groups", {"groups": 2000})
LONGER_RECORDS = {
    "long-text": Change("2,000 bytes, with one long text", {"format": "long-text"}),
    "many-fields": Change("2,000 bytes, with 100 more fields", {"format": "many-fields"}),
}


def expected_counts(workload: Workload, summary: Summary) -> Counts:
    """By window start and the value of the group's field, which is "" if there is none."""
    return _expected_counts(workload.as_counted(), summary)


@cache
def _expected_counts(workload: Workload, summary: Summary) -> Counts:
    cells = workload.cells()
    kept, (windows, groups) = cells >= 0, np.divmod(cells, workload.groups)
    names = [endpoint(group) for group in range(workload.groups)]
    if summary.where:
        methods, statuses = workload.methods_and_statuses()
        kept &= summary.where.keeps(METHODS[methods], statuses)
    if summary.group_by == "method":
        names, groups = [method.decode() for method in METHODS], workload.methods_and_statuses()[0]
    elif summary.group_by is None:
        names, groups = [""], 0
    found, sizes = np.unique((windows * len(names) + groups)[kept], return_counts=True)
    counts: Counts = Counter()
    for cell, size in zip(found.tolist(), sizes.tolist(), strict=True):
        window, group = divmod(cell, len(names))
        for earlier in range(summary.minutes):
            counts[(window - earlier) * WINDOW, names[group]] += size
    return counts
