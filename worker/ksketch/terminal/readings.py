"""The values of a summary record, as short text that is safe to print."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from ksketch.core.text import digits_to_show, printable
from ksketch.metrics import METRIC_TYPES
from ksketch.metrics.display import Answer, Item
from ksketch.metrics.report import Entry
from ksketch.wire.summary import SummaryDict, encode_key

NOTHING = "-"
OVERFLOW = "(overflow)"


class Reading(NamedTuple):
    """One answer of a metric. `bounds` is empty if the answer is exact or has none."""

    metric: str
    label: str
    text: str
    bounds: str = ""
    number: float | None = None
    numeric: bool = False
    sampled: bool = False

    @property
    def name(self) -> str:
        """As `--sort` takes it."""
        return f"{self.metric}.{self.label}" if self.label else self.metric


def identity(record: SummaryDict) -> bytes:
    """The same for all revisions of one part."""
    return encode_key(record)


def number_text(number: float | None) -> str:
    """Whole numbers in full, and at least three significant digits of others."""
    if number is None:
        return NOTHING
    if 100 <= abs(number) < 1e15 or (isinstance(number, int) and abs(number) < 1e15):
        return f"{round(number):,}"
    return f"{number:.{digits_to_show(number, 3)}g}"


def value_text(value: object) -> str:
    """Text stands bare, unless it could be taken for another value: then it is quoted, as in JSON."""
    if isinstance(value, str) and value and value == value.strip() and not _looks_like_another(value):
        return printable(value)
    return printable(json.dumps(value, ensure_ascii=False, default=str))


def _looks_like_another(text: str) -> bool:
    return text in ("null", "true", "false", NOTHING, OVERFLOW) or text[0] in '"[{' or _is_number(text)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def state_text(record: SummaryDict) -> str:
    if record.get("removed"):
        return "removed"
    state = "late" if record["late"] else "final" if record["final"] else "open"
    return state if record.get("complete", True) else f"{state}, incomplete"


def readings(record: SummaryDict) -> Iterator[Reading]:
    for name, metric in record["metrics"].items():
        yield from metric_readings(printable(name), metric)


def metric_readings(name: str, entry: Entry) -> Iterator[Reading]:
    """Of a type that this version does not know, only the counts are shown."""
    kind = METRIC_TYPES.get(entry["type"])
    headline = kind.headline(entry) if kind else [Answer("count", entry["count"])]
    for each in headline:
        yield _item_reading(name, each) if isinstance(each, Item) else _number_reading(name, each)
    if entry["invalid"]:
        yield _number_reading(name, Answer("invalid", entry["invalid"]))


def _item_reading(metric: str, item: Item) -> Reading:
    text = NOTHING if item.value is msgspec.UNSET else value_text(item.value)
    return Reading(metric, printable(item.label), text, sampled=item.sampled)


def _number_reading(metric: str, answer: Answer) -> Reading:
    lower, upper = answer.bounds or (None, None)
    bounds = "" if lower == upper else f"[{number_text(lower)}..{number_text(upper)}]"
    return Reading(metric, printable(answer.label), number_text(answer.value), bounds, answer.value, numeric=True)
