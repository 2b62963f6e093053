"""Field paths: `user.id`, `tags[0]`, `tags[*]`, `$parent.id`, and the Kafka record's own `$key` and the like."""

import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Final

ABSENT: Final = object()
"""What a look-up returns for a path that is not in the document, as opposed to null."""

EACH: Final = "[*]"
PARENT: Final = "$parent."

Lookup = Callable[[Any], Any]

_RECORD_PATH = re.compile(r"\$(?:(?:key|topic|partition|offset|timestamp)|(?:key|headers)\..+)", re.DOTALL)
_INDEXED = re.compile(r"(.*)\[(-?\d{1,9})\]", re.DOTALL)
_MAX_SEGMENTS = 32


class Elements(list[Any]):
    """What a path with `[*]` finds. It has None wherever the path leads nowhere."""


class Nested(dict[Any, Any]):
    """An object that knows the object around it, for `$parent`."""

    __slots__ = ("parent",)

    def __init__(self, fields: dict[Any, Any], parent: "Nested | None") -> None:
        super().__init__(fields)
        self.parent = parent


def check_path(path: str) -> str:
    if EACH in path:
        raise ValueError(
            "[*] is only for a metric's 'field' and for input.events, which makes each element an event. "
            'To test an array, write an expression such as `"a" in tags`'
        )
    return check_path_with_elements(path)


def check_path_with_elements(path: str) -> str:
    if not path.strip():
        raise ValueError("a field path cannot be empty")
    if path.count(".") + path.count("[") >= _MAX_SEGMENTS * 2 or path.count(".") >= _MAX_SEGMENTS:
        raise ValueError(f"a field path can have at most {_MAX_SEGMENTS} segments")
    own = _past_parents(path)
    if not own or (own.startswith("$") and not own.startswith("$$") and not is_record_path(path)):
        raise ValueError(
            "the paths that start with $ are $key, $key.FIELD, $topic, $partition, $offset, $timestamp, "
            "$headers.NAME and $parent.FIELD. Write a field as user.id, with $$ for a $ that starts its name"
        )
    if any(rest[:1] not in ("", ".", "[") for rest in path.split(EACH)[1:]):
        raise ValueError("a dot belongs after [*], as in items[*].price")
    return path


def _past_parents(path: str) -> str:
    while path.startswith(PARENT):
        path = path.removeprefix(PARENT)
    return path


def is_record_path(path: str) -> bool:
    """Whether the path names part of the Kafka record other than its value."""
    return _RECORD_PATH.fullmatch(path) is not None


def segments(path: str) -> tuple[str, ...]:
    return tuple((path[1:] if path.startswith("$$") else path).split("."))


def steps(path: str) -> tuple[str, ...]:
    """Each key with a dot before it, and each index in its brackets: `a[0].b` gives `.a`, `[0]` and `.b`."""
    found: list[str] = []
    for key in segments(path):
        indices: list[str] = []
        while indexed := _INDEXED.fullmatch(key):
            key, indices = indexed[1], [f"[{indexed[2]}]", *indices]
        found += [f".{key}", *indices]
    return tuple(found)


def lookup(path: str) -> Lookup:
    """A function from a document to the path's value, or ABSENT.

    A dot matches a nested object or a dot within a key, so `log.level` finds both spellings. The
    longest key wins.
    """
    if EACH in path:
        return _elements(*path.split(EACH))
    if path.startswith(PARENT):
        find = lookup(path.removeprefix(PARENT))
        return lambda document: find(getattr(document, "parent", None))
    return _lookup(segments(path))


def key_lookup(key: str) -> Lookup:
    """As `lookup`, for one key that may have dots in it and indices after it."""
    return _lookup((key,))


def member_lookup(suffix: str) -> Lookup:
    """As `lookup`, for the end of a path, such as `.level` or `[0].id`, within any value."""
    if suffix.startswith(".") and EACH not in suffix:
        return _lookup(tuple(suffix[1:].split(".")))
    if not suffix:
        return lambda value: value
    find = lookup("value" + suffix)
    return lambda value: find({"value": value})


def elements_lookup(suffixes: Sequence[str]) -> Lookup:
    """A function from the value before a path's first `[*]` to its Elements. `suffixes` are what follows each `[*]`."""
    members = [member_lookup(suffix) for suffix in suffixes]
    takes_them_whole = list(suffixes) == [""]

    def find_elements(first: Any) -> Elements:
        if takes_them_whole and type(first) is list and first:
            return Elements(first)
        found = [first]
        for member in members:
            # A value that is no array is its own only element.
            arrays = [(value or [None]) if isinstance(value, list | tuple) else [value] for value in found]
            found = [member(element) for array in arrays for element in array]
        return Elements([None if value is ABSENT else value for value in found])

    return find_elements


def _elements(head: str, *suffixes: str) -> Lookup:
    find, find_elements = lookup(head), elements_lookup(suffixes)
    return lambda document: find_elements(find(document))


@cache
def _lookup(remaining: tuple[str, ...]) -> Lookup:
    ways: list[tuple[str, tuple[int, ...], Lookup | None]] = []
    for cut in range(len(remaining), 0, -1):
        key = ".".join(remaining[:cut])
        rest = _lookup(remaining[cut:]) if cut < len(remaining) else None
        indices: tuple[int, ...] = ()
        ways.append((key, indices, rest))
        while indexed := _INDEXED.fullmatch(key):
            key, indices = indexed[1], (int(indexed[2]), *indices)
            ways.append((key, indices, rest))

    def find(document: Any) -> Any:
        if isinstance(document, dict):
            for key, indices, rest in ways:
                value = document.get(key, ABSENT)
                for index in indices:
                    in_range = isinstance(value, list) and -len(value) <= index < len(value)
                    value = value[index] if in_range else ABSENT
                if rest is not None:
                    value = rest(value)
                if value is not ABSENT:
                    return value
        return ABSENT

    return find
