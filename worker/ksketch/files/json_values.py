"""Streams the elements of a JSON array, or objects that are each spread over several lines."""

import json
import re
from collections.abc import Iterator

from ksketch.decoding.json_text import decode_value
from ksketch.errors import BadRecordError, InputError

_BETWEEN = re.compile(r"[\s,\0]*")
_LARGEST_VALUE = 64 << 20
_decode = json.JSONDecoder(strict=False, parse_int=str).raw_decode


def is_json_object(line: str) -> bool:
    try:
        return isinstance(decode_value(line.encode(errors="surrogateescape")), dict)
    except BadRecordError:
        return False


def read_json_values(chunks: Iterator[str]) -> Iterator[bytes]:
    text, at, lines_before, in_array, ended = "", 0, 0, False, False
    masked = ""
    while True:
        at = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
        if text[at : at + 1] == ("]" if in_array else "["):
            in_array, at = not in_array, at + 1
            continue
        try:
            _, end = _decode(masked, at)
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
        # Only the end of each value is wanted, and a wrong escape must not hide it.
        masked = text.replace("\\\\", "__").replace('\\"', "__").replace("\\", "_")
