"""Splits an expression into tokens, and gives `ast` their outline, in which every name and literal is `x`.

So `$key` and `class` can be names, a pattern keeps its backslashes, and `ast` meets nothing that is not ours.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from ksketch.core.expressions.tree import ExpressionError
from ksketch.core.values import as_number

_MOST_BRACKETS = 16
_TOKEN = re.compile(
    r"""(?P<text>r?(?:"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'))
      | (?P<number>\.?[0-9](?:[\w.]|(?<=[eE])[+-])*+)
      | (?P<name>[$@]*+[^\W\d]\w*+)
      | (?P<symbol>\*\*|//|[=!<>]=|[-+*/%<>()\[\],.])
      | \s++""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = {"and", "or", "not", "in", "is", "if", "else"}
_WORDS = {"true": True, "false": False, "null": None, "True": True, "False": False, "None": None}
_ESCAPE = re.compile(r"""\\(?:([\\"'nrt])|u([0-9a-fA-F]{4}))""")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_CLOSING = {"(": ")", "[": "]"}
_ODD_NAME = 'Write a field with an odd name as field("odd-name")'
_ADVICE = {
    "=": "compare with ==",
    "&": "write `and`",
    "|": "write `or`",
    "!": "write `not`",
    "?": "write a choice as `a if condition else b`",
    "^": "write a power as **",
    '"': "this quote is never closed",
    "'": "this quote is never closed",
}


class Token(NamedTuple):
    kind: Literal["name", "literal", "symbol"]
    value: Any
    offset: int

    @property
    def outline(self) -> str:
        return str(self.value) if self.kind == "symbol" else "x"


def tokenize(source: str) -> list[Token]:
    tokens = list(_tokens(source))
    if not tokens:
        raise ExpressionError("an expression cannot be empty", 0)
    _check_brackets(tokens)
    for before, token in pairwise(tokens):
        if before.outline in ("x", ")", "]") and token.outline == "x":
            if token.kind == "name" and token.value.lower() in _KEYWORDS:
                raise ExpressionError("write this word in lower case", token.offset)
            raise ExpressionError(f"an operator or a comma is missing before this. {_ODD_NAME}", token.offset)
        if (before.outline, token.outline) == ("[", "*"):
            raise ExpressionError('[*] is for a metric\'s field. To test an array, write `"a" in tags`', before.offset)
    if tokens[-1].outline not in ("x", ")", "]"):
        raise ExpressionError("something is missing after this", tokens[-1].offset)
    return tokens


def _tokens(source: str) -> Iterator[Token]:
    offset, after_dot = 0, False
    while offset < len(source):
        if (match := _TOKEN.match(source, offset)) is None:
            raise ExpressionError(_ADVICE.get(source[offset], f"this character has no meaning. {_ODD_NAME}"), offset)
        if match.lastgroup:
            yield _token(match.lastgroup, match[0], offset, after_dot)
            after_dot = match[0] == "."
        offset = match.end()


def _token(group: str, text: str, offset: int, after_dot: bool) -> Token:
    if group == "text":
        value = text[2:-1] if text.startswith("r") else _ESCAPE.sub(_unescape, text[1:-1])
        try:
            # Joins the halves of a surrogate pair.
            return Token("literal", value.encode("utf-16", "surrogatepass").decode("utf-16"), offset)
        except UnicodeDecodeError:
            raise ExpressionError("this text has half a surrogate pair. Write the character itself", offset) from None
    if group == "number":
        if (number := as_number(text.replace("_", ""))) is None:
            raise ExpressionError("this is not a number such as 12, 0.5 or 1e6. Put text in quotes", offset)
        return Token("literal", number, offset)
    if group == "symbol" or (text in _KEYWORDS and not after_dot):
        return Token("symbol", text, offset)
    if text in _WORDS and not after_dot:
        return Token("literal", _WORDS[text], offset)
    return Token("name", text, offset)


def _unescape(escape: re.Match[str]) -> str:
    return _CONTROLS.get(escape[1], escape[1]) if escape[1] else chr(int(escape[2], 16))


def _check_brackets(tokens: list[Token]) -> None:
    opened: list[Token] = []
    for token in tokens:
        if token.outline in _CLOSING:
            opened.append(token)
            if len(opened) > _MOST_BRACKETS:
                raise ExpressionError(f"brackets can be nested at most {_MOST_BRACKETS} deep", token.offset)
        elif token.outline in _CLOSING.values() and not (opened and _CLOSING[opened.pop().value] == token.value):
            raise ExpressionError("this bracket closes nothing of its kind", token.offset)
    if opened:
        raise ExpressionError("this bracket is never closed", opened[-1].offset)
