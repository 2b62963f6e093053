"""A job file's YAML as plain values, with the line of each and `${VAR}` expanded."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import yaml

from ksketch.errors import JobFileError, KsketchError

Location = tuple[str | int, ...]

_VARIABLE = re.compile(r"\$\$\{|\$\{([A-Za-z_]\w*)(?::-([^}\n]*))?\}")
# Variables are swapped for these private-use marks while the YAML is parsed. So they work inside
# [...] and {...}, and a value with a quote or a colon in it cannot change the file's structure.
_MARK = re.compile("\ue000(\\d+)\ue001")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_INTEGER = re.compile(r"[+-]?(?:0|[1-9][0-9_]{0,300})")
_FLOAT = re.compile(r"[+-]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[0-9]+[eE][+-]?[0-9]+)")
_MAX_VALUES = 100_000
# Under these keys a scalar is text however it looks: a password of 0123, a field named 1.10 or true.
_TEXT_KEYS = {"name", "topic", "topics", "field", "fields", "group_by", "weight", "prefix", "timestamp", "events"}


def required_variables(text: str) -> list[str]:
    """Those with no default."""
    return [found[1] for found in _VARIABLE.finditer(text) if found[1] and found[2] is None]


class Spot(NamedTuple):
    """One character of a value. Lines and columns count from 1."""

    line: int
    column: int
    excerpt: str
    """As much of the value as is on that line. Variables are as the file spells them, since they may be secret."""
    offset: int
    """In the excerpt."""


class Document:
    """Scalars follow YAML 1.2, so `on`, `no` and `2026-01-05` are text."""

    def __init__(self, text: str, source: str, environment: Mapping[str, str]) -> None:
        self.source = source
        self._environment = environment
        self._variables: list[re.Match[str]] = []
        self._lines: dict[Location, int] = {}
        self._scalars: dict[Location, Any] = {}
        self._values_read = 0
        self.unset: dict[Location, str] = {}
        """The receivers' secrets whose variables are not set. They read as empty, since workers need not have them."""
        self.marked_text = _VARIABLE.sub(self._mark, text)
        self.root = self._compose(self.marked_text)
        """The YAML nodes, whose positions are in `marked_text`."""
        if not isinstance(self.root, yaml.MappingNode):
            raise self._mistake(1, "a job file is a YAML mapping with 'name', 'input' and 'summaries'.")
        try:
            self.values: dict[str, Any] = self._read(self.root, ())
        except RecursionError:
            raise self._mistake(1, "an alias refers to itself. Remove it.") from None

    def line(self, location: Location) -> int:
        """The line of a value, or of the nearest section around it that the file has."""
        while location and location not in self._lines:
            location = location[:-1]
        return self._lines.get(location, 1)

    def spot(self, location: Location, offset: int) -> Spot | None:
        """Where the file has the character at this offset of a value. None if the value is not text in the file."""
        if (node := self._scalars.get(location)) is None:
            return None
        text, start, end = self.marked_text, node.start_mark.index, node.end_mark.index
        # Quotes, escapes and folded lines come between the value's characters, so each is looked for in turn.
        after = text.find("\n", start) if node.style in ("|", ">") else start + bool(node.style)
        at = start
        for piece in re.finditer(f"{_MARK.pattern}|.", node.value, re.DOTALL):
            if offset < 0:
                break
            offset -= len(self.expand(yaml.ScalarNode("", piece[0], node.start_mark, node.end_mark)))
            if not piece[0].isspace() and (found := text.find(piece[0], after, end)) >= 0:
                at, after = found, found + len(piece[0])
        line_start = text.rfind("\n", 0, at) + 1
        before = self.unmarked(text[max(start, line_start) : at]).lstrip()
        rest = self.unmarked(text[at:end].partition("\n")[0]).rstrip()
        column = len(self.unmarked(text[line_start:at])) + 1
        return Spot(text.count("\n", 0, at) + 1, column, before + rest, len(before))

    def unmarked(self, text: str) -> str:
        """Spells each variable of a marked text as the file did."""
        return _MARK.sub(lambda mark: self._variables[int(mark[1])][0], text)

    def _mark(self, match: re.Match[str]) -> str:
        self._variables.append(match)
        return f"\ue000{len(self._variables) - 1}\ue001"

    def _compose(self, text: str) -> Any:
        # PyYAML's own messages quote the line, which may hold a password.
        try:
            return yaml.compose(text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            number = mark.line + 1 if mark else 1
            advice = "Check the indentation, and quote text that has a colon or starts with a symbol such as @."
            if "\\t" in (error.problem or ""):
                advice = "Indent with spaces, not tabs."
            elif error.context_mark and error.context_mark.line + 1 < number and "flow" in (error.context or ""):
                advice = f"Close the bracket opened on line {error.context_mark.line + 1}."
            problem = re.sub(r"(alias|handle) '.*", r"\1", error.problem or "")
            raise self._mistake(number, f"not valid YAML: {problem}. {advice}") from None
        except yaml.reader.ReaderError as error:
            number = text.count("\n", 0, error.position) + 1
            raise self._mistake(number, "there is a control character here. Save the file as UTF-8 text.") from None
        except RecursionError:
            raise self._mistake(1, "the file is nested too deeply.") from None

    def _read(self, node: Any, location: Location) -> Any:
        self._values_read += 1
        if self._values_read > _MAX_VALUES:
            raise self._mistake(1, f"the file expands to over {_MAX_VALUES:,} values. Use fewer aliases.")
        self._lines.setdefault(location, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self._read(inner, (*location, index)) for index, inner in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._read_mapping(node, location)
        self._scalars[location] = node
        if location[0] == "receivers" and location[2:3] in (("url",), ("headers",)):
            return self._secret(node, location)
        text = self.expand(node)
        if location[0] == "alerts" and location[2:3] in (("labels",), ("by",), ("note",)) and text:
            return text
        keys = [step for step in location if isinstance(step, str)]
        unset = text in ("", "~", "null") and isinstance(location[-1], str)
        if node.style or (keys[-1] in _TEXT_KEYS and not unset) or (keys[0] == "kafka" and len(keys) > 1):
            return text
        if text.lower() in _WORDS:
            return _WORDS[text.lower()]
        if _INTEGER.fullmatch(text):
            return int(text.replace("_", ""))
        return float(text) if _FLOAT.fullmatch(text) else text

    def _secret(self, node: Any, location: Location) -> str:
        try:
            return self.expand(node)
        except JobFileError as error:
            self.unset[location] = str(error)
            return ""

    def _read_mapping(self, node: Any, location: Location) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            number = key_node.start_mark.line + 1
            if not isinstance(key_node, yaml.ScalarNode):
                raise self._mistake(number, "a key must be text. Check for doubled brackets.")
            key = self.expand(key_node)
            if key == "<<":
                for base in value_node.value if isinstance(value_node, yaml.SequenceNode) else [value_node]:
                    if not isinstance(base, yaml.MappingNode):
                        raise self._mistake(number, "'<<' takes an alias of a mapping.")
                    inherited = self._read(base, location) | inherited
            elif key in own:
                first = self._lines[(*location, key)]
                raise self._mistake(number, f"{key!r} is already set on line {first}. Remove or rename one.")
            else:
                self._lines[(*location, key)] = number
                own[key] = self._read(value_node, (*location, key))
        return inherited | own

    def expand(self, node: Any) -> str:
        """A scalar's text, with the values of its variables."""

        def value_of(mark: re.Match[str]) -> str:
            name, default = self._variables[int(mark[1])].groups()
            if name is None:
                return "${"
            if default is not None:
                return self._environment.get(name) or default
            if name not in self._environment:
                advice = f"Set it, or give a default as ${{{name}:-value}}."
                raise self._mistake(node.start_mark.line + 1, f"the variable {name} is not set. {advice}")
            return self._environment[name]

        return _MARK.sub(value_of, node.value)

    def _mistake(self, line: int, problem: str) -> KsketchError:
        return JobFileError(f"{self.source}, line {line}: {problem}")
