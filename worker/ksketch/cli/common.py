"""What the commands share."""

import json
import logging
import signal
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from ksketch.text import printable

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job file.", show_default=False)]


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "level": record.levelname.lower(), "pid": record.process, "message": record.getMessage()}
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
