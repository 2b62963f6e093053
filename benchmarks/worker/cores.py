"""Gives the contenders one core, and the broker and this process another."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from benchmarks.worker.bench import Bench, BenchmarkError


def require_two_cores(bench: Bench) -> None:
    if not psutil.LINUX or len(os.sched_getaffinity(0)) < 2:
        raise BenchmarkError("--pin needs Linux and two cores.")
    if bench.broker_pid is None:
        raise BenchmarkError("With --bootstrap, --pin needs --broker-pid.")


@contextmanager
def pinned(bench: Bench) -> Iterator[None]:
    before = {pid: os.sched_getaffinity(pid) for pid in (os.getpid(), bench.broker_pid)}
    ours, *_, theirs = sorted(before[os.getpid()])
    try:
        for pid in before:
            _move(pid, {ours})
        bench.launcher = ["taskset", "--cpu-list", str(theirs)]
        yield
    finally:
        bench.launcher = []
        for pid, cores in before.items():
            _move(pid, cores)


def _move(pid: int, cores: set[int]) -> None:
    """Each thread has its own cores, and hands them on to those that it starts."""
    for thread in psutil.Process(pid).threads():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, cores)
