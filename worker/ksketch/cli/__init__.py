"""The `ksketch` command. Each subcommand is one file, and imports what is slow only when it runs."""

import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from ksketch.cli.alert import alert
from ksketch.cli.audit import audit
from ksketch.cli.broker import broker
from ksketch.cli.check import check
from ksketch.cli.demo import demo
from ksketch.cli.exact import exact
from ksketch.cli.examples import add_examples
from ksketch.cli.explain import explain
from ksketch.cli.init import init
from ksketch.cli.peek import peek
from ksketch.cli.query import query
from ksketch.cli.recovery import dead_letters, drop, rebuild, repair, replay
from ksketch.cli.reset import reset
from ksketch.cli.run import run
from ksketch.cli.send import send
from ksketch.cli.status import status
from ksketch.cli.ui import ui
from ksketch.cli.upgrade import upgrade
from ksketch.cli.watch import watch
from ksketch.core.text import printable
from ksketch.errors import KsketchError, UnavailableError

# Typer's own tracebacks can print local variables, and those hold passwords.
app = typer.Typer(
    no_args_is_help=True, pretty_exceptions_enable=False, context_settings={"help_option_names": ["-h", "--help"]}
)

app.command()(demo)
app.command()(peek)
app.command()(init)
app.command()(run)
app.command()(watch)
app.command()(ui)
app.command()(query)
app.command()(explain)
app.command()(alert)
app.command()(exact)
app.command()(audit)
app.command()(check)
app.command()(upgrade)
app.command()(send)
app.command()(status)
app.command()(dead_letters)
app.command()(replay)
app.command()(rebuild)
app.command()(drop)
app.command()(repair)
app.command()(reset)
app.command()(broker)
add_examples(app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ksketch {version('ksketch')}")
        raise typer.Exit


@app.callback()
def _ksketch(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Live percentiles, distinct counts, heavy hitters and samples from Kafka, with error bounds."""


def main() -> None:
    try:
        app(prog_name="ksketch")
    except (KsketchError, UnavailableError) as error:
        for line in str(error).split("\n"):
            print(f"error: {printable(line)}", file=sys.stderr)
        sys.exit(1)
    except BrokenPipeError:
        # The reader left, as `head` does. Without this, the flush at exit would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
