"""What each step on the dashboard costs with 10,000 groups, beside `ksketch query --by` for the same range.

Run it with: python -m benchmarks.worker.dashboard
"""

import gc
import json
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import date
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlencode

import typer
import yaml

from benchmarks.worker.bench import KSKETCH, STANDARD_JOB, Bench, BenchmarkError, say
from benchmarks.worker.process import Measured
from benchmarks.worker.workload import START, WINDOW, Workload
from ksketch.broker import LocalKafka
from ksketch.broker.java import cache_directory
from ksketch.core.values import iso_time
from ksketch.dashboard.server import Dashboard
from ksketch.dashboard.store import Store
from ksketch.job import load_job
from ksketch.subscriber.records import Heading, decoder
from ksketch.wire.state import NEVER

SUMMARY, WINDOWS, IN_RANGE, ZOOMED, EVENTS = "by_endpoint", 12, 5, 2, 3
MEMORY = 10**9
_fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open

Step = tuple[str, str, dict[str, Any]]


def backfill(bench: Bench, groups: int) -> Path:
    """A job that was loaded today is used again."""
    workload = Workload(WINDOWS * groups * EVENTS, groups, partitions=4, per_window=groups * EVENTS, zipf=False)
    name = f"bench-dashboard-{date.today()}-{groups}"
    bench.load(workload)
    job = yaml.safe_load(STANDARD_JOB.read_text())
    job |= {"edition": 2, "name": name, "kafka": {"bootstrap.servers": bench.bootstrap}}
    job["input"]["topics"] = [workload.topic]
    job["summaries"][SUMMARY]["max_groups"] = 2 * groups
    (job_file := bench.scratch / f"{name}.yaml").write_text(yaml.safe_dump(job))
    if f"{name}-summaries" not in bench.topics():
        with Measured([KSKETCH, "run", str(job_file), "--until-end"], bench.scratch) as worker:
            worker.wait()
    return job_file


def steps() -> Iterator[Step]:
    """The requests that the page makes, in the order of a search for a slow group."""

    def table(title: str, parameters: dict[str, Any]) -> Iterator[Step]:
        yield f"{title}: the rows in order", "groups", parameters | {"figures": "sorted"}
        yield f"{title}: their other figures", "groups", parameters | {"trend": "latency.p99"}

    last = {"range": f"{IN_RANGE}m"}
    edges = [START + (WINDOWS - back) * WINDOW for back in (ZOOMED + 1, 1)]
    zoomed = {"from": iso_time(edges[0]), "to": iso_time(edges[1])}
    yield from table("Open", last)
    yield "Open: the charts", "view", last
    yield "Refresh: the table", "groups", last | {"trend": "latency.p99"}
    yield "Refresh: the charts", "view", last
    # The groups are equally large, so only another page has other rows.
    yield from table("Another page by count", last | {"offset": 25})
    yield from table("First sort by p99", last | {"sort": "latency.p99"})
    yield from table("Then by p50", last | {"sort": "latency.p50"})
    yield from table("Zoom", zoomed)
    yield "Zoom: the charts", "view", zoomed
    yield "Zoom: the explanation", "explain", zoomed | {"figure": "latency.p99"}


def measure(bench: Bench, groups: int) -> None:
    job_file = backfill(bench, groups)
    start = iso_time(START + (WINDOWS - IN_RANGE) * WINDOW)
    command = [KSKETCH, "query", str(job_file), SUMMARY, "--by", "endpoint", "--from", start, "--format", "json"]
    with Measured(command, bench.scratch) as process:
        query, lines = process.wait(), process.output().splitlines()
    counts = {each["group"]["endpoint"]: each["count"] for each in map(json.loads, lines)}
    print("| Step | Seconds | CPU seconds | CPU beside `query` |\n|---|---|---|---|")
    print(f"| `query --by`, {len(counts):,} groups | {query.seconds:.2f} | {query.cpu_seconds:.2f} | 1 |")
    if len(counts) != groups:
        raise BenchmarkError(
            f"The job has {len(counts):,} groups. Delete the topics of {job_file.stem}, and run again."
        )
    gc.freeze()  # as `ksketch ui` does
    for has_followed in (True, False):
        dashboard = Dashboard(job := load_job(job_file), MEMORY)
        with dashboard.serving("127.0.0.1", 0) as url:
            while not dashboard.loaded:
                time.sleep(0.1)
            if has_followed:
                fill(bench, job.summary_topic, dashboard.store)
            print(f"| **With {len(dashboard.store.windows[SUMMARY])} of the {WINDOWS} windows in memory** | | | |")
            take_steps(url, counts, query.cpu_seconds)


def fill(bench: Bench, topic: str, store: Store) -> None:
    """As if the dashboard had been running while the windows were published."""
    store.start_from({SUMMARY: NEVER}, nothing_expired=True)
    decode = decoder(Heading)
    for message in bench.read([topic]):
        store.add(decode(value := message.value()), value)


def take_steps(url: str, counts: dict[str, int], query_cpu: float) -> None:
    for title, route, parameters in steps():
        started, cpu_before = time.monotonic(), time.process_time()
        answer = json.load(_fetch(f"{url}api/v1/{route}?{urlencode(parameters)}"))
        seconds, cpu = time.monotonic() - started, time.process_time() - cpu_before
        print(f"| {title} | {seconds:.2f} | {cpu:.2f} | {cpu / query_cpu:.3f} |", flush=True)
        if route == "groups" and "range" in parameters:
            shown = {row["label"]: row["figures"]["count"]["value"] for row in answer["rows"]}
            if not shown or any(counts.get(label, 0) != count for label, count in shown.items()):
                raise BenchmarkError(f"{title}: the counts are not those of `query`.")


def main(
    groups: int = 10_000,
    bootstrap: Annotated[str | None, typer.Option(help="Otherwise it starts a broker, and keeps its data.")] = None,
) -> None:
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        if bootstrap is None:
            kafka = LocalKafka(directory=cache_directory() / "benchmark-dashboard-kafka", java_options=["-Xmx1g"])
            bootstrap = cleanup.enter_context(kafka).bootstrap
        try:
            measure(Bench(bootstrap, None, scratch), groups)
        except BenchmarkError as error:
            say(str(error))
            raise typer.Exit(1) from None


if __name__ == "__main__":
    typer.run(main)
