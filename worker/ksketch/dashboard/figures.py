"""The numbers that a table or a chart shows of a summary: its count, and its metrics' answers."""

from typing import NamedTuple

import msgspec

from ksketch.core.options import did_you_mean
from ksketch.dashboard.points import Added
from ksketch.errors import UsageError
from ksketch.job import Summary
from ksketch.metrics import Metric
from ksketch.metrics.display import Answer, Item, page_text
from ksketch.metrics.report import Entry

COUNT = "count"


class Column(NamedTuple):
    key: str
    metric: str | None
    label: str


class Figure(msgspec.Struct, omit_defaults=True, gc=False):
    value: int | float | None
    bounds: tuple[int | float | None, int | float | None] | None = None
    item: str | None = None
    """The value from the input that it is about, if there is one."""


class Figures(msgspec.Struct, gc=False):
    by_key: dict[str, Figure]
    final: bool = True


def columns_of(summary: Summary) -> list[Column]:
    columns = [Column(COUNT, None, "")]
    for name, metric in summary.metrics.items():
        answers = metric.answers(metric.entry(metric.new_sketch(), 0, 0, 0, 0))
        columns += [Column(column_key(name, answer), name, answer.label) for answer in answers]
    return columns


def find_column(columns: list[Column], key: str) -> Column:
    by_key = {column.key: column for column in columns}
    if key not in by_key:
        hint = did_you_mean(key, by_key) or f" It has {', '.join(by_key)}."
        raise UsageError(f"The summary has no figure {key!r}.{hint}")
    return by_key[key]


def usual_column(summary: Summary, columns: list[Column]) -> Column:
    """The tail of the first distribution, or else the first metric's answer, or else the count."""
    for name, metric in summary.metrics.items():
        if metric.has_distribution:
            return [column for column in columns if column.metric == name][-1]
    return columns[min(1, len(columns) - 1)]


def figures_in(added: Added) -> Figures:
    figures = {COUNT: Figure(added.record["count"])}
    if added.has_answers:
        for name, metric in added.metrics.items():
            figures |= figures_of_entry(name, metric, added.record["metrics"][name])
    return Figures(figures, added.record["final"])


def figures_of_entry(name: str, metric: Metric, entry: Entry) -> dict[str, Figure]:
    if not entry["count"] and entry.get("uncovered"):
        return {}
    headline = metric.headline(entry)
    items = [each.value for each in headline if isinstance(each, Item) and not each.sampled]
    item = page_text(items[0]) if items and items[0] is not msgspec.UNSET else None
    answers = [each for each in headline if isinstance(each, Answer)]
    return {column_key(name, answer): Figure(answer.value, answer.bounds, item) for answer in answers}


def column_key(metric: str, answer: Answer) -> str:
    if answer.label or metric == COUNT:
        return f"{metric}.{answer.label or 'value'}"
    return metric
