"""Field paths: `user.id`, `tags[0]`, and the Kafka record's own `$key`, `$topic` and the like."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, Final

ABSENT: Final = object()
"""What a look-up returns for a path that is not in the document, as opposed to null."""

Lookup = Callable[[Any], Any]

_RECORD_PATH = re.compile(r"\$(?:(?:key|topic|partition|offset|timestamp)|(?:key|headers)\..+)", re.DOTALL)
_INDEXED = re.compile(r"(.*)\[(-?\d{1,9})\]", re.DOTALL)
_MAX_SEGMENTS = 32


def check_path(path: str) -> str:
    if not path.strip():
        raise ValueError("a field path cannot be empty")
    if path.startswith("$") and not path.startswith("$$") and not is_record_path(path):
        raise ValueError(
            "the paths that start with $ are $key, $key.FIELD, $topic, $partition, $offset, $timestamp and "
            "$headers.NAME. Write a field as user.id, with $$ for a $ that starts its name"
        )
    if path.count(".") >= _MAX_SEGMENTS:
        raise ValueError(f"a field path can have at most {_MAX_SEGMENTS} segments")
    return path


def is_record_path(path: str) -> bool:
    """Whether the path names part of the Kafka record other than its value."""
    return _RECORD_PATH.fullmatch(path) is not None


def has_index(path: str) -> bool:
    return any(_INDEXED.fullmatch(segment) for segment in segments(path))


def segments(path: str) -> tuple[str, ...]:
    return tuple((path[1:] if path.startswith("$$") else path).split("."))


def lookup(path: str) -> Lookup:
    """A function from a document to the path's value, or ABSENT.

    A dot matches a nested object or a dot within a key, so `log.level` finds both spellings. The
    longest key wins.
    """
    return _lookup(segments(path))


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
