"""The functions that an expression can call, and what each takes."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from ksketch.core.time_format import check_time_format

_FORMS = ("NFC", "NFKC", "NFD", "NFKD")
_LARGEST_PROGRAM = 5000
"""RE2 takes time in proportion to the text's length times the size of the pattern's program."""


class Signature(NamedTuple):
    usage: str
    fewest: int = 1
    most: int = 1
    check: Callable[[str], str] | None = None
    """Of the last argument that it can take, which must then be quoted text. That becomes the node's detail."""
    default: str | None = None


@lru_cache(maxsize=256)
def linear_pattern(pattern: str) -> Any:
    """Compiled for UTF-8 bytes. Raises ValueError."""
    import re2

    options = re2.Options()
    options.log_errors = False
    try:
        compiled = re2.compile(pattern.encode(), options)
    except re2.error as error:
        # After the colon, RE2 quotes the pattern.
        reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
        advice = "Patterns are RE2's, with no look-around or back-references"
        raise ValueError(f"not a valid pattern: {reason.partition(':')[0]}. {advice}") from None
    if compiled.programsize > _LARGEST_PROGRAM:
        raise ValueError("this pattern is too large. Use + or * in place of large counts such as {500}")
    return compiled


def _check_pattern(pattern: str) -> str:
    if linear_pattern(pattern).groups > 1:
        raise ValueError("a pattern can have one group, which is what is extracted. Write the others as (?:...)")
    return pattern


def _check_form(form: str) -> str:
    if form not in _FORMS:
        raise ValueError(f"the form is one of {', '.join(_FORMS)}")
    return form


SIGNATURES = {
    "abs": Signature("abs(number)"),
    "coalesce": Signature("coalesce(first, second, ...)", 2, 100),
    "duration_ms": Signature("duration_ms(text)"),
    "endswith": Signature('endswith(text, ".css")', 2, 2),
    "extract": Signature(r'extract(text, "id=(\d+)")', 2, 2, _check_pattern),
    "field": Signature('field("odd-name")', 1, 1, str),
    "json": Signature("json(text)", default=""),
    "len": Signature("len(text or array)"),
    "lower": Signature("lower(text)"),
    "normalize": Signature('normalize(text) or normalize(text, "NFKC")', 1, 2, _check_form, "NFC"),
    "number": Signature("number(text)"),
    "round": Signature("round(number) or round(number, digits)", 1, 2),
    "route": Signature("route(url)"),
    "startswith": Signature('startswith(text, "/api/")', 2, 2),
    "text": Signature("text(value)"),
    "time": Signature('time(value) or time(value, "%d.%m.%Y")', 1, 2, check_time_format),
    "trim": Signature("trim(text)"),
}
