"""logfmt: `level=info msg="a b" took=1.5 cached`."""

import re
from itertools import islice
from typing import Any

from ksketch.core.values import typed
from ksketch.decoding.formats import MOST_IN_A_VALUE, too_many
from ksketch.errors import BadRecordError

# Possessive repeats never give back, so the time is linear.
_DOUBLE, _SINGLE = r'(?:[^"\\]++|\\.)*+', r"(?:[^'\\]++|\\.)*+"
_find_pairs = re.compile(
    rf'(?:([^\s="]++)|(?<!\S)"({_DOUBLE})"(?==))'
    # An apostrophe is a quote only if another one ends the value.
    rf"""(?:(=)(?:("{_DOUBLE}"|'{_SINGLE}'(?=,?(?:\s|\Z)))(,?)|(\S*+)))?"""
).finditer
_ESCAPE = re.compile(r"(?:\\u[0-9a-fA-F]{4})++|(?:\\x[0-9a-fA-F]{2})++|\\.")
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", '"': '"', "'": "'", "\\": "\\", "/": "/"}


def decode_logfmt(line: str) -> dict[str, Any]:
    pairs = [pair.groups("") for pair in islice(_find_pairs(line), MOST_IN_A_VALUE + 1)]
    if len(pairs) > MOST_IN_A_VALUE:
        raise too_many("pairs")
    if 2 * sum(1 for pair in pairs if pair[2]) < max(1, len(pairs)):
        raise BadRecordError("the text is not logfmt: see input.pattern")
    has_commas = len(pairs) > 1 and all(comma or bare.endswith(",") for *_, comma, bare in pairs[:-1])
    event: dict[str, Any] = {}
    for key, quoted_key, equals, quoted, _, bare in pairs:
        if quoted:
            value: Any = unescaped(quoted[1:-1])
        else:
            value = typed(bare.removesuffix(",") if has_commas else bare) if equals else True
        event[key or unescaped(quoted_key)] = value
    return event


def unescaped(text: str) -> str:
    return _ESCAPE.sub(_meaning, text) if "\\" in text else text


def _meaning(escape: re.Match[str]) -> str:
    """As Go's and JSON's quoting mean it. An unknown one, as in a Windows path, keeps its backslash."""
    text = escape[0]
    if len(text) == 2:
        return _ESCAPED.get(text[1], text)
    data = bytes.fromhex(text.replace(text[:2], ""))
    return data.decode("utf-8", "backslashreplace") if text[1] == "x" else data.decode("utf-16-be", "surrogatepass")
