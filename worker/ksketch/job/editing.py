"""Sets options in a job file's text, and leaves every other character as it is.

A YAML library that writes the file anew would lose its spacing, and cannot parse `${VAR}` inside braces. So the parser
only says where things are, and the text is spliced there.
"""

import json
import re
from typing import Any

import yaml

from ksketch.job.document import Document

_LINE_BREAK = re.compile(r"\r\n|\r|\n")
_PLAIN_WORD = re.compile(r"(?!(?:true|false|null)$)[a-z][a-z0-9_]*")


class Editor:
    def __init__(self, document: Document) -> None:
        self._document, self._text = document, document.marked_text
        self._line_break = found[0] if (found := _LINE_BREAK.search(self._text)) else "\n"
        self._splices: dict[tuple[int, int, str], str] = {}
        """By start, end and key. Aliases lead to the same place, which is edited once."""
        tokens = list(yaml.scan(self._text, yaml.BaseLoader))
        self._before_closing_brace = {
            token.end_mark.index: tokens[index - 1]
            for index, token in enumerate(tokens)
            if isinstance(token, yaml.FlowMappingEndToken)
        }

    def text(self) -> str:
        text = self._text
        for (start, end, _), inserted in sorted(self._splices.items(), reverse=True):
            text = text[:start] + inserted + text[end:]
        return self._document.unmarked(text)

    def set_first(self, key: str, value: Any) -> None:
        """Sets a top-level option. One that is new goes before all others."""
        root = self._document.root
        if (present := _own_entry(root, key)) is None:
            self._add_before_first(root, key, value)
        else:
            node = present[1]
            self._splices[node.start_mark.index, node.end_mark.index, key] = _spelt(value, quoted=False)

    def add(self, location: tuple[str, ...], key: str, value: Any, after: str) -> None:
        """Adds an option to a mapping: last between braces, and otherwise on a line below the key `after`."""
        mapping = self._document.root
        for step in location:
            mapping = self._child(mapping, step)
        neighbour = _own_entry(mapping, after)
        if mapping.flow_style:
            self._add_last_in_braces(mapping, key, value)
        elif neighbour and neighbour[1].end_mark.line == neighbour[0].start_mark.line:
            line_break = _LINE_BREAK.search(self._text, neighbour[1].end_mark.index)
            line = self._line_break + " " * neighbour[0].start_mark.column + _entry(mapping, key, value)
            self._insert(line_break.start() if line_break else len(self._text), key, line)
        else:
            self._add_before_first(mapping, key, value)

    def _add_before_first(self, mapping: Any, key: str, value: Any) -> None:
        first = mapping.value[0][0]
        comma = "," if mapping.flow_style else ""
        self._insert(first.start_mark.index, key, _entry(mapping, key, value) + comma + self._gap_before(first))

    def _add_last_in_braces(self, mapping: Any, key: str, value: Any) -> None:
        last = self._before_closing_brace[mapping.end_mark.index]
        entry = (self._gap_before(mapping.value[-1][0]) if _is_json(mapping) else " ") + _entry(mapping, key, value)
        has_comma = isinstance(last, yaml.FlowEntryToken)
        self._insert(last.end_mark.index, key, f"{entry}," if has_comma else f",{entry}")

    def _gap_before(self, key: Any) -> str:
        """A new line with the key's indentation if it starts a line, and otherwise a space."""
        opening = self._text[key.start_mark.index - key.start_mark.column : key.start_mark.index]
        return " " if opening.strip() else self._line_break + opening

    def _insert(self, index: int, key: str, text: str) -> None:
        self._splices[index, index, key] = text

    def _child(self, mapping: Any, key: str) -> Any:
        """The value of a key that the mapping has, or inherits through `<<`."""
        bases: list[Any] = []
        for key_node, value in mapping.value:
            name = self._document.expand(key_node)
            if name == key:
                return value
            if name == "<<":
                bases += value.value if isinstance(value, yaml.SequenceNode) else [value]
        return next(filter(None, (self._child(base, key) for base in bases)), None)


def _own_entry(mapping: Any, key: str) -> Any:
    return next((entry for entry in mapping.value if entry[0].value == key), None)


def _is_json(mapping: Any) -> bool:
    return bool(mapping.flow_style) and all(key.style == '"' for key, _ in mapping.value)


def _entry(mapping: Any, key: str, value: Any) -> str:
    return f"{_spelt(key, _is_json(mapping))}: {_spelt(value, _is_json(mapping))}"


def _spelt(value: Any, quoted: bool) -> str:
    return value if isinstance(value, str) and not quoted and _PLAIN_WORD.fullmatch(value) else json.dumps(value)
