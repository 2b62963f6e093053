"""Validation errors as messages with a line and a suggestion."""

import re
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ksketch.core.expressions.tree import ExpressionError
from ksketch.core.options import did_you_mean
from ksketch.core.text import printable
from ksketch.job.document import Document, Location, Spot
from ksketch.job.model import Job

_AROUND_CARET = 50
_EXPECTED = {
    "dict_type": "a mapping of keys to values",
    "model_type": "a mapping of keys to values",
    "model_attributes_type": "a mapping of keys to values",
    "tuple_type": "a list",
    "string_type": "text",
    "int_parsing": "a whole number",
    "int_type": "a whole number",
    "int_from_float": "a whole number",
    "float_parsing": "a number such as 0.99",
    "float_type": "a number",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
}


def describe(error: ValidationError, document: Document) -> str:
    details = error.errors()
    # A misspelt key is also reported as a missing one, and a bad entry as a list that is too short.
    misspelt = {
        (*detail["loc"][:-1], key)
        for detail in details
        if detail["type"] == "extra_forbidden"
        for key in _keys_at(detail["loc"][:-1])
        if did_you_mean(str(detail["loc"][-1]), [key])
    }
    messages: dict[Location, tuple[int, str]] = {}
    for detail in details:
        location = _in_file(detail["loc"], document.values)
        if detail["type"] == "missing":
            if detail["loc"] in misspelt:
                continue
            location = (*location, detail["loc"][-1])
        elif detail["type"] == "too_short" and detail["input"]:
            continue
        elif detail["type"] == "union_tag_invalid":
            location = (*location, "type")
        spot = None
        if isinstance(cause := detail.get("ctx", {}).get("error"), ExpressionError):
            location = (*location, cause.field) if cause.field else location
            spot = document.spot(location, cause.offset)
        line = spot.line if spot else document.line(location)
        place = f"{document.source}, line {line}" + (f", column {spot.column}" if spot else "")
        path = ".".join(map(str, location))
        problem = _problem(detail)
        ending = ("" if problem.endswith((".", "?")) else ".") + (_pointer(spot) if spot else "")
        messages.setdefault(location, (line, f"{place}: {path + ': ' if path else ''}{problem}{ending}"))
    return "\n".join(message for _, message in sorted(messages.values()))


def _pointer(spot: Spot) -> str:
    """Two more lines: the expression, and a caret below the mistake."""
    before, after = printable(spot.excerpt[: spot.offset]), printable(spot.excerpt[spot.offset :])
    if len(before) > _AROUND_CARET:
        before = "..." + before[-_AROUND_CARET:]
    if len(after) > _AROUND_CARET:
        after = after[:_AROUND_CARET] + "..."
    return f"\n    {before}{after}\n    {' ' * len(before)}^"


def _problem(detail: ErrorDetails) -> str:
    """Never repeats the value: it may have come from a secret variable."""
    kind, context = detail["type"], detail.get("ctx", {})
    if kind == "extra_forbidden":
        keys = _keys_at(detail["loc"][:-1])
        return "unknown key." + (did_you_mean(str(detail["loc"][-1]), keys) or f" The keys here are {', '.join(keys)}")
    if kind == "missing":
        return "this is required. Add it"
    if kind in ("literal_error", "union_tag_invalid"):
        choices = re.findall(r"'([^']*)'", context.get("expected") or context["expected_tags"])
        given = str(context.get("tag", detail["input"]))
        return f"must be one of {', '.join(choices)}.{did_you_mean(given, choices)}"
    if kind == "union_tag_not_found":
        return "a metric needs a 'type', such as {type: quantiles, field: latency_ms}"
    if kind == "too_short":
        return "this is empty. Add at least one entry"
    if kind in _EXPECTED:
        return f"must be {_EXPECTED[kind]}" + (", but has no value" if detail["input"] is None else "")
    return detail["msg"].removeprefix("Value error, ").replace("Input should", "must")


def _in_file(location: Location, values: Any) -> Location:
    """The steps of pydantic's location that the file has. It adds others for unions and shorthands."""
    found: list[str | int] = []
    for position, step in enumerate(location):
        # Right after a metric's name comes its type, which can also be a key: `quantiles`.
        if position == 4 and location[2] == "metrics":
            continue
        in_list = isinstance(values, list) and isinstance(step, int) and step < len(values)
        if in_list or (isinstance(values, dict) and step in values):
            found.append(step)
            values = values[step]
    return tuple(found)


def _keys_at(location: Location) -> list[str]:
    """The keys of the section at a location."""
    models: list[type[BaseModel]] = [Job]
    expects_label = False
    for step in location:
        if isinstance(step, int) or expects_label:
            expects_label = False
        elif len(models) > 1:
            models = [model for model in models if step in get_args(model.model_fields["type"].annotation)]
        elif models:
            fields = {field.alias or name: field for name, field in models[0].model_fields.items()}
            if step in fields:
                annotation = fields[step].annotation
                expects_label = getattr(annotation, "__origin__", None) is dict
                models = list(dict.fromkeys(_models_in(annotation)))
    return [field.alias or name for model in models for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)
