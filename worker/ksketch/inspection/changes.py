"""What to know of a sample of change events from Debezium or Kafka Connect."""

import base64
import re
from collections import Counter
from collections.abc import Iterator
from statistics import median

from ksketch.decoding.decoder import Event
from ksketch.inspection import names
from ksketch.inspection.profile import Field

_ABOUT_THE_CHANGE = re.compile(r"__before|__op|__source\.(?!(?:table|collection)$)")
_BASE64 = re.compile(
    r"(?:[A-Za-z0-9+/]{4}){0,4}(?:[A-Za-z0-9+/]{4}|[A-Za-z0-9+/]{2}[AEIMQUYcgkosw048]=|[A-Za-z0-9+/][AQgw]==)"
)
_ZERO_AS_TEXT = re.compile(r"AA==|0\.?0*|1970-01-01(?:T00:00:00.*)?")
_COLUMN = re.compile(r"\w+")
_BINARY = {"bit", "bits", "bin", "varbin", "binary", "varbinary", "blob", "hash", "uuid", "id", "mask"}
_OPERATIONS = {"c": "inserts", "r": "rows of a snapshot", "u": "updates", "d": "deletes", "t": "truncations"}


def is_about_the_change(field: Field) -> bool:
    """As opposed to the row."""
    return _ABOUT_THE_CHANGE.match(field.path) is not None


def decimal_types(events: list[Event]) -> dict[str, str]:
    """The `input.types` for decimals that carry their own scale."""
    columns = ((name, value) for event in events for name, value in event.items() if _COLUMN.fullmatch(name))
    return {
        name: "decimal" for name, value in columns if isinstance(value, dict) and value.keys() == {"scale", "value"}
    }


def is_base64_decimal(field: Field) -> bool:
    """Words such as `paid` are base64 too, but only a number's length often needs padding."""
    if field.kind != "text" or not all(isinstance(each, str) and _BASE64.fullmatch(each) for each in field.probe):
        return False
    if not _BINARY.isdisjoint(field.words):
        return False
    is_padded = any(value.endswith("=") for value in field.probe)
    return is_padded or (field.distinct > 1 and field.words[-1] in names.AMOUNTS)


def decimal_notes(decimals: list[Field]) -> Iterator[str]:
    if decimals:
        first = decimals[0]
        unscaled = int.from_bytes(base64.b64decode(first.probe[0]), signed=True)
        yield (
            f"These look like decimals in base64: {', '.join(field.path for field in decimals)}. "
            f"To measure one, state its column's scale under `input`. With `types: {{{first.path}: decimal(2)}}`, "
            f"{first.probe[0]} is {unscaled / 100:.2f}. Or set the connector's decimal.handling.mode to double."
        )


def has_hollow_deletes(events: list[Event]) -> bool:
    """Whether deletes have little but their key, as PostgreSQL's do by default. Their zeros would be measured."""
    deletes = [_filled_columns(event) for event in events if event["__op"] == "d"]
    others = [_filled_columns(event) for event in events if event["__op"] != "d"]
    return bool(deletes and others) and 2 * median(deletes) <= median(others)


def _filled_columns(event: Event) -> int:
    values = (value for name, value in event.items() if not name.startswith("__"))
    return sum(bool(value) and not _ZERO_AS_TEXT.fullmatch(str(value)) for value in values)


def counting_note(events: list[Event], with_deletes: bool) -> str:
    counts = Counter(str(event["__op"]) for event in events)
    seen = ", ".join(f"{label}: {counts[op]:,}" for op, label in _OPERATIONS.items() if counts[op])
    if with_deletes:
        deletes = ", and a delete counts it again with the old ones, if it has them"
    else:
        deletes = ". Deletes are left out, since they lack the old values"
    return (
        f"Every change is an event. An update counts its row again, with the new values{deletes}. In the sample, "
        f"{seen or 'there are none of these'}. To count each row once, use `where: {{field: __op, in: [c, r]}}`."
    )
