"""The rows of `query` and `peek`, as a plain table and as CSV."""

import csv
import sys
from collections.abc import Iterable
from typing import Any

from ksketch.subscriber.flat import as_text, csv_cell
from ksketch.terminal.plain_table import aligned, number

Row = list[tuple[str, Any]]


def print_csv(lines: Iterable[Iterable[Any]]) -> None:
    csv.writer(sys.stdout, lineterminator="\n").writerows(map(csv_cell, line) for line in lines)


def print_rows_as_csv(rows: list[Row]) -> None:
    if rows:
        print_csv([[name for name, _ in rows[0]], *([value for _, value in row] for row in rows)])


def print_table(rows: list[Row]) -> None:
    """Bounds stand beside their estimate. One row is printed downwards."""
    if not rows:
        return
    cells = [_with_bounds(row) for row in rows]
    headings = [as_text(name) for name, _ in cells[0]]
    texts = [[text for _, text in row] for row in cells]
    table = [headings, *texts] if len(rows) > 1 else list(map(list, zip(headings, texts[0], strict=True)))
    print("\n".join(aligned(table)))


def _with_bounds(row: Row) -> list[tuple[str, str]]:
    """The row's text by column, where the bounds have joined their estimate."""
    cells: list[tuple[str, str]] = []
    values = dict(row)
    for name, value in row:
        if name.endswith((".lower", ".upper")) and cells and name.rpartition(".")[0] == cells[-1][0]:
            continue
        text, lower, upper = number(value), values.get(f"{name}.lower"), values.get(f"{name}.upper")
        if lower is not None and not lower == upper == value:
            text += f" [{number(lower)}]" if lower == upper else f" [{number(lower)}..{number(upper)}]"
        cells.append((name, text))
    return cells
