"""Runs several worker processes, and replaces any that dies."""

import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable

_LOOK_SECONDS = 0.05
_RESTART_SECONDS = 1.0
_LEAVE_SECONDS = 30.0

log = logging.getLogger("ksketch")


class Supervisor:
    """A worker stops when its standard input closes, so none outlives the supervisor, however that ends."""

    def __init__(self, commands: list[list[str]], until_end: bool) -> None:
        self._commands, self._until_end = commands, until_end
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True

    def run(self) -> int:
        """Blocks, and returns the exit status. A worker that exits with an error has said why, and stops them all."""
        workers = dict(enumerate(map(_start, self._commands)))
        failed = False
        while workers and not self._stopping and not failed:
            time.sleep(_LOOK_SECONDS)
            for index, worker in list(workers.items()):
                if (status := worker.poll()) is None:
                    continue
                _release(workers.pop(index))
                failed |= status > 0
                if status < 0 or (status == 0 and not self._until_end):
                    log.warning("Worker %d ended with status %d. Starting another", worker.pid, status)
                    time.sleep(_RESTART_SECONDS)
                    workers[index] = _start(self._commands[index])
        for worker in workers.values():
            _release(worker)
        deadline = time.monotonic() + _LEAVE_SECONDS
        for worker in workers.values():
            try:
                failed |= worker.wait(max(0.0, deadline - time.monotonic())) != 0
            except subprocess.TimeoutExpired:
                worker.kill()
                failed = True
        return int(failed)


def stop_with_supervisor(stop: Callable[[], None]) -> None:
    """For a supervised worker."""

    def wait() -> None:
        os.read(sys.stdin.fileno(), 1)
        stop()

    threading.Thread(target=wait, name="supervised", daemon=True).start()


def _start(command: list[str]) -> "subprocess.Popen[bytes]":
    # Its own session, so that Ctrl-C reaches only the supervisor.
    return subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)


def _release(worker: "subprocess.Popen[bytes]") -> None:
    if worker.stdin:
        worker.stdin.close()
