"""Measurements of many small groups: their memory, and the time to restore them."""

import time
from signal import SIGKILL, SIGTERM

from benchmarks.worker.bench import Bench, BenchmarkError
from benchmarks.worker.contenders import check_ksketch
from benchmarks.worker.live import EVERY_ROUTE
from benchmarks.worker.probes import Probes
from benchmarks.worker.process import Measured
from benchmarks.worker.workload import START, Workload, endpoint

EVENTS = 10


def small_groups(groups: int, windows: int) -> Workload:
    return Workload(groups * EVENTS * windows, groups, per_window=groups * EVENTS, zipf=False)


def memory(bench: Bench, groups: int, windows: int) -> dict[str, float]:
    workload = small_groups(groups, windows)
    bench.load(workload)
    with bench.fresh_name() as name:
        with Measured([*bench.ksketch_run(name, workload.topic), "--until-end"], bench.scratch) as worker:
            usage = worker.wait()
        check_ksketch(bench, workload, name)
    return {"groups": groups, "records": workload.records, "peak_megabytes": usage.peak_bytes / 1e6}


def restore(bench: Bench, groups: int, crash: bool = False) -> dict[str, float]:
    """From the start of a new process until it has added a record to restored groups and published them.

    After a clean stop it reads snapshots. After a crash it also replays partials.
    """
    workload = small_groups(groups, windows=1)
    with bench.fresh_name() as name:
        topic = f"{name}-input"
        bench.fill(topic, workload)
        # A long `idle` keeps the window open between the two workers.
        command = bench.ksketch_run(name, topic, idle="1h")
        if crash:
            _merge_and_crash(bench, command, name, topic)
        else:
            with Measured([*command, "--until-end"], bench.scratch) as first:
                first.wait()
        with Probes(bench, name, topic, workload.partitions, earlier=EVENTS) as probes:
            sent = [probes.send(START, endpoint(group)) for group in range(min(EVERY_ROUTE, groups))]
            started = time.monotonic()
            with Measured(command, bench.scratch) as second:
                probes.wait(sent, second.require_running)
                seconds = time.monotonic() - started
                second.signal(SIGTERM)
                usage = second.wait()
        if {probes.counts[group] for group in sent} != {EVENTS + 1}:
            raise BenchmarkError(f"The probes were not added to restored groups: {probes.counts}")
    return {"groups": groups, "seconds": seconds, "peak_megabytes": usage.peak_bytes / 1e6}


def _merge_and_crash(bench: Bench, command: list[str], name: str, topic: str) -> None:
    """Returns once the groups have noticed, so that their timeout is not counted."""
    with Measured(command, bench.scratch) as worker:
        bench.wait_until_shared(name, [worker.require_running])
        bench.wait_until_read(name, topic, worker.require_running)
        bench.wait_until_read(f"{name}-merge", f"{name}-partials", worker.require_running)
        worker.signal(SIGKILL)
    for group in (name, f"{name}-merge"):
        bench.wait_until_shared(group, [])
