"""A summary record as one row of named cells, for tables and CSV."""

from typing import Any

import msgspec

from ksketch.core.text import printable

_FORMULA_STARTS = ("=", "+", "-", "@")
_SHOWN_ITEMS = 3


def flatten(record: dict[str, Any], fields: list[str]) -> list[tuple[str, Any]]:
    window = record["window"] or {}
    row = [(field, "(overflow)" if record["overflow"] else record["group"][field]) for field in fields]
    row += [*window.items(), ("count", record["count"]), ("final", record["final"]), ("complete", record["complete"])]
    for name, metric in record["metrics"].items():
        answers = {f"{name}.{label}": answer for label, answer in metric.get("quantiles", {}).items()}
        if "estimate" in metric:
            answers[name] = {"value": metric["estimate"], "lower": metric["lower"], "upper": metric["upper"]}
        for label, answer in answers.items():
            row += [(label, answer["value"]), (f"{label}.lower", answer["lower"]), (f"{label}.upper", answer["upper"])]
        if metric["type"] == "stats":
            row += [(f"{name}.{key}", metric[key]) for key in ("sum", "mean", "stddev", "min", "max")]
        for rank in range(_SHOWN_ITEMS if metric["type"] == "heavy_hitters" else 0):
            item = metric["items"][rank] if rank < len(metric["items"]) else {}
            label = f"{name}.{rank + 1}"
            row += [(label, item.get("item")), *((f"{label}.{side}", item.get(side)) for side in ("lower", "upper"))]
    return row


def as_text(value: Any) -> str:
    return printable(value if isinstance(value, str) else msgspec.json.encode(value).decode())


def csv_cell(value: Any) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = "" if value is None else as_text(value)
    return f"'{text}" if isinstance(value, str) and text.lstrip().startswith(_FORMULA_STARTS) else text
