"""Each contender reads a whole topic once in a process of its own, and has its counts checked."""

import json
import signal
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from benchmarks.worker.bench import KSKETCH, Bench, BenchmarkError, require_equal, require_exact
from benchmarks.worker.changes import (
    CHANGES,
    LONGER_RECORDS,
    MORE_GROUPS,
    NO_CHANGE,
    STANDARD_SUMMARY,
    TWO_CONDITIONS,
    Change,
    expected_counts,
)
from benchmarks.worker.installs import FAUST, QUIX, STREAMS_JVM, STREAMS_JVM_FOR_MANY_GROUPS, python_peer, streams_peer
from benchmarks.worker.process import Measured, Usage
from benchmarks.worker.workload import Workload
from harness.release import COMMIT, ReleaseUnavailable, release_command
from ksketch.kafka.connection import FETCH_SETTINGS

EXACTLY_ONCE = "exactly once; state in Kafka"
VOLATILE = "at least once; state in memory, lost in a crash; one process only"
WORKER_COUNTS = (1, 2, 4, 8)
_FEW_RECORDS = 120


@dataclass
class Run:
    """The cost of one pass over a topic, from the start of the process to its end."""

    records: int
    seconds: float = 0
    cpu_seconds: float = 0
    peak_bytes: int = 0
    broker_cpu_seconds: float | None = None
    merge_cpu_seconds: float | None = None

    def add(self, usage: Usage) -> None:
        self.seconds = max(self.seconds, usage.seconds)
        self.cpu_seconds += usage.cpu_seconds
        self.peak_bytes += usage.peak_bytes


@dataclass(frozen=True)
class Contender:
    title: str
    guarantee: str
    workload: Workload
    run: Callable[[Bench, Workload], Run]


def contenders(records: int, slow_records: int) -> dict[str, Contender]:
    standard, prefix = Workload(records), Workload(slow_records)
    faust = partial(run_peer, lambda: python_peer("faust_app.py", FAUST))
    quix = partial(run_peer, lambda: python_peer("quix_app.py", QUIX))

    def ksketch(title: str, run: Callable[..., Run] = run_ksketch, **changes: object) -> Contender:
        return Contender(title, EXACTLY_ONCE, replace(standard, **changes), run)

    def changed(change: Change, length: int = records) -> Contender:
        run = partial(run_ksketch, change=change)
        return ksketch(f"ksketch, {change.title}", run, records=length, **change.workload)

    def streams(change: Change, options: tuple[str, ...] = STREAMS_JVM) -> Contender:
        title = "Kafka Streams" if change is NO_CHANGE else f"Kafka Streams, {change.title}"
        run = partial(run_peer, partial(streams_peer, options), change=change)
        guarantee = f"exactly_once_v2; state in Kafka; {' '.join(options)}"
        return Contender(title, guarantee, replace(standard, **change.workload), run)

    return {
        "ksketch": ksketch("ksketch"),
        "edition-1": ksketch("ksketch, edition 1", partial(run_ksketch, edition=1)),
        "release": ksketch(f"ksketch, release {COMMIT}", run_release),
        "bare": Contender("Bare consume() loop", "none; only reads values", standard, run_bare),
        "plain": Contender("Plain loop", "none; publishes nothing", standard, run_plain),
        "streams": streams(NO_CHANGE),
        "streams-avro": streams(CHANGES["avro"]),
        "streams-where": streams(CHANGES["where"]),
        "streams-groups": streams(CHANGES["groups"], STREAMS_JVM_FOR_MANY_GROUPS),
        "faust": Contender("Faust", VOLATILE, prefix, faust),
        "quix": Contender("Quix Streams", VOLATILE, prefix, quix),
        "partitions": ksketch("ksketch, 120 partitions", partitions=120),
        "malformed": ksketch("ksketch, 1% malformed", malformed_percent=1),
        **{name: changed(change) for name, change in CHANGES.items()},
        "start-up": ksketch("ksketch, start-up", records=_FEW_RECORDS),
        "groups-2000": changed(MORE_GROUPS),
        **{name: changed(change, records // 10) for name, change in LONGER_RECORDS.items()},
        **{f"workers-{n}": ksketch(f"ksketch --workers {n}", partial(run_ksketch, workers=n)) for n in WORKER_COUNTS},
        **{
            f"roles-{n}": ksketch(f"ksketch, {n} sketch + 1 merge", partial(run_roles, workers=n))
            for n in WORKER_COUNTS
        },
    }


def run_bare(bench: Bench, workload: Workload) -> Run:
    with bench.fresh_name() as name:
        run, output = _measure(bench, workload, _peer(python_peer("bare.py"), bench, workload, name))
    if json.loads(output) != [workload.records, workload.bytes]:
        raise BenchmarkError(f"The bare loop read {output.strip()} records and bytes of {workload.topic}.")
    return run


def run_plain(bench: Bench, workload: Workload) -> Run:
    with bench.fresh_name() as name:
        run, output = _measure(bench, workload, _peer(python_peer("plain.py"), bench, workload, name))
    require_exact(Counter({(start, group): count for start, group, count in json.loads(output)}), workload)
    return run


def run_peer(install: Callable[[], list[str]], bench: Bench, workload: Workload, change: Change = NO_CHANGE) -> Run:
    """Only Kafka Streams knows any change."""
    summary = change.summaries[STANDARD_SUMMARY]
    exact = expected_counts(workload, summary)
    job = {"counted": exact.total(), "filtered": summary.where is TWO_CONDITIONS}
    if workload.format == "avro":
        job["avro"] = change.input["schema"]
    with bench.fresh_name() as name:
        bench.create(f"{name}-summaries", 4)
        run, _ = _measure(bench, workload, _peer(install(), bench, workload, name, **job))
        require_equal(bench.published_counts(name), exact)
    return run


def run_ksketch(
    bench: Bench, workload: Workload, workers: int = 1, edition: int = 2, change: Change = NO_CHANGE
) -> Run:
    with bench.fresh_name() as name:
        job_file = bench.save(change.applied_to(bench.standard_job(name, workload.topic, edition)))
        return _run_to_end(bench, workload, name, [KSKETCH, "run", job_file, *_workers(workers)], change)


def run_release(bench: Bench, workload: Workload) -> Run:
    with bench.fresh_name() as name:
        job_file = bench.job_file(name, workload.topic, 1)
        return _run_to_end(bench, workload, name, [*release(), "run", job_file])


def release() -> list[str]:
    try:
        return release_command()
    except ReleaseUnavailable as error:
        raise BenchmarkError(str(error)) from None


def _run_to_end(bench: Bench, workload: Workload, name: str, command: list[str], change: Change = NO_CHANGE) -> Run:
    run, _ = _measure(bench, workload, [*command, "--until-end"])
    check_ksketch(bench, workload, name, change)
    return run


def run_roles(bench: Bench, workload: Workload, workers: int) -> Run:
    """The stages run side by side. One after the other, the merge stage would publish far less often."""
    with bench.fresh_name() as name:
        command = [*bench.launcher, *bench.ksketch_run(name, workload.topic)]
        sketch_command = [*command, "--role", "sketch", "--until-end", *_workers(workers)]
        with _run(bench, workload) as run, Measured([*command, "--role", "merge"], bench.scratch) as merge:
            with Measured(sketch_command, bench.scratch) as sketch:
                run.add(sketch.wait())
            bench.wait_until_read(f"{name}-merge", f"{name}-partials", merge.require_running)
            merge.signal(signal.SIGTERM)
            run.add(usage := merge.wait())
            run.merge_cpu_seconds = usage.cpu_seconds
        check_ksketch(bench, workload, name)
    return run


def check_ksketch(bench: Bench, workload: Workload, name: str, change: Change = NO_CHANGE) -> None:
    published = bench.counts_by_summary(name)
    for label, summary in change.summaries.items():
        require_equal(published[label], expected_counts(workload, summary))
    if (dead := sum(1 for _ in bench.read([f"{name}-dead-letters"]))) != workload.malformed:
        raise BenchmarkError(f"{workload.malformed:,} records are malformed, but there are {dead:,} dead letters.")


def _workers(count: int) -> list[str]:
    return ["--workers", str(count)] if count > 1 else []


def _peer(command: list[str], bench: Bench, workload: Workload, name: str, **job: object) -> list[str]:
    task = {"bootstrap": bench.bootstrap, "topic": workload.topic, "records": workload.records}
    return [*command, json.dumps({**task, **job, "name": name, "fetch": FETCH_SETTINGS})]


@contextmanager
def _run(bench: Bench, workload: Workload) -> Iterator[Run]:
    run, before = Run(workload.records), bench.broker_cpu()
    yield run
    if before is not None:
        run.broker_cpu_seconds = bench.broker_cpu() - before


def _measure(bench: Bench, workload: Workload, command: list[str]) -> tuple[Run, str]:
    with _run(bench, workload) as run, Measured([*bench.launcher, *command], bench.scratch) as process:
        run.add(process.wait())
        return run, process.output()
