"""A summary record as one row of named cells, for tables and CSV."""

from typing import Any

import msgspec

from ksketch.core.text import printable
from ksketch.metrics import metric_type
from ksketch.wire.summary import SummaryDict

_FORMULA_STARTS = ("=", "+", "-", "@")


def flatten(record: SummaryDict, fields: list[str]) -> list[tuple[str, Any]]:
    window = record["window"] or {}
    own = [*window.items(), ("count", record["count"]), ("final", record["final"]), ("complete", record["complete"])]
    return [*group_cells(record, fields), *own, *metric_cells(record)]


def group_cells(record: SummaryDict, fields: list[str]) -> list[tuple[str, Any]]:
    return [(field, "(overflow)" if record["overflow"] else record["group"][field]) for field in fields]


def metric_cells(record: SummaryDict) -> list[tuple[str, Any]]:
    cells = []
    for name, entry in record["metrics"].items():
        cells += [(name + suffix, value) for suffix, value in metric_type(entry["type"]).columns(entry)]
        for label, share in entry.get("below", {}).items():
            column = f"{name}.below_{label}"
            cells += [
                (column, share["value"]),
                (f"{column}.lower", share["lower"]),
                (f"{column}.upper", share["upper"]),
            ]
    return cells


def as_text(value: Any) -> str:
    return printable(value if isinstance(value, str) else msgspec.json.encode(value).decode())


def csv_cell(value: Any) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = "" if value is None else as_text(value)
    return f"'{text}" if isinstance(value, str) and text.lstrip().startswith(_FORMULA_STARTS) else text
