"""Runs a command, and measures it and its child processes from outside."""

import os
import signal
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import psutil

from benchmarks.worker.bench import BenchmarkError
from ksketch.broker.tether import Tether

SAMPLE_SECONDS = 0.2
LONGEST_RUN = 1800


@dataclass
class Usage:
    seconds: float
    cpu_seconds: float
    peak_bytes: int


class Measured:
    def __init__(self, command: list[str], directory: Path) -> None:
        self._command = command
        self._output, self._errors = (tempfile.TemporaryFile("w+") for _ in range(2))  # noqa: SIM115
        self._started = time.monotonic()
        self._process = subprocess.Popen(
            command, cwd=directory, stdout=self._output, stderr=self._errors, start_new_session=True
        )
        self._tether = Tether(self._process.pid)
        self._cpu: dict[int, float] = {}
        self._peaks: dict[int, int] = {}
        self._ended = threading.Event()
        threading.Thread(target=self._reap, daemon=True).start()
        threading.Thread(target=self._sample, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.signal(signal.SIGKILL)
        self._ended.wait()
        self._output.close()
        self._errors.close()

    def signal(self, number: int) -> None:
        """Signals the whole process group, and blocks until the command has ended."""
        if not self._ended.is_set():
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, number)
            self._ended.wait(60)

    def require_running(self) -> None:
        if self._ended.is_set():
            raise self._failure(f"ended early, with status {self._process.returncode}")

    def wait(self) -> Usage:
        if not self._ended.wait(LONGEST_RUN):
            raise self._failure(f"did not end in {LONGEST_RUN} s")
        if self._process.returncode != 0:
            raise self._failure(f"ended with status {self._process.returncode}")
        # The kernel's figure is exact, but lacks any child that the command did not wait for.
        cpu = max(self._reaped_cpu, sum(self._cpu.values()))
        return Usage(self._seconds, cpu, sum(self._peaks.values()))

    def output(self) -> str:
        self._output.seek(0)
        return self._output.read()

    def _failure(self, what: str) -> BenchmarkError:
        self._errors.seek(0)
        return BenchmarkError(f"{' '.join(self._command)[:300]} {what}:\n{self._errors.read()[-3000:]}")

    def _reap(self) -> None:
        _, status, usage = os.wait4(self._process.pid, 0)
        self._seconds = time.monotonic() - self._started
        self._reaped_cpu = usage.ru_utime + usage.ru_stime
        self._process.returncode = os.waitstatus_to_exitcode(status)
        self._tether.release()
        self._ended.set()

    def _sample(self) -> None:
        while not self._ended.wait(SAMPLE_SECONDS):
            with suppress(psutil.Error, OSError):
                root = psutil.Process(self._process.pid)
                for process in [root, *root.children(recursive=True)]:
                    self._cpu[process.pid] = sum(process.cpu_times()[:2])
                    self._peaks[process.pid] = max(self._peaks.get(process.pid, 0), _peak_rss(process))


def _peak_rss(process: psutil.Process) -> int:
    """Not wait4's figure, which starts from the size of the process that forked."""
    if psutil.LINUX:
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return process.memory_info().rss
