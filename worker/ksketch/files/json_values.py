"""Streams the elements of a JSON array, or objects that are each spread over several lines."""

import json
import re
from collections.abc import Iterator

from ksketch.errors import InputError

_BETWEEN = re.compile(r"[\s,]*")
_LARGEST_VALUE = 64 << 20
_decode = json.JSONDecoder().raw_decode


def is_json_object(line: str) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


def read_json_values(chunks: Iterator[str]) -> Iterator[bytes]:
    text, at, lines_before, in_array, ended = "", 0, 0, False, False
    while True:
        at = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
        if text[at : at + 1] == ("]" if in_array else "["):
            in_array, at = not in_array, at + 1
            continue
        try:
            _, end = _decode(text, at)
            # A number at the end of the text may go on in the next chunk.
            if end < len(text) or ended:
                yield text[at:end].encode(errors="surrogateescape")
                at = end
                continue
        except (ValueError, RecursionError) as error:
            if ended and at == len(text) and not in_array:
                return
            if ended or len(text) - at > _LARGEST_VALUE:
                line = lines_before + getattr(error, "lineno", 1)
                problem = "the array is not closed" if at == len(text) else getattr(error, "msg", "too long or deep")
                raise InputError(f"line {line} is not valid JSON: {problem}. Correct the file.") from None
        lines_before, text, at = lines_before + text.count("\n", 0, at), text[at:], 0
        # Doubling keeps a large value from being parsed again for every chunk.
        wanted = 2 * len(text) + 1
        while len(text) < wanted and not ended:
            chunk = next(chunks, "")
            text, ended = text + chunk, not chunk
