"""What the commands share."""

import json
import logging
import shutil
import signal
import sys
import textwrap
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from ksketch.core.text import printable
from ksketch.errors import UsageError

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job file.", show_default=False)]
From = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="ISO 8601, in UTC unless stated, or how long ago, as 2h.")
]
To = Annotated[str | None, typer.Option("--to", metavar="TIME", help="The end, which is not included.")]


_NARROWEST, _WIDEST = 40, 120


def parse_moment(text: str | None) -> int | None:
    """Epoch milliseconds."""
    from ksketch.core.options import parse_duration
    from ksketch.decoding.timestamps import EARLIEST, LATEST, parse_time

    if text is None:
        return None
    if (moment := parse_time(text)) is not None and EARLIEST <= moment < LATEST:
        return moment
    try:
        return time.time_ns() // 1_000_000 - parse_duration(text.removeprefix("-"))
    except ValueError:
        raise UsageError(f"{text!r} is not a time. Write 2026-01-05T10:00:00Z, or 2h for two hours ago.") from None


def wrapped(text: str, opening: str) -> str:
    """A terminal gets lines that fit it, indented by the opening. A pipe gets one line, for grep."""
    if not sys.stdout.isatty():
        return opening + text
    width = max(_NARROWEST, min(shutil.get_terminal_size().columns, _WIDEST))
    lines = textwrap.wrap(text, width - len(opening), break_long_words=False, break_on_hyphens=False)
    return opening + ("\n" + " " * len(opening)).join(lines)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": when, "level": record.levelname.lower(), "pid": record.process, "message": record.getMessage()}
        return json.dumps(entry)


def log_to_stderr(as_json: bool = False) -> None:
    handler = logging.StreamHandler()
    text = _TextFormatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JsonFormatter() if as_json else text)
    logging.getLogger("ksketch").addHandler(handler)
    logging.getLogger("ksketch").setLevel(logging.INFO)


def on_stop_signal(stop: Callable[[], None]) -> None:
    """Calls `stop` on SIGTERM or Ctrl-C. A second Ctrl-C ends the process at once."""

    def handle(number: int, _: object) -> None:
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        stop()

    signal.signal(signal.SIGINT, handle)
    signal.signal(signal.SIGTERM, handle)
