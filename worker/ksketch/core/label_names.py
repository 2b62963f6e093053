"""A group as labels, the same for Prometheus and for Alertmanager."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import msgspec

RESERVED = frozenset(
    # Ours, and then those to which Prometheus and Alertmanager give a meaning.
    {"ksketch_job", "summary", "metric", "bound", "percentile", "stat", "answer", "overflow", "quoted", "others"}
    | {"job", "instance", "le", "quantile", "alertname", "alertstate"}
)
_WORD_BREAK = re.compile(r"(?<=[a-z0-9])(?=[A-Z])")
_MAY_BE_JSON = re.compile(r"[-0-9\[{]|(?:true|false|null)$")


def label_names(fields: Sequence[str], taken: Collection[str] = ()) -> dict[str, str]:
    """A label name for each field. One that needs no mending has the first claim to its name."""
    mended = {field: _mend(field, taken) for field in fields}
    names = {field: name for field, name in mended.items() if name == field}
    for field in sorted(mended.keys() - names.keys()):
        name, number = mended[field], 1
        while name in names.values() or name in taken:
            number += 1
            name = f"{mended[field]}_{number}"
        names[field] = name
    return {field: names[field] for field in fields}


def group_labels(group: Mapping[str, Any], overflow: bool, names: Mapping[str, str]) -> dict[str, str]:
    """No two groups get the same labels: `quoted` tells the text "500" from the number 500."""
    if overflow:
        return {"overflow": "true"}
    values = {name: group[field] for field, name in names.items() if field in group}
    labels = {
        name: each if isinstance(each, str) else msgspec.json.encode(each).decode() for name, each in values.items()
    }
    if quoted := [name for name, value in values.items() if isinstance(value, str) and _reads_as_json(value)]:
        labels["quoted"] = ",".join(quoted)
    return labels


def _mend(field: str, taken: Collection[str]) -> str:
    name = re.sub(r"[^a-z0-9_]+", "_", _WORD_BREAK.sub("_", field).lower()).strip("_")
    if not name or name[0].isdigit() or name in RESERVED or name in taken:
        return f"group_{name}".rstrip("_")
    return name


def _reads_as_json(text: str) -> bool:
    if not _MAY_BE_JSON.match(text):
        return False
    try:
        msgspec.json.decode(text, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True
