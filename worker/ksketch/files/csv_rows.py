"""CSV as people save it: any common delimiter, decimal commas, a title above the header, blank rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from ksketch.core.values import as_number, typed
from ksketch.errors import InputError
from ksketch.job.input import Csv

_LOOK_AHEAD = 2000
_DELIMITERS = ",;\t|"
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
# A number as it is spelt with each decimal mark. The other mark, or a space, may separate thousands.
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{other} '\xa0\u202f]\d{{3}})+|0|[1-9]\d*)(?:[{mark}]\d+)?(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

Row = tuple[int, list[str]]


class NotUtf8Error(InputError):
    pass


def read_csv(lines: Iterator[str], options: Csv, wanted: set[str]) -> Iterator[dict[str, Any]]:
    """A value that could be two numbers stops the reading if its column is `wanted`, and otherwise stays text."""
    csv.field_size_limit(1 << 24)
    head = list(islice(lines, _LOOK_AHEAD))
    delimiter = options.delimiter
    if stated := re.fullmatch(r'"?sep=(.)"?\s*', head[0]):
        delimiter, head[0] = stated[1], "\n"
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _regularity(head, candidate))
    rows = _rows(chain(head, lines), delimiter)
    early = list(islice(rows, _LOOK_AHEAD))
    header_at = _find_header(early)
    header = early[header_at][1] if early else []
    del early[: header_at + 1]
    marks = _decimal_marks(early, len(header), delimiter, options.decimal)
    names = _as_the_job_spells(header, wanted)
    for line, cells in chain(early, rows):
        if cells == header:
            continue
        if any(cells[len(header) :]) or len(cells) < len(header) - header.count(""):
            raise InputError(
                f"line {line} has {len(cells)} values, but the header has {len(header)}. Correct or remove that "
                "line, or set input.csv.delimiter."
            )
        columns = zip(names, cells, marks, strict=False)
        yield {name: _value(cell, mark, name in wanted, line) for each, cell, mark in columns for name in each}


def _as_the_job_spells(header: list[str], wanted: set[str]) -> list[list[str]]:
    """Each column's names. A field that no column has is the one column that differs from it only in letter case."""
    spellings: dict[str, list[str]] = {name: [name] if name in wanted else [] for name in header}
    for field in sorted(wanted.difference(header)):
        if len(alike := [name for name in header if name.casefold() == field.casefold()]) == 1:
            spellings[alike[0]].append(field)
    return [spellings[name] or [name] if name else [] for name in header]


def _rows(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if _NOT_UTF8.search("".join(cells)):
                raise NotUtf8Error(
                    f"line {reader.line_num} is not UTF-8. Save the file as UTF-8, or set input.csv.encoding, "
                    "such as cp1252."
                )
            if any(trimmed := [cell.strip() for cell in cells]):
                yield reader.line_num, trimmed
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}. Check its quotes.") from None


def _regularity(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How many rows have the commonest width. Decimal commas lose by not splitting the header."""
    widths = Counter(len(cells) for cells in csv.reader(lines[:200], delimiter=delimiter) if len(cells) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _find_header(rows: list[Row]) -> int:
    """The first row that is about as full as the fullest. Those above it are titles."""
    filled = [sum(map(bool, cells)) for _, cells in rows[:50]]
    usual = Counter(len(cells) for _, cells in rows[:50]).most_common(1)[0][0] if rows else 0
    for index, (line, cells) in enumerate(rows[:50]):
        if 2 * filled[index] > max(filled) and max(filled[index], len(cells)) >= min(usual, max(filled)):
            names = list(filter(None, cells))
            if any(_SPELLINGS["."].fullmatch(name) and not re.fullmatch(r"(19|20)\d\d", name) for name in names):
                raise InputError(f"line {line} should be a header, but holds numbers. Add a row of column names.")
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise InputError(f"line {line} names the column {repeated[0]!r} twice. Rename one.")
            return index
    return 0


def _decimal_marks(rows: list[Row], width: int, delimiter: str, stated: str | None) -> list[str | None]:
    """Per column, from values that can be read only one way: its own, or else the whole file's."""
    evidence: list[set[str]] = [set() for _ in range(width)]
    for _, cells in rows:
        for marks, cell in zip(evidence, cells, strict=False):
            if len(readings := _readings(cell)) == 1:
                marks.update(readings)
    everywhere = set().union(*evidence)
    usual = everywhere if everywhere or delimiter == ";" else {"?"}
    return [stated or (next(iter(marks)) if len(marks) == 1 else None) for marks in (own or usual for own in evidence)]


def _readings(cell: str) -> dict[str, Any]:
    """The number that the cell is under each decimal mark that fits it."""
    fitting = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
    return {mark: _reading(cell, mark) for mark in fitting}


def _reading(cell: str, mark: str) -> Any:
    """1.10 may be a version, and stays text. With its thousands set apart, a cell is surely an amount."""
    bare = re.sub(rf"[^\deE{mark}+-]", "", cell).replace(",", ".")
    return typed(bare) if len(bare) == len(cell) else as_number(bare)


def _value(cell: str, mark: str | None, wanted: bool, line: int) -> Any:
    readings = _readings(cell) if cell[-1:].isdigit() else {}
    if not readings:
        return typed(cell) if cell else None
    if mark in readings:
        return readings[mark]
    # With no evidence, and no semicolons to suggest decimal commas, a point is a decimal point.
    if "." in readings and (readings["."] == readings.get(",") or (mark == "?" and "," not in cell)):
        return readings["."]
    if wanted:
        raise InputError(f"line {line}: cannot tell what number {cell!r} is. Set input.csv.decimal to '.' or ','.")
    return cell
