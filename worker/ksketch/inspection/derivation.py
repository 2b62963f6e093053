"""The fields worth deriving from a sample's: those inside text, routes, and durations."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from ksketch.core.values import as_number, plain
from ksketch.decoding.expressions.operations import (
    INVALID,
    Operation,
    apply,
    duration_ms,
    extractor,
    json_reader,
    route,
)
from ksketch.inspection import names
from ksketch.inspection.choices import is_duration
from ksketch.inspection.profile import Field, field_from, leaves, spread

_SOME = 0.15
_MOST_PAIRS = 12
_NAME = re.compile(r"[$@]*[A-Za-z_]\w*", re.ASCII)
_RESERVED = {"and", "or", "not", "in", "is", "if", "else", "true", "false", "null", "True", "False", "None"}
_PAIR = re.compile(r"(?:^|[ ,(\[])([A-Za-z_]\w{0,40})=[^\s,;)\]\"]", re.ASCII)
_URL = re.compile(r"/|https?://")
_IN_PROSE = {
    "path": r"\b(?:GET|POST|PUT|PATCH|DELETE|HEAD) (/[^\s\x22]*)",
    "took": r"\b((?:\d+m)?\d+(?:\.\d+)? ?[mµun]?s)\b",
}
_ENDS = {"start": ("end", "finish", "stop"), "started": ("ended", "finished", "completed"), "begin": ("end",)}


class _Derived(NamedTuple):
    name: str
    expression: str
    by_row: dict[int, Any]
    replaces: Field | None = None


def with_derived(fields: list[Field], events: int) -> list[Field]:
    """Each step sees what those before it found. Text that has been taken apart is left out."""
    taken = {field.path.partition(".")[0] for field in fields}
    for step in (_inside_json, _inside_prose, _routes, _durations, _lengths_of_time):
        for each in list(step([field for field in fields if not field.sensitive])):
            if each.by_row and len(each.by_row) >= _SOME * events:
                # A derived field would hide an event's field of the same name.
                name = next(name for name in _names_for(each.name) if name not in taken)
                taken.add(name)
                fields = [field for field in fields if field is not each.replaces]
                fields.append(field_from(name, each.by_row, events, each.expression))
    return fields


def _names_for(name: str) -> Iterator[str]:
    yield (name := re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:60] or "field")
    yield from (f"{name}_{number}" for number in range(2, 10**6))


def _source(field: Field) -> str:
    """The field within an expression."""
    if field.expression:
        return field.expression
    keys = field.path.split(".")
    return (
        field.path if keys[0] not in _RESERVED and all(map(_NAME.fullmatch, keys)) else f"field({_quoted(field.path)})"
    )


def _quoted(text: str) -> str:
    """An expression's text knows fewer escapes than JSON, but all of them know \\u."""
    return '"' + "".join(each if each.isprintable() and each not in '"\\' else _escaped(each) for each in text) + '"'


def _escaped(character: str) -> str:
    units = character.encode("utf-16-be", "surrogatepass").hex()
    return "".join(f"\\u{units[at : at + 4]}" for at in range(0, len(units), 4))


def _applied(operation: Operation, by_row: dict[int, Any]) -> dict[int, Any]:
    results = ((row, apply(operation, [value])) for row, value in by_row.items())
    return {row: plain(result) for row, result in results if result is not None and result is not INVALID}


def _share(field: Field, operation: Operation) -> float:
    """Of its values that give a result."""
    return len(_applied(operation, dict(enumerate(field.probe)))) / len(field.probe)


def _texts(fields: list[Field]) -> list[Field]:
    return [field for field in fields if field.kind == "text" and field.share >= _SOME]


def _inside_json(fields: list[Field]) -> Iterator[_Derived]:
    for field in _texts(fields):
        if sum(str(value).startswith("{") for value in field.probe) < _SOME * len(field.probe):
            continue
        found: dict[str, dict[int, Any]] = defaultdict(dict)
        objects = {row: value for row, value in field.by_row.items() if str(value).startswith("{")}
        for row, document in _applied(json_reader(""), objects).items():
            for path, value in leaves(document) if isinstance(document, dict) else ():
                found[path][row] = value
        source = _source(field)
        if len(objects) < len(field.values):
            # The other lines then lack these fields, and do not count as invalid.
            source += f' if startswith({source}, "{{") else null'
        for path, by_row in found.items():
            if not path.startswith("$"):
                keys = (f".{key}" if _NAME.fullmatch(key) else f"[{_quoted(key)}]" for key in path.split("."))
                yield _Derived(path, f"json({source}){''.join(keys)}", by_row, field)


def _inside_prose(fields: list[Field]) -> Iterator[_Derived]:
    """Such as `GET /cart took 12 ms user=7`."""
    for field in _texts(fields):
        if field.words[-1] not in ("message", "msg", "log", "body", "line", "request"):
            continue
        pairs = Counter(key for value in field.probe for key in dict.fromkeys(_PAIR.findall(str(value)[:2000])))
        patterns = {key: rf"\b{key}=([^\s,;)\]]+)" for key, _ in pairs.most_common(_MOST_PAIRS)}
        for name, pattern in (_IN_PROSE | patterns).items():
            if _share(field, extract := extractor(pattern)) >= _SOME:
                yield _Derived(name, f'extract({_source(field)}, "{pattern}")', _applied(extract, field.by_row))


def _routes(fields: list[Field]) -> Iterator[_Derived]:
    urls = [field for field in _texts(fields) if field.words[-1] in names.URLS]
    for field in sorted(urls, key=lambda each: names.URLS.index(each.words[-1])):
        if sum(_URL.match(str(value)) is not None for value in field.probe) >= 0.9 * len(field.probe):
            if (routes := _applied(route, field.by_row)) != field.by_row:
                # A query could hold a secret, so an address that has one is not offered for counting.
                has_queries = any("?" in str(value) for value in field.values)
                yield _Derived("route", f"route({_source(field)})", routes, field if has_queries else None)
            return


def _durations(fields: list[Field]) -> Iterator[_Derived]:
    for field in _texts(fields):
        # 14:30:00 is more often a time of day.
        could_be = set(field.words) & (set(names.DURATIONS) - {"time"}) or ":" not in str(field.values[0])
        if could_be and is_duration(field) and _share(field, duration_ms) >= 0.9:
            by_row = _applied(duration_ms, field.by_row)
            yield _Derived(f"{'_'.join(field.words)}_ms", f"duration_ms({_source(field)})", by_row, field)


def _lengths_of_time(fields: list[Field]) -> Iterator[_Derived]:
    """From a start to an end, if no field says how long things take."""
    if any(field.kind == "number" and is_duration(field) for field in fields):
        return
    times = {tuple(field.words): field for field in fields if field.kind == "time" and field.time_formats == ["auto"]}
    for words, start in times.items():
        for other in (other for word in words for other in _ENDS.get(word, ())):
            if end := times.get(tuple(other if word in _ENDS else word for word in words)):
                began, ended = start.times("auto"), end.times("auto")
                lengths = {row: ended[row] - began[row] for row in began if row in ended}
                expression = f"time({_source(end)}) - time({_source(start)})"
                if all((as_number(value) or 0) >= 10**17 for value in spread(start.values + end.values, 50)):
                    # time() would round nanoseconds to whole milliseconds.
                    expression = f"({_source(end)} - {_source(start)}) / 1e6"
                yield _Derived("duration_ms", expression, lengths)
                return
