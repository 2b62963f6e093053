"""Runs jobs live and side by side, and measures what they write to the broker's disk against their input.

    python -m benchmarks.worker.written [JOB ...] [--warm-up 11] [--minutes 10]

A cell is first stored after ten minutes, so a shorter warm-up leaves out most of the state topic's bytes.
"""

import argparse
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.worker import report
from benchmarks.worker.bench import KSKETCH, TIMEOUT, Bench, BenchmarkError, require_exact
from benchmarks.worker.contenders import release
from benchmarks.worker.delays import Delays
from benchmarks.worker.feed import Feed
from benchmarks.worker.process import Measured
from benchmarks.worker.workload import RECORD_BYTES, Workload
from ksketch.broker import LocalKafka

KINDS = ["partials", "state", "summaries", "live", "others"]
# Measuring starts and ends this far into a minute, where no window is being closed.
_PHASE_SECONDS = 30
_LOOK_EVERY = 10.0
_MOST_MADE_IN_TIME = 20_000
"""Records a second. Those of a faster feed are made beforehand, which takes 1.2 GB for each minute."""
_BROKER = {"log.cleaner.min.compaction.lag.ms": 86_400_000, "log.retention.check.interval.ms": 10_000}
_INPUT = {"retention.ms": "-1", "retention.bytes": str(2**28), "segment.bytes": str(2**26)}


@dataclass(frozen=True)
class Case:
    title: str
    rate: int
    groups: int = 200
    window_minutes: int = 1
    sample: bool = True
    timed: bool = False
    code: str = "edition 2"
    """Or "edition 1", or "release"."""


_EDITION_2 = {
    "trickle": Case("1 a second", 1),
    "slow": Case("100 a second", 100),
    "standard": Case("1,000 a second", 1000, timed=True),
    "no-sample": Case("1,000 a second, no sample", 1000, sample=False),
    "hopping": Case("1,000 a second, 1h every 1m", 1000, window_minutes=60),
    "groups": Case("5,000 a second, 5,000 groups", 5000, groups=5000),
    "fast": Case("100,000 a second", 100_000),
}
CASES = {
    name + suffix: replace(case, code=code)
    for name, case in _EDITION_2.items()
    for suffix, code in (("", "edition 2"), ("-edition-1", "edition 1"), ("-release", "release"))
}
DEFAULT_CASES = [*(name for name in _EDITION_2 if name != "fast"), "standard-edition-1", "standard-release"]


class Disk:
    """The bytes that a job's topics have taken, with segments that retention has deleted since."""

    def __init__(self, data: Path, name: str) -> None:
        self._data, self._name = data, name
        self._sizes: dict[Path, int] = {}

    def look(self) -> Counter[str]:
        for segment in self._data.glob(f"{self._name}-*/*.log"):
            with suppress(FileNotFoundError):
                self._sizes[segment] = segment.stat().st_size
        taken: Counter[str] = Counter()
        for segment, size in self._sizes.items():
            kind = segment.parent.name.removeprefix(f"{self._name}-").rpartition("-")[0]
            if kind != "input":
                taken[kind if kind in KINDS else "others"] += size
        return taken


def measure(bench: Bench, data: Path, case: Case, warm_up: int, minutes: int) -> tuple[dict, dict]:
    """The share of the input that each kind of topic took, and the delays of a timed case."""
    # A hopping window is full only after a history of its length.
    history, per_minute = case.window_minutes - 1, case.rate * 60
    workload = Workload((history + warm_up + minutes + 1) * per_minute, case.groups, per_window=per_minute)
    with bench.fresh_name() as name, ExitStack() as running:
        topic, disk = f"{name}-input", Disk(data, name)
        bench.create(topic, workload.partitions, _INPUT)
        command = _command(bench, case, name, topic)
        feed = Feed(bench, topic, workload, case.rate, made_beforehand=case.rate > _MOST_MADE_IN_TIME)
        feed.send_at_once(history * per_minute)
        _run_to_end(bench, command)
        worker = running.enter_context(Measured(command, bench.scratch))
        bench.wait_until_shared(name, [worker.require_running])
        if case.timed:
            topics = {f"{name}-summaries", f"{name}-live"} & bench.topics().keys()
            delays = running.enter_context(Delays(bench, sorted(topics)))
        feed.start()
        started, readings = time.monotonic(), []
        for minute in (warm_up, warm_up + minutes):
            while (left := started + minute * 60 + _PHASE_SECONDS - time.monotonic()) > 0:
                worker.require_running()
                disk.look()
                time.sleep(min(left, _LOOK_EVERY))
            readings.append((disk.look(), feed.sent))
        feed.stopping = True
        feed.join(TIMEOUT)
        worker.signal(signal.SIGTERM)
        worker.wait()
        _run_to_end(bench, command)
        require_exact(bench.published_counts(name), replace(workload, records=feed.sent), case.window_minutes)
    (before, sent_before), (after, sent_after) = readings
    if sent_after - sent_before < 0.98 * minutes * per_minute:
        raise BenchmarkError(f"The feed of {case.title} fell behind. Run fewer jobs at once.")
    shares = {kind: (after[kind] - before[kind]) / ((sent_after - sent_before) * RECORD_BYTES) for kind in KINDS}
    return shares, delays.figures(workload, feed, range(warm_up, warm_up + minutes)) if case.timed else {}


def _command(bench: Bench, case: Case, name: str, topic: str) -> list[str]:
    # A long `idle` keeps the history's last windows open until the feed starts.
    options = {"idle": "1h"} if case.window_minutes > 1 else {}
    job = bench.standard_job(name, topic, 2 if case.code == "edition 2" else 1, **options)
    summary = job["summaries"]["by_endpoint"]
    summary["window"] = {"size": f"{case.window_minutes}m", "every": "1m"}
    if not case.sample:
        del summary["metrics"]["examples"]
    return [*(release() if case.code == "release" else [KSKETCH]), "run", bench.save(job)]


def _run_to_end(bench: Bench, command: list[str]) -> None:
    with Measured([*command, "--until-end"], bench.scratch) as worker:
        worker.wait()


def _tables(cases: list[Case], results: list[tuple[dict, dict]]) -> str:
    written, timed = [], []
    for case, (shares, delays) in zip(cases, results, strict=True):
        total = sum(shares.values())
        a_day = f"{total * case.rate * RECORD_BYTES * 86_400 / 1e9:,.1f} GB"
        written.append([case.title, case.code, *(f"{share:.1%}" for share in [*shares.values(), total]), a_day])
        if delays:
            timed.append([case.title, case.code, *(f"{seconds:.2f}" for seconds in delays.values())])
    tables = [report.table(["Job", "Code", *map(str.capitalize, KINDS), "In all", "A day"], written)]
    if timed:
        header = ["Seconds", "Code", "To a draft, p50", "p99", "Window's end to its last final, mean", "Most"]
        tables.append(report.table(header, timed))
    return "\n\n".join(tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"Any of: {', '.join(CASES)}.")
    parser.add_argument("--warm-up", type=int, default=11, help="Minutes before measuring.")
    parser.add_argument("--minutes", type=int, default=10)
    options = parser.parse_args()
    if unknown := set(options.jobs) - CASES.keys():
        parser.error(f"{', '.join(sorted(unknown))}: --help lists the jobs.")
    cases = [CASES[name] for name in options.jobs or DEFAULT_CASES]
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalKafka(directory=Path(scratch, "kafka"), properties=_BROKER, java_options=["-Xmx1g"]) as kafka,
        ThreadPoolExecutor(len(cases)) as pool,
    ):
        bench, data = Bench(kafka.bootstrap, None, Path(scratch)), kafka.nodes[0].data
        try:
            results = list(pool.map(lambda case: measure(bench, data, case, options.warm_up, options.minutes), cases))
        except BenchmarkError as error:
            raise SystemExit(str(error)) from None
    print(_tables(cases, results))
    print(f"\n{options.minutes} minutes after {options.warm_up} of warm-up. {report.machine()['hardware']}.")


if __name__ == "__main__":
    main()
