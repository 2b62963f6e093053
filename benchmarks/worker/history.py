"""`query` and a newly started dashboard on a backfilled month, beside the same on a job one hour old.

Run it with: python -m benchmarks.worker.history
"""

import json
import signal
import statistics
import sys
import tempfile
import time
import urllib.request
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
import typer
import yaml

from benchmarks.worker.bench import STANDARD_JOB, Bench, BenchmarkError, say
from benchmarks.worker.process import Measured, Usage
from benchmarks.worker.workload import START, WINDOW, Workload
from ksketch.broker import LocalKafka
from ksketch.broker.java import cache_directory
from ksketch.broker.ports import free_port
from ksketch.core.values import iso_time

GROUPS, HOUR, DAY = 20, 60, 24 * 60
# So that every range has edges of single minutes, and the last hour is no folded hour.
ODD_MINUTES = 37
SUMMARY, PREFIX = "by_endpoint", "bench-history-"
KSKETCH = [sys.executable, "-m", "ksketch"]
_fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


class Request(msgspec.Struct):
    latency_ms: float
    user: str
    ip: str


@dataclass
class Case:
    title: str
    job_file: str
    start: int
    dashboard_range: str
    requests: list[Request]
    most: float | None = None
    """The ratio to the first case that it should stay under."""

    def __post_init__(self) -> None:
        self._latencies = np.sort([each.latency_ms for each in self.requests])
        self._users = len({each.user for each in self.requests})
        self._ips = Counter(each.ip for each in self.requests)

    def check(self, record: dict[str, Any]) -> None:
        metrics, count = record["metrics"], len(self.requests)
        holds = {"count": {record["count"], *(each["count"] for each in metrics.values())} == {count}}
        holds["users"] = metrics["users"]["lower"] <= self._users <= metrics["users"]["upper"]
        for label, answer in metrics["latency"]["quantiles"].items():
            truth = self._latencies[-(-int(label[1:]) * count // 100) - 1]
            holds[label] = answer["lower"] <= truth <= answer["upper"]
        for each in metrics["top_ips"]["items"]:
            holds[each["item"]] = each["lower"] <= self._ips[each["item"]] <= each["upper"]
        if wrong := [what for what, held in holds.items() if not held] or not record["complete"]:
            raise BenchmarkError(
                f"{self.title}: wrong or incomplete: {wrong}. It counted {record['count']:,} of {count:,}."
            )


def backfill(bench: Bench, minutes: int, events: int) -> tuple[str, list[Request]]:
    """The job file and its input. A job that was loaded today is used again; an older one may have begun to expire."""
    workload = Workload(minutes * GROUPS * events, GROUPS, partitions=4, per_window=GROUPS * events, zipf=False)
    today = f"{PREFIX}{date.today()}"
    bench.delete([topic for topic in bench.topics() if topic.startswith(PREFIX) and not topic.startswith(today)])
    name = f"{today}-{minutes}-{events}"
    bench.load(workload)
    job = yaml.safe_load(STANDARD_JOB.read_text())
    job |= {"edition": 2, "name": name, "kafka": {"bootstrap.servers": bench.bootstrap}}
    job["input"]["topics"] = [workload.topic]
    (job_file := bench.scratch / f"{name}.yaml").write_text(yaml.safe_dump(job))
    is_new = f"{name}-summaries" not in bench.topics()
    with Measured([*KSKETCH, "run", str(job_file), "--until-end"], bench.scratch) as worker:
        usage = worker.wait()
    if is_new:
        index_bytes = sum(len(message.key()) + len(message) for message in bench.read([f"{name}-index"]))
        print(
            f"The backfill of {minutes * GROUPS:,} windows of {workload.records:,} records took {usage.seconds:.1f} s, "
            f"{usage.cpu_seconds:.1f} s of CPU and {usage.peak_bytes / 1e6:.0f} MB. "
            f"Its index topic has {index_bytes / 1e3:.0f} kB before compression and compaction.",
            flush=True,
        )
    decode = msgspec.json.Decoder(Request).decode
    return str(job_file), [decode(value) for chunk in workload.chunks() for value in chunk]


def query(bench: Bench, case: Case) -> Usage:
    command = [*KSKETCH, "query", case.job_file, SUMMARY, "--from", iso_time(case.start), "--format", "json"]
    with Measured(command, bench.scratch) as process:
        usage = process.wait()
        case.check(json.loads(process.output()))
    return usage


def dashboard(bench: Bench, case: Case) -> Usage:
    """From starting the process until it has answered what the page asks first."""
    port, started = free_port(), time.monotonic()

    def ask(path: str) -> dict[str, Any]:
        return json.load(_fetch(f"http://127.0.0.1:{port}/api/{path}?summary={SUMMARY}&range={case.dashboard_range}"))

    with Measured([*KSKETCH, "ui", case.job_file, "--port", str(port)], bench.scratch) as process:
        loaded = False
        while not loaded:
            process.require_running()
            time.sleep(0.02)
            with suppress(OSError):
                loaded = ask("health")["loaded"]
        groups, view = ask("groups"), ask("view")
        seconds = time.monotonic() - started
        process.signal(signal.SIGTERM)
        usage = process.wait()
    case.check(view["total"])
    if {sum(each["count"] for each in some) for some in (groups["groups"], view["series"])} != {len(case.requests)}:
        raise BenchmarkError(f"{case.title}: the dashboard's groups or points do not add up.")
    return Usage(seconds, usage.cpu_seconds, usage.peak_bytes)


def compare(bench: Bench, days: int, events: int, rounds: int) -> bool:
    """Prints a table. Whether every ratio of wall times is within its limit."""
    minutes, per_minute = days * DAY + ODD_MINUTES, GROUPS * events
    (young, few), (old, many) = backfill(bench, HOUR, events), backfill(bench, minutes, events)
    cases = [Case("Last hour, job one hour old", young, START, "1h", few)]
    for title, length, most in (("Last hour", HOUR, 1.5), (f"All {days} days", days * DAY, 3.0)):
        first = minutes - length
        title = f"{title}, job {days} days old"
        cases.append(Case(title, old, START + first * WINDOW, f"{length}m", many[first * per_minute :], most))
    usages = defaultdict(list)
    for number in range(rounds):
        say(f"Round {number + 1} of {rounds} ...")
        for reader in (query, dashboard):
            for case in cases:
                usages[reader, case.title].append(reader(bench, case))
    print("\n| Reader | Range | Seconds | Ratio | CPU seconds | Ratio | MB |\n|---|---|---|---|---|---|---|")
    within = True
    for reader in (query, dashboard):
        medians = [
            [
                statistics.median(getattr(each, name) for each in usages[reader, case.title])
                for name in ("seconds", "cpu_seconds", "peak_bytes")
            ]
            for case in cases
        ]
        for case, (seconds, cpu, peak) in zip(cases, medians, strict=True):
            ratio, cpu_ratio = seconds / medians[0][0], cpu / medians[0][1]
            within &= case.most is None or ratio <= case.most
            figures = f"{seconds:.2f} | {ratio:.2f} | {cpu:.2f} | {cpu_ratio:.2f} | {peak / 1e6:.0f}"
            print(f"| {reader.__name__} | {case.title} | {figures} |")
    print(f"\nMedians of {rounds} rounds. Every count was exact, and every bound held.")
    return within


def main(
    days: int = 30,
    events: Annotated[int, typer.Option(help="For each group in each minute.")] = 2,
    rounds: int = 5,
    bootstrap: Annotated[str | None, typer.Option(help="Otherwise it starts a broker, and keeps its data.")] = None,
) -> None:
    """Exits 1 if the last hour takes over 1.5 times as long as on the young job, or all days over 3 times."""
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        if bootstrap is None:
            kafka = LocalKafka(directory=cache_directory() / "benchmark-history-kafka", java_options=["-Xmx1g"])
            bootstrap = cleanup.enter_context(kafka).bootstrap
        try:
            within = compare(Bench(bootstrap, None, scratch), days, events, rounds)
        except BenchmarkError as error:
            say(str(error))
            within = False
    raise typer.Exit(0 if within else 1)


if __name__ == "__main__":
    typer.run(main)
