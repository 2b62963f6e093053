"""`input.fields`: which paths name a derived field, and what those read in turn."""

from collections.abc import Iterable, Iterator, Mapping

from ksketch.core.expressions.parser import parse
from ksketch.core.expressions.tree import ExpressionError

MOST_FIELDS = 200
_DEEPEST = 100


class DerivedFields:
    """A derived field hides the event's field of the same name, except within its own expression."""

    def __init__(self, sources: Mapping[str, str]) -> None:
        self.sources = sources

    def find(self, path: str, within: str | None = None) -> tuple[str, str] | None:
        """The derived field that a path starts with, and the rest of the path, such as `.level` or `[0]`."""
        for end in range(len(path), 0, -1):
            if path[end : end + 1] in ("", ".", "[") and path[:end] in self.sources and path[:end] != within:
                return path[:end], path[end:]
        return None

    def used_by(self, paths: Iterable[str]) -> dict[str, str]:
        """The derived fields that these paths need, directly or not, with their expressions."""
        used: set[str] = set()
        list(self._inputs(paths, None, used))
        return {name: self.sources[name] for name in sorted(used)}

    def inputs(self, paths: Iterable[str]) -> list[str]:
        """The paths that must be read from the record to give these, once each."""
        return list(dict.fromkeys(self._inputs(paths, None, set())))

    def check(self) -> None:
        """Refuses fields that need each other, or that nest too deeply together."""
        depths: dict[str, int] = {}
        for name in self.sources:
            self._measure([name], depths)

    def _inputs(self, paths: Iterable[str], within: str | None, used: set[str]) -> Iterator[str]:
        for path in paths:
            if (found := self.find(path, within)) is None:
                yield path
            elif (name := found[0]) not in used:
                used.add(name)
                yield from self._inputs(parse(self.sources[name]).paths(), name, used)

    def _measure(self, chain: list[str], depths: dict[str, int]) -> int:
        """The depth of the chain's last field, with that of the fields that it uses."""
        *users, name = chain
        if name in users:
            circle = " needs ".join(chain[users.index(name) :])
            raise ExpressionError(f"these fields need each other: {circle}. Rename one", 0, name)
        if name not in depths:
            tree, below = parse(self.sources[name]), 0
            for path in tree.paths():
                if found := self.find(path, name):
                    below = max(below, self._measure([*chain, found[0]], depths))
            depths[name] = tree.depth + below
            if depths[name] > _DEEPEST:
                raise ExpressionError(f"with the fields that it uses, this nests more than {_DEEPEST} deep", 0, name)
        return depths[name]
