"""Runs `ksketch` in a fork of a process that has already imported it, which saves half a second each time.

The command still has its own process, exit code and output. But forks share one seed of `hash`, find their imports
done, and skip the interpreter's shutdown. So only commands that run to their end are forked, and none in
tests/release.
"""

import gc
import multiprocessing
import os
import subprocess
import sys
import threading
import time

# They must start no thread and read no environment variable as they are imported.
PRELOADED = [
    __name__,
    "ksketch.cli",
    "ksketch.files.reader",
    "ksketch.runner.local",
    "ksketch.runner.worker",
    "ksketch.subscriber.query",
    "rich.console",
    "rich.table",
]

allowed = False
"""Set by the tests. A fork imports the main script again, which not every script can bear."""

# multiprocessing loses an exit code when two threads ask for it at once.
_asking = threading.Lock()


class ForkedCommand:
    """Offers what the tests use of `subprocess.Popen`. Its output is appended to the two files, which may be one."""

    def __init__(self, arguments, stdout_path, stderr_path, cwd):
        self.args = [str(each) for each in arguments]
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(PRELOADED)
        self._process = context.Process(target=_run, args=(self.args, stdout_path, stderr_path, cwd, dict(os.environ)))
        with _asking:
            self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self.poll()

    def poll(self):
        with _asking:
            return self._process.exitcode

    def wait(self, timeout=None):
        started = time.monotonic()
        while self.poll() is None:
            if timeout is not None and time.monotonic() - started > timeout:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(0.02)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        if self.poll() is None:
            self._process.kill()


def _run(arguments, stdout_path, stderr_path, cwd, environment):
    from ksketch.cli import main

    # A collection would copy every page that is shared with the parent.
    gc.freeze()
    os.setsid()
    for descriptor, path in ((1, stdout_path), (2, stderr_path)):
        with open(path, "ab") as file:
            os.dup2(file.fileno(), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    sys.argv = ["ksketch", *arguments]
    main()
