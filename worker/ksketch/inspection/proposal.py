"""Chooses a timestamp, a group and metrics from a profile, and writes them as a job file."""

import json
import re
from typing import Any

from ksketch.core.options import DAY, MILLISECONDS
from ksketch.inspection.profile import Field
from ksketch.job.editions import LATEST

# Words in a field's name, most telling first.
_TIMES = ["timestamp", "ts", "time", "created", "datetime", "date"]
_GROUPS = ["endpoint", "route", "channel", "service", "table", "level", "type", "carrier", "host", "status", "method"]
_MEASURES = ["latency", "duration", "elapsed", "delay", "delta", "amount", "price", "bytes", "size", "weight", "value"]
_ACTORS = ["user", "customer", "client", "ip", "session", "device", "account", "page", "path", "url", "origin"]
_LABELS = {"id", "num", "number", "code", "status", "port", "year", "quarter", "month", "day", "week", "zip", "epoch"}
_NOT_OF_INTEREST = re.compile(r"__before|__source\.(?!table$)|(?:spec)?version$")


def propose(name: str, kafka: dict[str, str], options: dict[str, Any], fields: list[Field], from_file: bool) -> str:
    usable = [f for f in fields if not _NOT_OF_INTEREST.match(f.path) and not f.sensitive]
    common = [field for field in usable if field.share >= 0.9]
    times = _best([f for f in common if f.kind == "time"], ["ms", *_TIMES] if "envelope" in options else _TIMES, 1)
    labels = [f for f in usable if f.kind == "text" or (f.kind == "number" and _is_identifier(f))]
    groups = _best([f for f in labels if f in common and _is_category(f)], _GROUPS, 1)
    measures = _best([f for f in usable if f.kind == "number" and f not in labels], _MEASURES, 2)
    actors = _best([f for f in labels if f not in groups and f.share >= 0.5], _ACTORS, 1)

    metrics: dict[str, str] = {}
    for field in measures:
        metrics[_label(field, metrics)] = f"{{type: quantiles, field: {_scalar(field.path)}}}"
    for field in actors:
        metrics[_label(field, metrics, "distinct_")] = f"{{type: distinct, field: {_scalar(field.path)}}}"
        metrics[_label(field, metrics, "top_")] = f"{{type: heavy_hitters, field: {_scalar(field.path)}, top: 10}}"
    if shown := ", ".join(_scalar(field.path) for field in groups + measures + actors):
        metrics[_unused("examples", metrics)] = f"{{type: sample, size: 3, fields: [{shown}]}}"

    lines = [
        "# Written by `ksketch init` from a sample. docs/job-file.md lists every option.",
        f"edition: {LATEST}",
        f"name: {_scalar(name)}",
    ]
    lines += ["kafka:", *(f"  {_scalar(key)}: {_scalar(value)}" for key, value in kafka.items()), "input:"]
    lines += [f"  {key}: {_scalar(value)}" for key, value in options.items()]
    if times:
        lines.append(f"  timestamp: {_scalar(times[0].path)}")
    else:
        lines.append("  # No field looks like a timestamp.")
    lines += ["summaries:", f"  {_label(groups[0], {}, 'by_') if groups else 'overall'}:"]
    for field in groups:
        lines.append(f"    group_by: [{_scalar(field.path)}]  # {field.distinct} in the sample")
    if times or not from_file:
        lines.append(f"    window: {_window(times[0].times if times else [])}  # remove it to summarise all time")
    lines.append("    metrics:" if metrics else "    metrics: {}")
    lines += [f"      {label}: {definition}" for label, definition in metrics.items()]
    return "\n".join(lines) + "\n"


def _is_identifier(field: Field) -> bool:
    """A number that names something, such as `user_id` or a bare `user`, has no useful percentiles."""
    return bool(_LABELS.intersection(field.words)) or field.path.rpartition(".")[2].lower() in _ACTORS


def _is_category(field: Field) -> bool:
    if len(field.values) < 20:
        return bool(set(_GROUPS).intersection(field.words))
    return 1 < field.distinct <= min(300, len(field.values) // 4)


def _best(fields: list[Field], hints: list[str], count: int) -> list[Field]:
    def rank(field: Field) -> tuple[int, bool, int, int]:
        hinted = min((hints.index(word) for word in field.words if word in hints), default=len(hints))
        return hinted, field.share < 0.9, -field.distinct, len(field.path)

    return sorted(fields, key=rank)[:count]


def _window(times: list[int]) -> str:
    span = max(times, default=0) - min(times, default=0)
    if span > 7 * DAY or (times and all(moment % DAY == 0 for moment in times)):
        return "1d"
    return "1h" if span > 3 * MILLISECONDS["h"] else "1m"


def _label(field: Field, taken: dict[str, str], prefix: str = "") -> str:
    return _unused(prefix + ("_".join(field.words[-3:])[:60] or "field"), taken)


def _unused(label: str, taken: dict[str, str]) -> str:
    return _unused(label + "_", taken) if label in taken else label


class Variable(str):
    """Text such as ${NAME}, which is to expand when the job file is read."""


def _scalar(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_scalar(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_scalar, value))}]"
    if isinstance(value, Variable) or (re.fullmatch(r"[A-Za-z_][\w.-]*", value, re.ASCII) and value != "null"):
        return str(value)
    return json.dumps(value, ensure_ascii=not value.isprintable()).replace("${", "$${")
