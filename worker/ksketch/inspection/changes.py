"""What to know of a sample of change events from Debezium or Kafka Connect."""

import base64
import re
from collections import Counter
from collections.abc import Iterator

from ksketch.decoding.decoder import Event
from ksketch.inspection import names
from ksketch.inspection.profile import Field

_ABOUT_THE_CHANGE = re.compile(r"__before|__op|__source\.(?!(?:table|collection)$)")
_BASE64 = re.compile(
    r"(?:[A-Za-z0-9+/]{4}){0,4}(?:[A-Za-z0-9+/]{4}|[A-Za-z0-9+/]{2}[AEIMQUYcgkosw048]=|[A-Za-z0-9+/][AQgw]==)"
)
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


def counting_notes(fields: list[Field]) -> Iterator[str]:
    for field in fields:
        if field.path == "__op":
            counts = Counter(map(str, field.values))
            seen = ", ".join(f"{label}: {counts[op]:,}" for op, label in _OPERATIONS.items() if counts[op])
            yield (
                "Every change is an event. An update counts its row again, with the new values, and a delete counts "
                f"it again with the old ones, if it has them. In the sample, {seen or 'there are none of these'}. "
                "To count each row once, add `where: {field: __op, in: [c, r]}`."
            )
