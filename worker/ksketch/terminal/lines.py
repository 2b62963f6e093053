"""Summaries as one line each, for a pipe or a log."""

import sys
from collections.abc import Iterable
from typing import Self

from ksketch.core.text import printable
from ksketch.terminal.choice import Choice
from ksketch.terminal.open_rows import OpenRows
from ksketch.terminal.readings import OVERFLOW, identity, readings, state_text, value_text
from ksketch.wire.summary import SummaryDict


def summary_line(record: SummaryDict) -> str:
    window = record["window"]["start"] if record["window"] else "all-time"
    group = [f"{printable(field)}={value_text(value)}" for field, value in record["group"].items()]
    words = [printable(record["summary"]), printable(window), state_text(record), *group]
    if record["overflow"]:
        words.append(OVERFLOW)
    words.append(f"count={record['count']:,}")
    words += [f"{reading.name}={reading.text} {reading.bounds}".removesuffix(" ") for reading in readings(record)]
    return "  ".join(words)


class Lines:
    """With `once`, a part gets one line and not one per revision: when its window closes, or on leaving."""

    def __init__(self, choice: Choice, once: bool = False) -> None:
        self._choice, self._once, self._open_rows = choice, once, OpenRows()
        self._held: dict[bytes, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            _print(self._held.values())

    def show(self, records: Iterable[SummaryDict]) -> None:
        lines = []
        for record in self._open_rows.rows(filter(None, map(self._choice.pick, records))):
            if not self._once:
                if "added" not in record:
                    lines.append(summary_line(record))
            elif record.get("added") or record.get("removed"):
                self._held.pop(identity(record), None)
            elif record["late"] or not record["final"]:
                self._held[identity(record)] = summary_line(record)
            else:
                self._held.pop(identity(record), None)
                lines.append(summary_line(record))
        _print(lines)


def _print(lines: Iterable[str]) -> None:
    sys.stdout.writelines(f"{line}\n" for line in lines)
    sys.stdout.flush()
