"""Runs a command or a function under a cap on memory and CPU time, so that a runaway fails its test and no more.

The memory is in bytes of private, writable pages, and passing it raises MemoryError. macOS does not enforce it.
"""

import multiprocessing
import resource
import signal
import subprocess
from pathlib import Path

MEMORY = 500 * 2**20
CPU_SECONDS = 30


def run_capped(command, *, memory=MEMORY, cpu_seconds=CPU_SECONDS, **options):
    """As `subprocess.run`, with the output captured as text."""
    limits = f'ulimit -c 0; ulimit -d {memory // 1024}; ulimit -S -t {cpu_seconds}; exec "$@"'
    options = {"capture_output": True, "text": True, **options}
    done = subprocess.run(["sh", "-ec", limits, "sh", *map(str, command)], **options)
    _require_within_cpu(done.returncode, cpu_seconds)
    return done


def call_capped(function, *, memory=MEMORY, cpu_seconds=CPU_SECONDS):
    """Returns or raises what `function()` does in a fork, which may add `memory` to what the test already holds.

    Kafka clients and other threads do not survive a fork: use `run_capped` for those.
    """
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_call, args=(function, memory, cpu_seconds, theirs))
    child.start()
    theirs.close()
    try:
        result, error = ours.recv()
    except EOFError:
        child.join()
        _require_within_cpu(child.exitcode, cpu_seconds)
        raise AssertionError(f"The function's process ended with status {child.exitcode}.") from None
    finally:
        child.kill()
        child.join()
        ours.close()
    if error is not None:
        raise error
    return result


def _call(function, memory, cpu_seconds, answer):
    caps = {resource.RLIMIT_CORE: 0, resource.RLIMIT_DATA: _memory_held() + memory, resource.RLIMIT_CPU: cpu_seconds}
    for kind, cap in caps.items():
        resource.setrlimit(kind, (cap, resource.getrlimit(kind)[1]))
    try:
        outcome = function(), None
    except Exception as error:
        outcome = None, error
    answer.send(outcome)


def _memory_held():
    status = Path("/proc/self/status")
    return 1024 * int(status.read_text().partition("VmData:")[2].split()[0]) if status.exists() else 0


def _require_within_cpu(status, cpu_seconds):
    if status == -signal.SIGXCPU:
        raise AssertionError(f"It used more than {cpu_seconds} s of CPU time.")
