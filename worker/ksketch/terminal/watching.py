"""Shows a job's summaries in the way that suits standard output."""

import io
import sys
from collections.abc import Callable, Iterable

from rich.console import Console
from rich.text import Text

from ksketch.core.text import printable
from ksketch.subscriber.present import Present
from ksketch.terminal.choice import Choice
from ksketch.terminal.lines import Lines
from ksketch.terminal.screen import Screen

POLL_SECONDS = 0.1


def has_screen() -> bool:
    return sys.stdout.isatty() and not Console().is_dumb_terminal


def open_view(choice: Choice, heading: Callable[[], Iterable[Text]], screen: bool, once: bool) -> Screen | Lines:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Users' text may hold characters that the output's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    return Screen(choice, heading, Console()) if screen else Lines(choice, once)


class Watch:
    def __init__(self, choice: Choice, screen: bool, until_end: bool) -> None:
        self._choice, self._screen, self._until_end = choice, screen, until_end
        # A plain flag: a signal handler must not take a lock.
        self._stopping = False

    def stop(self) -> None:
        self._stopping = True

    def run(self) -> None:
        present = Present(self._choice.job)
        try:
            if self._until_end:
                present.feed.require_topic()
            with open_view(self._choice, lambda: self._heading(present), self._screen, once=self._until_end) as view:
                while not self._stopping and not (self._until_end and present.caught_up):
                    view.show(present.poll(POLL_SECONDS))
        finally:
            present.close()

    def _heading(self, present: Present) -> list[Text]:
        job = self._choice.job
        source = printable(f"  {job.summary_topic} at {job.bootstrap}")
        return [
            Text.assemble((job.name, "bold"), (source, "dim"), ("" if present.caught_up else "  catching up", "yellow"))
        ]
