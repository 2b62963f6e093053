"""The job file's `input.fields`."""

import json
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from ksketch.core.expressions.derived import MOST_FIELDS, DerivedFields
from ksketch.core.expressions.parser import check_expression
from ksketch.core.paths import check_path


def _spelt(value: Any) -> Any:
    """YAML has already read an expression such as `1` or `true`."""
    return json.dumps(value) if isinstance(value, bool | int | float) else value


def _check_name(name: str) -> str:
    if name.startswith("$") or "[" in name:
        raise ValueError("the name of a derived field cannot start with $ or have a [ in it")
    return check_path(name)


def _check_together(fields: dict[str, str]) -> dict[str, str]:
    DerivedFields(fields).check()
    return fields


Fields = Annotated[
    dict[
        Annotated[str, AfterValidator(_check_name)],
        Annotated[str, AfterValidator(check_expression), BeforeValidator(_spelt, str | float | bool)],
    ],
    Field(max_length=MOST_FIELDS),
    AfterValidator(_check_together),
]
