"""Tables as plain lines, which survive a pipe at any width."""

from collections.abc import Iterator, Sequence
from typing import Any

from rich.cells import cell_len

from ksketch.core.text import digits_to_show
from ksketch.subscriber.flat import as_text


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)).rstrip()


def number(value: Any) -> str:
    """A number in short, or any other value as harmless text."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "-" if value is None else as_text(value)
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.{digits_to_show(value, 6)}g}"
