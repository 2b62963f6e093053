"""The values of a summary record, as short text that is safe to print."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ksketch.core.text import printable
from ksketch.wire.summary import encode_key

Record = Mapping[str, Any]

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


def identity(record: Record) -> bytes:
    """The same for all revisions of one part."""
    return encode_key(dict(record))


def number_text(number: float | None) -> str:
    """Whole numbers in full, and at least three significant digits of others."""
    if number is None:
        return NOTHING
    if 100 <= abs(number) < 1e15 or (isinstance(number, int) and abs(number) < 1e15):
        return f"{round(number):,}"
    return f"{number:.3g}"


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


def state_text(record: Record) -> str:
    state = "late" if record["late"] else "final" if record["final"] else "open"
    return state if record.get("complete", True) else f"{state}, incomplete"


def readings(record: Record) -> Iterator[Reading]:
    for name, metric in record["metrics"].items():
        yield from metric_readings(printable(name), metric)


def metric_readings(name: str, metric: Record) -> Iterator[Reading]:
    match metric["type"]:
        case "quantiles":
            for label, answer in metric["quantiles"].items():
                yield _estimate(name, printable(label), answer["value"], answer)
        case "distinct":
            yield _estimate(name, "", metric["estimate"], metric)
        case "stats":
            yield _estimate(name, "mean", metric["mean"], {})
        case "heavy_hitters":
            top = metric["items"][0] if metric["items"] else {}
            yield Reading(name, "item", value_text(top["item"]) if top else NOTHING)
            yield _estimate(name, "count", top.get("estimate"), top)
        case "sample":
            text = value_text(metric["items"][0]["value"]) if metric["items"] else NOTHING
            yield Reading(name, "", text, sampled=True)
        case _:
            yield _estimate(name, "count", metric["count"], {})
    if metric["invalid"]:
        yield _estimate(name, "invalid", metric["invalid"], {})


def _estimate(metric: str, label: str, number: float | None, answer: Record) -> Reading:
    lower, upper = answer.get("lower"), answer.get("upper")
    bounds = "" if lower == upper else f"[{number_text(lower)}..{number_text(upper)}]"
    return Reading(metric, label, number_text(number), bounds, number, numeric=True)
