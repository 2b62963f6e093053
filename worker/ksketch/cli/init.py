"""`ksketch init`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ksketch.cli.common import Bootstrap, Registry, Settings, kafka_settings
from ksketch.core.text import printable
from ksketch.errors import MachineError, UsageError

if TYPE_CHECKING:
    from ksketch.inspection.starter import Starter

_MOST_FIELDS = 40


def init(
    topic: Annotated[str | None, typer.Argument(help="The topic to sample.", show_default=False)] = None,
    file: Annotated[str | None, typer.Option(help="Sample this file in place of the topic.")] = None,
    bootstrap: Bootstrap = "localhost:9092",
    setting: Settings = None,
    registry: Registry = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Default: a file named for the job.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite the job file.")] = False,
) -> None:
    """Sample a topic or a file, and write a job file that runs as it is."""
    from pydantic import ValidationError

    from ksketch.inspection.starter import start_job

    if not topic and not file:
        raise UsageError("Name a topic to sample, or a file with --file.")
    kafka = kafka_settings(bootstrap, setting)
    try:
        starter = start_job(topic, file, kafka, registry)
    except ValidationError as error:
        raise UsageError(error.errors()[0]["msg"].removeprefix("Value error, ") + ".") from None
    output = output or Path(f"{starter.name}.yaml")
    try:
        with output.open("w" if force else "x", encoding="utf-8") as job_file:
            job_file.write(starter.text)
    except OSError as error:
        advice = "Choose another with --output" + (", or add --force" if isinstance(error, FileExistsError) else "")
        raise MachineError(f"Cannot write {output}: {error.strerror}. {advice}.") from None
    _show_profile(starter)
    print(f"\n{starter.text}")
    if starter.variables:
        print(f"Secrets are not written to the file. Set {', '.join(starter.variables)} before you run it.")
    command = shlex.join(["ksketch", "run", str(output), *(["--file", file] if file else [])])
    print(printable(f"Wrote {output}. Next: {command}"))


def _show_profile(starter: "Starter") -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table("Field", "Holds", "Present", "Distinct", "Example", box=None, pad_edge=False)
    table.columns[2].justify = table.columns[3].justify = "right"
    # Derived fields are last, and may be all that the job reads.
    for field in sorted(starter.fields, key=lambda each: each.expression is None)[:_MOST_FIELDS]:
        example = "(hidden)" if field.sensitive else printable(str(field.values[0]))[:32]
        cells = (printable(field.path), field.kind, f"{field.share:.0%}", f"{field.distinct:,}", example)
        table.add_row(*map(Text, cells))
    print(f"Sampled {starter.events:,} events.\n")
    Console().print(table)
    if len(starter.fields) > _MOST_FIELDS:
        print(f"and {len(starter.fields) - _MOST_FIELDS} more fields")
