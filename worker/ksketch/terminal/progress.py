"""A progress bar on standard error, if that is a terminal."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_QUIET_SECONDS = 0.5


def has_terminal() -> bool:
    return sys.stderr.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None] | None]:
    """Yields what to call with the task, how much is done, and the total. Work that is over at once shows no bar."""
    with ExitStack() as cleanup:
        yield _Bar(cleanup).show if has_terminal() else None


class _Bar:
    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup, self._shown_from = cleanup, time.monotonic() + _QUIET_SECONDS
        self._progress: Any = None
        self._task: Any = None
        self._title = ""

    def show(self, title: str, done: int, total: int) -> None:
        if self._progress is None:
            if time.monotonic() < self._shown_from:
                return
            self._start()
        if title != self._title:
            self._title = title
            self._progress.reset(self._task, description=title, completed=done, total=total or None, visible=True)
        self._progress.update(self._task, completed=done, total=total or None)

    def _start(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        self._progress = Progress(console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
        self._task = self._progress.add_task("", visible=False)
        self._cleanup.enter_context(self._progress)
        # A second Ctrl-C ends the process with no time to bring the cursor back.
        console.show_cursor()
