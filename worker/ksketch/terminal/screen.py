"""Live tables that fill a terminal."""

import logging
import time
from collections.abc import Callable, Iterable
from typing import Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from ksketch.core.text import printable
from ksketch.terminal.board import Board
from ksketch.terminal.choice import Choice
from ksketch.terminal.open_rows import OpenRows
from ksketch.terminal.table import HEADER_LINES, summary_table
from ksketch.wire.summary import SummaryDict

_REDRAW_SECONDS = 0.25
_WARNING_SECONDS = 20.0
# A blank line and a title go with each table.
_TABLE_LINES = 2 + HEADER_LINES


class _LatestWarning(logging.Handler):
    """The next redraw would wipe a log line, so the screen shows it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.record: logging.LogRecord | None = None

    def emit(self, record: logging.LogRecord) -> None:
        self.record = record


class Screen:
    """Takes over the terminal while it is entered, and leaves its last picture behind."""

    def __init__(self, choice: Choice, heading: Callable[[], Iterable[Text]], console: Console) -> None:
        self._choice, self._heading, self._console = choice, heading, console
        self._boards = {name: Board() for name in choice.job.summaries}
        self._open_rows = OpenRows()
        self._live = Live(console=console, screen=True, auto_refresh=False)
        self._warning = _LatestWarning()
        self._drawn_at = 0.0

    def __enter__(self) -> Self:
        logging.getLogger("ksketch").addHandler(self._warning)
        self._live.start()
        self.show([])
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("ksketch").removeHandler(self._warning)
        self._live.stop()
        if any(self._boards.values()):
            self._console.print(self.picture())

    def wind_down(self) -> None:
        """Hands the terminal back early, so that a second Ctrl-C leaves it in order. Records are still taken."""
        self._live.stop()
        self._console.print(Text("Stopping ...", "dim"))

    def show(self, records: Iterable[SummaryDict]) -> None:
        """Call it often, with or without records: it also redraws."""
        for record in self._open_rows.rows(filter(None, map(self._choice.pick, records))):
            self._boards.setdefault(record["summary"], Board()).add(record, self._choice.rank(record))
        if self._live.is_started and time.monotonic() - self._drawn_at >= _REDRAW_SECONDS:
            self._live.update(self.picture(), refresh=True)
            self._drawn_at = time.monotonic()

    def picture(self) -> RenderableType:
        width, height = self._console.size
        notes = [*self._heading(), *self._warnings()]
        parts: list[RenderableType] = [line for note in notes for line in note.wrap(self._console, width)]
        boards = {name: board for name, board in self._boards.items() if board}
        if not boards:
            return Group(*parts, "", Text("Waiting for summaries ...", "dim"))
        # One line is for the footer, and two for what follows the last picture.
        shares = _share_rows(height - len(parts) - 3, {name: len(board) for name, board in boards.items()})
        hints = ["Ctrl-C stops."] if self._live.is_started else []
        if unseen := len(boards) - len(shares):
            hints.append(f"No room for {unseen} more of the summaries.")
        whole = True
        for name, limit in shares.items():
            records, left_out = boards[name].top(limit)
            table, fits = summary_table(records, width)
            whole &= fits
            title = Text.assemble((printable(name), "bold underline"), no_wrap=True, overflow="ellipsis")
            parts += ["", title, table]
            if left_out:
                title.append(f"  highest {printable(self._choice.sort)} first; {left_out:,} not shown", "dim")
        hints.append("[lower..upper] are bounds." if whole else "A wider terminal shows more columns and bounds.")
        return Group(*parts, Text(" ".join(hints), "dim", no_wrap=True, overflow="ellipsis"))

    def _warnings(self) -> list[Text]:
        record = self._warning.record
        recent = record is not None and time.time() - record.created < _WARNING_SECONDS
        return [Text(printable(record.getMessage()), "yellow")] if record and recent else []


def _share_rows(lines: int, wanted: dict[str, int]) -> dict[str, int]:
    """Rows for as many summaries as fit. What a short table leaves over goes to the others."""
    names = list(wanted)[: max(1, lines // (_TABLE_LINES + 1))]
    rows = lines - _TABLE_LINES * len(names)
    shares = dict.fromkeys(names, 0)
    for served, name in enumerate(sorted(names, key=wanted.__getitem__)):
        shares[name] = max(1, min(wanted[name], rows // (len(names) - served)))
        rows -= shares[name]
    return shares
