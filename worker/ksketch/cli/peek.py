"""`ksketch peek`."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ksketch.cli.common import Bootstrap, Registry, Settings, kafka_settings, log_to_stderr, split_fields
from ksketch.core.text import printable
from ksketch.errors import MachineError, UsageError

if TYPE_CHECKING:
    from ksketch.terminal.answer_table import Row
    from ksketch.wire.summary import SummaryDict

_GROUPS_ON_A_SCREEN = 20


def peek(
    topic: Annotated[str | None, typer.Argument(help="The topic to read.", show_default=False)] = None,
    file: Annotated[str | None, typer.Option(help="Read this file (- for standard input) in place of a topic.")] = None,
    by: Annotated[list[str] | None, typer.Option(metavar="FIELD", help="Group by this. Repeatable.")] = None,
    quantiles: Annotated[
        list[str] | None, typer.Option(metavar="FIELD", help="Give its p50, p90 and p99. Repeatable.")
    ] = None,
    distinct: Annotated[
        list[str] | None, typer.Option(metavar="FIELD", help="Count its distinct values. Repeatable.")
    ] = None,
    top: Annotated[
        list[str] | None, typer.Option(metavar="FIELD", help="List its most frequent values. Repeatable.")
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="EXPRESSION", help="Only these events, such as 'status >= 500'.")
    ] = None,
    last: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Only this long before now, or before a file's newest event.")
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Read a whole topic, not only its newest million offsets.")
    ] = False,
    sort: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Highest first, such as ms.p99. By default, count.")
    ] = None,
    format: Annotated[Literal["table", "json", "csv"], typer.Option()] = "table",
    bootstrap: Bootstrap = "localhost:9092",
    setting: Settings = None,
    registry: Registry = None,
) -> None:
    """Summarise a topic or a file now, with no job file. It only reads."""
    from ksketch.subscriber.sorting import Sorting
    from ksketch.verification.peek import Asked, Peek

    if bool(topic) == bool(file):
        raise UsageError("Name either a topic, or a file with --file.")
    if last and everything:
        raise UsageError("--last and --all choose different records. Remove one.")
    log_to_stderr(beside_bar=True)
    fields = split_fields(by), split_fields(quantiles), split_fields(distinct), split_fields(top)
    asked = Asked(*fields, where, None if last is None else _parse_last(last), everything)
    with _rereadable(file) as path:
        peeking = Peek(topic, path, kafka_settings(bootstrap, setting), registry, asked)
        sorting = Sorting(peeking.columns, sort or ())
        answers = [(peeking.columns.values(record), record) for record in peeking.run()]
    sorting.sort(answers)
    _print([record for _, record in answers], peeking.fields, format)
    sys.stdout.flush()
    print(printable(" ".join(peeking.notes)), file=sys.stderr)


def _parse_last(text: str) -> int:
    from ksketch.core.options import parse_duration

    with suppress(ValueError):
        if length := parse_duration(text):
            return length
    raise UsageError(f"--last takes a length such as 15m or 2h, not {text!r}.")


@contextmanager
def _rereadable(file: str | None) -> Iterator[str | None]:
    """A file is sampled and then read, but a pipe gives its bytes only once."""
    if file is None or not (file == "-" or Path(file).is_fifo() or Path(file).is_char_device()):
        yield file
        return
    with tempfile.TemporaryDirectory(prefix="ksketch-") as folder:
        try:
            with open(0 if file == "-" else file, "rb") as source, Path(folder, "input").open("wb") as copy:
                shutil.copyfileobj(source, copy)
        except OSError as error:
            raise MachineError(f"Cannot copy the input to {folder}: {error.strerror}. See TMPDIR.") from None
        yield copy.name


def _print(records: "list[SummaryDict]", fields: list[str], format: str) -> None:
    import msgspec

    from ksketch.subscriber.flat import flatten
    from ksketch.terminal.answer_table import print_rows_as_csv, print_table
    from ksketch.terminal.watching import has_screen

    if format == "json":
        sys.stdout.buffer.writelines(msgspec.json.encode(record) + b"\n" for record in records)
    elif format == "csv":
        print_rows_as_csv([flatten(record, fields) for record in records])
    elif len(records) > 1 and has_screen():
        _print_to_fit(records)
    else:
        print_table([_row(record, fields, all_items=len(records) == 1) for record in records])


def _print_to_fit(records: "list[SummaryDict]") -> None:
    from rich.console import Console

    from ksketch.terminal.table import summary_table

    console = Console()
    shown = [record | {"window": None, "final": False} for record in records[:_GROUPS_ON_A_SCREEN]]
    table, is_whole = summary_table(shown, console.width)
    console.print(table)
    left_out = [f"{len(records) - len(shown):,} more groups"] if len(records) > len(shown) else []
    if not is_whole:
        left_out.append("more columns")
    if left_out:
        console.print(f"A pipe or --format csv gives {' and '.join(left_out)}.", style="dim", highlight=False)


def _row(record: "SummaryDict", fields: list[str], all_items: bool) -> "Row":
    from ksketch.subscriber.flat import group_cells, metric_cells

    row = [*group_cells(record, fields), ("count", record["count"])]
    for name, entry in record["metrics"].items():
        if not (all_items and entry.get("items")):
            row += metric_cells({"metrics": {name: entry}})
            continue
        for rank, each in enumerate(entry["items"], 1):
            label = f"{name}.{rank}"
            row += [(label, each["item"]), (f"{label}.lower", each["lower"]), (f"{label}.upper", each["upper"])]
    return row
