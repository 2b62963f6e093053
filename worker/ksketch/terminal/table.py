"""One summary's rows, as a table that fits the terminal's width."""

from collections.abc import Sequence
from dataclasses import dataclass

from rich.cells import cell_len
from rich.table import Table
from rich.text import Text

from ksketch.core.text import printable
from ksketch.terminal.readings import NOTHING, OVERFLOW, Reading, readings, state_text, value_text
from ksketch.wire.summary import SummaryDict

HEADER_LINES = 2
_GAP = 2
_WIDEST_TEXT = 32


@dataclass
class Column:
    heading: tuple[str, str]
    cells: list[Text]
    numeric: bool = False
    bounds: Sequence[str] = ()
    sampled: bool = False

    @property
    def width(self) -> int:
        widest = max(*map(cell_len, self.heading), *(cell.cell_len for cell in self.cells))
        return widest if self.numeric else min(widest, _WIDEST_TEXT)

    @property
    def bounds_width(self) -> int:
        return max(map(len, self.bounds), default=0)


def summary_table(records: Sequence[SummaryDict], width: int) -> tuple[Table, bool]:
    """The table, and whether all of it fits. Columns go from the right; the room left over is for bounds."""
    columns: list[Column] = []
    room = width + _GAP
    wanted = [*_key_columns(records), *_metric_columns(records)]
    for column in wanted:
        # Bounds say more than one sampled record does.
        reserved = sum(each.bounds_width + _GAP for each in wanted if each.bounds_width) if column.sampled else 0
        if column.width + _GAP + reserved <= room or not columns:
            columns.append(column)
            room -= column.width + _GAP
        elif not column.sampled:
            break
    table = Table(box=None, pad_edge=False, header_style="bold")
    shown: list[list[Text]] = []
    whole = len(columns) == len(wanted)
    for column in columns:
        table.add_column(
            Text("\n".join(column.heading)),
            width=column.width,
            justify="right" if column.numeric else "left",
            no_wrap=True,
        )
        shown.append(column.cells)
        if column.bounds_width and column.bounds_width + _GAP <= room:
            room -= column.bounds_width + _GAP
            table.add_column(width=column.bounds_width, style="dim", no_wrap=True)
            shown.append(list(map(Text, column.bounds)))
        elif column.bounds_width:
            whole = False
    for row in zip(*shown, strict=True):
        table.add_row(*row)
    return table, whole


def _key_columns(records: Sequence[SummaryDict]) -> list[Column]:
    columns = []
    if any(record["window"] for record in records):
        starts = _short_times([record["window"]["start"] if record["window"] else "" for record in records])
        # Named once, so that the eye finds where a window begins.
        cells = [Text(start if start != above else "") for start, above in zip(starts, ["", *starts], strict=False)]
        columns.append(Column(("window", "UTC"), cells))
    states = [state_text(record) for record in records]
    if columns or set(states) != {"open"}:
        columns.append(Column(("", ""), [Text(state, "dim" if state == "final" else "yellow") for state in states]))
    fields = list(dict.fromkeys(field for record in records for field in record["group"]))
    if not fields and any(record["overflow"] for record in records):
        fields = ["group"]
    for field in fields:
        groups = [OVERFLOW if record["overflow"] else value_text(record["group"].get(field)) for record in records]
        columns.append(Column((printable(field), ""), [Text(group, "cyan") for group in groups]))
    return [*columns, Column(("count", ""), [Text(f"{record['count']:,}") for record in records], numeric=True)]


def _metric_columns(records: Sequence[SummaryDict]) -> list[Column]:
    rows = [{(reading.metric, reading.label): reading for reading in readings(record)} for record in records]
    metrics = list(dict.fromkeys(metric for row in rows for metric, _ in row))
    headings = sorted(dict.fromkeys(key for row in rows for key in row), key=lambda key: metrics.index(key[0]))
    columns: list[Column] = []
    for index, (metric, label) in enumerate(headings):
        found = [row.get((metric, label)) or Reading(metric, label, NOTHING) for row in rows]
        first = index == 0 or headings[index - 1][0] != metric
        columns.append(
            Column(
                (metric if first else "", label),
                [Text(reading.text) for reading in found],
                numeric=any(reading.numeric for reading in found),
                bounds=[reading.bounds for reading in found],
                sampled=any(reading.sampled for reading in found),
            )
        )
    return columns


def _short_times(times: list[str]) -> list[str]:
    """ISO times without what says nothing: the zone, a date that all share, or midnight."""
    days = {time[:10] for time in times}
    if all(time.endswith("T00:00:00Z") for time in times):
        return [printable(time[:10]) for time in times]
    return [printable(time[11 if len(days) == 1 else 0 :].rstrip("Z").replace("T", " ")) for time in times]
