"""What the commands share."""

import json
import logging
import shutil
import signal
import sys
import textwrap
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
Bootstrap = Annotated[str, typer.Option(envvar="KAFKA_BOOTSTRAP", metavar="HOST:PORT")]
Settings = Annotated[
    list[str] | None, typer.Option("-X", metavar="KEY=VALUE", help="A librdkafka setting. Repeatable.")
]
Registry = Annotated[str | None, typer.Option(envvar="SCHEMA_REGISTRY_URL", metavar="URL")]

_ERASE_LINE = "\r\x1b[2K"
_NARROWEST, _WIDEST = 40, 120


def parse_moment(text: str | None) -> int | None:
    """Epoch milliseconds."""
    from ksketch.decoding import moments

    return moments.parse_moment(text)


def split_fields(flags: list[str] | None) -> list[str]:
    return [field for each in flags or () for field in each.split(",")]


def kafka_settings(bootstrap: str, settings: list[str] | None) -> dict[str, str]:
    if not all("=" in each for each in settings or ()):
        raise UsageError("-X takes KEY=VALUE, such as -X security.protocol=SSL.")
    return {"bootstrap.servers": bootstrap} | dict(each.split("=", 1) for each in settings or ())


def wrapped(text: str, opening: str) -> str:
    """A terminal gets lines that fit it, indented by the opening. A pipe gets one line, for grep."""
    if not sys.stdout.isatty():
        return opening + text
    width = max(_NARROWEST, min(shutil.get_terminal_size().columns, _WIDEST))
    lines = textwrap.wrap(text, width - len(opening), break_long_words=False, break_on_hyphens=False)
    return opening + ("\n" + " " * len(opening)).join(lines)


class _TextFormatter(logging.Formatter):
    def __init__(self, opening: str) -> None:
        super().__init__("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
        self._opening = opening

    def formatMessage(self, record: logging.LogRecord) -> str:
        return self._opening + printable(super().formatMessage(record))


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": when, "level": record.levelname.lower(), "pid": record.process, "message": record.getMessage()}
        return json.dumps(entry)


def log_to_stderr(as_json: bool = False, beside_bar: bool = False) -> None:
    """With `beside_bar`, a line on a terminal takes the place of the progress bar, which is then drawn below it."""
    from ksketch.terminal.progress import has_terminal

    handler, opening = logging.StreamHandler(), _ERASE_LINE if beside_bar and has_terminal() else ""
    text = _TextFormatter(opening)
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
