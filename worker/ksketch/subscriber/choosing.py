"""Checks the names that a reader is asked for, and picks groups."""

import json
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from ksketch.core.options import did_you_mean
from ksketch.errors import UsageError


class GroupFilter:
    """A group must match one pattern of every field that is named."""

    def __init__(self, conditions: Sequence[str], fields: Iterable[str]) -> None:
        """Each of `conditions` is FIELD=PATTERN, for one of `fields`."""
        self.patterns: dict[str, list[str]] = {}
        for condition in conditions:
            field, equals, pattern = condition.partition("=")
            if not equals:
                raise UsageError(f"--group takes FIELD=VALUE, such as endpoint=/cart, not {condition!r}.")
            self.patterns.setdefault(field, []).append(pattern)
        require_known("--group", self.patterns, fields)

    def matches(self, group: Mapping[str, Any]) -> bool:
        return all(field in group and _matches(group[field], patterns) for field, patterns in self.patterns.items())


def require_known(flag: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(dict.fromkeys(known))
    for name in names:
        if name not in known:
            hint = did_you_mean(name, known) or (f" Choose from {', '.join(known)}." if known else " Remove it.")
            raise UsageError(f"{flag}: the job has no {name!r}.{hint}")


def _matches(value: object, patterns: list[str]) -> bool:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return any(text == pattern or fnmatchcase(text, pattern) for pattern in patterns)
