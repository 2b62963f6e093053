"""Finds the array whose objects are a record's events, as `features` is in GeoJSON."""

from collections.abc import Iterator, Sequence
from statistics import mean

from ksketch.core.paths import EACH, lookup
from ksketch.decoding.decoder import Event
from ksketch.inspection import names
from ksketch.inspection.profile import Field, fields_of, spread

_DEEPEST_OBJECT, _DEEPEST_ARRAY = 3, 3
_DOCUMENTS, _ELEMENTS = 100, 500
_FEW_FIELDS = 3
_LONG_IF_DATED, _LONG = 5, 20


def events_path(documents: Sequence[Event], depth: int = _DEEPEST_ARRAY) -> str | None:
    """None if the documents are the events, as orders are although each has an array of items."""
    documents = spread(documents, _DOCUMENTS)
    arrays = {}
    for path in dict.fromkeys(path for document in documents for path in _arrays_of_objects(document)):
        # A record that lacks the array would be a dead letter.
        found = [value for value in map(lookup(path), documents) if isinstance(value, list)]
        if len(found) >= 0.9 * len(documents) and all(isinstance(each, dict) for value in found for each in value):
            arrays[path] = found
    if not arrays or not depth:
        return None
    path = max(arrays, key=lambda each: sum(len(element) for value in arrays[each] for element in value[:_ELEMENTS]))
    elements = spread([element for value in arrays[path] for element in value], _ELEMENTS)
    if (deeper := events_path(elements, depth - 1)) and _has_time(fields_of(_elements_at(deeper, elements))):
        return f"{path}{EACH}.{deeper}"
    is_geojson = documents[0].get("type") == "FeatureCollection"
    outer = [field for field in fields_of(documents) if field.kind != "array" and not field.is_constant]
    # As in Canal's changes, where all that could be measured is in `data`.
    holds_the_rows = path.lower() in names.BATCHES and not any(field.kind == "number" for field in outer)
    return (
        path
        if is_geojson or holds_the_rows or _is_a_batch(outer, fields_of(elements), mean(map(len, arrays[path])))
        else None
    )


def _is_a_batch(outer: list[Field], inner: list[Field], length: float) -> bool:
    is_wrapper = len(outer) <= _FEW_FIELDS and not any(field.kind == "number" for field in outer)
    if _has_time(inner):
        return is_wrapper or length >= _LONG_IF_DATED or not _has_time(outer)
    return length >= _LONG or (is_wrapper and (len(outer) <= 2 or not _has_time(outer)))


def _has_time(fields: list[Field]) -> bool:
    return any(field.kind == "time" and field.share >= 0.9 for field in fields)


def _elements_at(path: str, documents: list[Event]) -> list[Event]:
    found = (element for document in documents for element in lookup(path + EACH)(document))
    return spread([element for element in found if isinstance(element, dict)], _ELEMENTS)


def _arrays_of_objects(document: Event, prefix: str = "", depth: int = _DEEPEST_OBJECT) -> Iterator[str]:
    for key, value in document.items():
        if not key.strip() or key.startswith("$") or "[" in key or key.count(".") > _DEEPEST_OBJECT:
            continue
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield prefix + key
        elif isinstance(value, dict) and depth:
            yield from _arrays_of_objects(value, f"{prefix}{key}.", depth - 1)
