"""Users' regular expressions, with Python's meaning but a bound on their work.

`re` cannot be stopped, and some patterns take it years on one short line. So `re` only parses the pattern, which is
then written out again for two other engines. Each class of characters is spelt as the ranges that `re` itself gives it,
since the engines disagree on what \\w or "ignoring case" means.

The `regex` package is the quicker, and takes a time limit. When it has been slow, RE2, whose time is linear, takes over
for a while. A pattern that RE2 cannot express stays with `regex`, and a line that takes too long is refused.
"""

import re
import sys
from array import array
from functools import cache, cached_property
from importlib import import_module
from typing import Any

_parser: Any = import_module("re._parser")
_compiler: Any = import_module("re._compiler")

_ASCII, _UNICODE = 128, sys.maxunicode + 1
_LONG_TEXT, _WARY_TEXTS = 65_536, 1000
# Seconds of CPU. Each refusal halves the patience, so that a flood of slow lines cannot stall a worker.
_QUICK, _PER_CHARACTER, _MOST_PATIENCE, _REGAINED = 0.002, 2e-7, 0.5, 1e-4
_REPEATS = {"MAX_REPEAT": "", "MIN_REPEAT": "?", "POSSESSIVE_REPEAT": "+"}

Groups = tuple[str | None, ...]


class BoundedPattern:
    def __init__(self, source: str, anchored: bool = False) -> None:
        """`anchored` matches as `re.match` does, and otherwise as `re.search`."""
        self.names = {name: number - 1 for name, number in re.compile(source).groupindex.items()}
        """Where each named group is among the groups of a match."""
        # ASCII text needs only short ranges, which are quicker to find and to match.
        self._for_ascii, self._for_any = (_Engines(source, anchored, size) for size in (_ASCII, _UNICODE))
        self._wary_for, self._patience = 0, _MOST_PATIENCE

    def groups(self, text: str) -> Groups | None:
        """None if the text does not match. Raises TimeoutError."""
        engines = self._for_ascii if text.isascii() else self._for_any
        if self._wary_for:
            self._wary_for -= 1
        elif len(text) < _LONG_TEXT:
            try:
                return engines.backtrack(text, _QUICK)
            except TimeoutError:
                self._wary_for = _WARY_TEXTS
        # Python's $ also matches before a last line feed, and RE2's does not.
        if engines.linear is not None and not text.endswith("\n"):
            match = engines.linear.search(text.encode(errors="surrogatepass"))
            if match is None:
                return None
            return tuple(None if each is None else each.decode(errors="surrogatepass") for each in match.groups())
        return self._backtrack_patiently(engines, text)

    def _backtrack_patiently(self, engines: "_Engines", text: str) -> Groups | None:
        allowed = _QUICK + _PER_CHARACTER * len(text)
        try:
            found = engines.backtrack(text, allowed + self._patience)
        except (TimeoutError, MemoryError):
            self._patience /= 2
            # The clock counts other threads too, so a quick line can seem slow once.
            try:
                return engines.backtrack(text, _QUICK)
            except MemoryError:
                raise TimeoutError from None
        self._patience = min(_MOST_PATIENCE, self._patience + _REGAINED)
        return found


class _Engines:
    """A pattern for texts whose characters are all below `alphabet`. Each engine is loaded when it is first needed."""

    def __init__(self, source: str, anchored: bool, alphabet: int) -> None:
        self._source, self._anchored, self._alphabet = source, anchored, alphabet

    def backtrack(self, text: str, seconds: float) -> Groups | None:
        match = self._backtracking(text, concurrent=False, timeout=seconds)
        return None if match is None else tuple(match.groups())

    @cached_property
    def _backtracking(self) -> Any:
        import regex

        return regex.compile(self._written_by(_Writer(self._alphabet)), regex.VERSION0).search

    @cached_property
    def linear(self) -> Any:
        """None if RE2 lacks something that the pattern has, or finds it too large."""
        import re2

        options = re2.Options()
        options.log_errors = False
        try:
            return re2.compile(self._written_by(_Re2Writer(self._alphabet)).encode(), options)
        except (_NotInRe2Error, re2.error):
            return None

    def _written_by(self, writer: "_Writer") -> str:
        tree = _parser.parse(self._source)
        return (r"\A" if self._anchored else "") + writer.sequence(tree, tree.state.flags)


class _Writer:
    """Writes the tree that `re` has parsed in the syntax of `regex`, with no flags and no group names."""

    def __init__(self, alphabet: int) -> None:
        self._alphabet = alphabet

    def sequence(self, nodes: Any, flags: int) -> str:
        return "".join(self.node(str(kind), value, flags) for kind, value in nodes)

    def node(self, kind: str, value: Any, flags: int) -> str:
        if kind == "LITERAL" and not flags & re.IGNORECASE:
            return self.character(value)
        if kind in ("LITERAL", "NOT_LITERAL", "ANY", "IN"):
            return self._one_of(kind, tuple(value) if kind == "IN" else value, flags)
        if kind == "BRANCH":
            return "(?:" + "|".join(self.sequence(each, flags) for each in value[1]) + ")"
        if kind == "SUBPATTERN":
            number, added, removed, inner = value
            if added & (re.ASCII | re.UNICODE):
                flags &= ~(re.ASCII.value | re.UNICODE.value)
            return ("(" if number else "(?:") + self.sequence(inner, (flags | added) & ~removed) + ")"
        if kind in _REPEATS:
            least, most, inner = value
            counts = f"{least}," if most == _parser.MAXREPEAT else f"{least},{most}"
            return f"(?:{self.sequence(inner, flags)}){{{counts}}}{_REPEATS[kind]}"
        if kind == "AT":
            return self.position(str(value), flags)
        return self.backtracking_node(kind, value, flags)

    def character(self, code: int) -> str:
        return f"\\x{code:02x}" if code < _ASCII else chr(code)

    def position(self, place: str, flags: int) -> str:
        if place in ("AT_BOUNDARY", "AT_NON_BOUNDARY"):
            word = self._one_of("IN", ((_parser.CATEGORY, _parser.CATEGORY_WORD),), flags & ~re.IGNORECASE.value)
            boundary = f"(?:(?<={word})(?!{word})|(?<!{word})(?={word}))"
            return boundary if place == "AT_BOUNDARY" else rf"(?!{boundary}|\A\Z)"
        if flags & re.MULTILINE and place in ("AT_BEGINNING", "AT_END"):
            return "(?m:^)" if place == "AT_BEGINNING" else "(?m:$)"
        return {"AT_END": "$", "AT_END_STRING": r"\Z"}.get(place, r"\A")

    def backtracking_node(self, kind: str, value: Any, flags: int) -> str:
        if kind in ("ASSERT", "ASSERT_NOT"):
            direction, inner = value
            return f"(?{'<' if direction < 0 else ''}{'=' if kind == 'ASSERT' else '!'}{self.sequence(inner, flags)})"
        if kind == "ATOMIC_GROUP":
            return f"(?>{self.sequence(value, flags)})"
        if kind == "GROUPREF":
            return rf"(?{'i' if flags & re.IGNORECASE else ''}:\g<{value}>)"
        if kind == "GROUPREF_EXISTS":
            number, yes, no = value
            return f"(?({number}){self.sequence(yes, flags)}|{self.sequence(no or (), flags)})"
        return {"FAILURE": "(?!)"}[kind]

    def _one_of(self, kind: str, value: Any, flags: int) -> str:
        # A class with no member gets one that no text has: half a surrogate pair.
        ranges = _ranges(kind, value, int(flags), self._alphabet) or [(0xD800, 0xD800)]
        return "[" + "".join(f"{self.character(first)}-{self.character(last)}" for first, last in ranges) + "]"


class _NotInRe2Error(Exception):
    pass


class _Re2Writer(_Writer):
    def node(self, kind: str, value: Any, flags: int) -> str:
        # Engines differ in what they capture when a repeat's body matches nothing.
        if kind == "POSSESSIVE_REPEAT" or (kind in _REPEATS and value[1] > 1 and value[2].getwidth()[0] == 0):
            raise _NotInRe2Error
        return super().node(kind, value, flags)

    def character(self, code: int) -> str:
        return f"\\x{{{code:x}}}"

    def position(self, place: str, flags: int) -> str:
        if place == "AT_BOUNDARY" and (self._alphabet == _ASCII or flags & re.ASCII):
            return r"\b"
        if place in ("AT_BOUNDARY", "AT_NON_BOUNDARY"):
            raise _NotInRe2Error
        return super().position(place, flags).replace(r"\Z", r"\z")

    def backtracking_node(self, kind: str, value: Any, flags: int) -> str:
        raise _NotInRe2Error


@cache
def _ranges(kind: str, value: Any, flags: int, alphabet: int) -> list[tuple[int, int]]:
    """The characters that a node matches, found by running it over all of them."""
    state = _parser.State()
    node = _parser.SubPattern(state, [(getattr(_parser, kind), value)])
    runs = _compiler.compile(_parser.SubPattern(state, [(_parser.MAX_REPEAT, (1, _parser.MAXREPEAT, node))]), flags)
    return [(run.start(), run.end() - 1) for run in runs.finditer(_characters(alphabet))]


@cache
def _characters(count: int) -> str:
    return array("I", range(count)).tobytes().decode(f"utf-32-{sys.byteorder[0]}e", "surrogatepass")
