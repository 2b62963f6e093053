"""A query's answer as a flat table, for programs and databases."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from importlib import import_module
from typing import Any

import msgspec

from ksketch.core.text import printable
from ksketch.errors import UsageError
from ksketch.metrics import Metric
from ksketch.subscriber.flat import metric_cells
from ksketch.wire.summary import SummaryDict

_OWN_NAMES = ("start", "end", "overflow", "count", "final", "complete")
_EXTRAS = {"pyarrow": "parquet", "pandas": "pandas"}
_WHOLE_DOUBLES = 2**53


class Columns:
    """The same for every record of a query, and all with different names."""

    def __init__(self, example: SummaryDict, fields: Sequence[str]) -> None:
        self._fields, taken = fields, set(_OWN_NAMES)
        self.times = ["start", "end"] if example["window"] else []
        self.groups = [_unused(field, "group.", taken) for field in fields]
        self.metrics = [_unused(name, "metrics.", taken) for name, _ in metric_cells(example)]
        overflow = ["overflow"] if fields else []
        self.names = [*self.times, *self.groups, *overflow, "count", "final", "complete", *self.metrics]

    def values(self, record: SummaryDict) -> list[Any]:
        values = [record["window"][edge] for edge in self.times]
        if self._fields:
            values += [*map(record["group"].get, self._fields), record["overflow"]]
        values += [record["count"], record["final"], record["complete"]]
        return values + [value for _, value in metric_cells(record)]


class Rows:
    """What `query` gives. To iterate over it gives a dict for each row, with times as ISO 8601 text.

    `columns` has the names, and `warnings` says where the answer is not for the range as it was asked.
    """

    def __init__(self, columns: Columns, values: list[list[Any]], warnings: list[str]) -> None:
        self.columns, self.warnings = columns.names, warnings
        self._layout, self._values = columns, values

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.columns, row, strict=True)) for row in self._values)

    def __repr__(self) -> str:
        return f"<{len(self):,} rows of {', '.join(self.columns)}>"

    def to_arrow(self) -> Any:
        """A `pyarrow.Table`, with times as timestamps in UTC. It needs the extra `parquet`."""
        arrow = require("pyarrow")
        arrays = [
            self._array(arrow, name, [row[index] for row in self._values]) for index, name in enumerate(self.columns)
        ]
        return arrow.table(arrays, names=self.columns)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame`. It needs the extra `pandas`."""
        pandas, arrow = require("pandas"), require("pyarrow")
        table = self.to_arrow()
        frame = table.to_pandas()
        for name in self.columns:
            # Otherwise a null turns whole numbers into floats, which rounds large ids.
            if table[name].type == arrow.int64() and table[name].null_count:
                frame[name] = pandas.array(table[name].to_pylist(), dtype="Int64")
        return frame

    def _array(self, arrow: Any, name: str, values: list[Any]) -> Any:
        if name in self._layout.times:
            return arrow.array(list(map(datetime.fromisoformat, values)), arrow.timestamp("ms", "UTC"))
        present = [value for value in values if value is not None]
        if present:
            kind = _arrow_type(present)
        elif name in _OWN_NAMES:
            kind = "int64" if name == "count" else "bool_"
        else:
            kind = "string" if name in self._layout.groups else "float64"
        if kind is None:
            return arrow.array([None if value is None else _as_distinct_text(value) for value in values], "string")
        return arrow.array(values, getattr(arrow, kind)())


def example_record(metrics: Mapping[str, Metric], has_window: bool) -> SummaryDict:
    """Enough of a record to tell its columns."""
    entries = {name: metric.entry(metric.new_sketch(), 0, 0, 0, 0) for name, metric in metrics.items()}
    return {"window": has_window, "metrics": entries}


def require(package: str) -> Any:
    try:
        return import_module(package)
    except ImportError:
        extra = _EXTRAS[package]
        raise UsageError(f'This needs {package}. Install it with: pip install "ksketch[{extra}]"') from None


def _unused(name: str, prefix: str, taken: set[str]) -> str:
    """Databases ignore the case of a name."""
    name = printable(name)
    while name.lower() in taken:
        name = prefix + name
    taken.add(name.lower())
    return name


def _arrow_type(values: list[Any]) -> str | None:
    """None if no one type holds them all exactly."""
    kinds = set(map(type, values))
    largest = max((abs(value) for value in values if type(value) is int), default=0)
    if kinds == {int} and largest < 2**63:
        return "int64"
    if kinds <= {int, float} and largest <= _WHOLE_DOUBLES:
        return "float64"
    return "string" if kinds == {str} else "bool_" if kinds == {bool} else None


def _as_distinct_text(value: Any) -> str:
    """JSON, except for text that could not be taken for JSON. So 1 and "1" stay different groups."""
    if isinstance(value, str):
        try:
            msgspec.json.decode(value)
        except (msgspec.DecodeError, RecursionError):
            return value
    return msgspec.json.encode(value).decode()
