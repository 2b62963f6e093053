"""The formats that `input.format` can name. docs/contributing.md has a recipe for a new one."""

from collections.abc import Mapping
from typing import NamedTuple


class InputFormat(NamedTuple):
    module: str
    """Its file in `decoding/`."""
    lines: bool = False
    """Whether a file holds one record on each line. Otherwise a file is read as JSON or CSV."""
    has_schema: bool = False
    """Whether it needs either `registry` or `schema`."""
    takes_message: bool = False
    patterns: tuple[str, ...] = ()
    """The built-in values of `pattern`, for a format that needs one."""

    def guesses(self, registry: Mapping[str, object] | None) -> list[dict[str, object]]:
        """The options under which `init` tries the format."""
        if self.has_schema:
            return [{"registry": registry}] if registry else []
        return [{"pattern": pattern} for pattern in self.patterns] or [{}]


DEFAULT_FORMAT = "json"

# `init` tries them in this order.
FORMATS = {
    "json": InputFormat("json_text"),
    "msgpack": InputFormat("message_pack"),
    "avro": InputFormat("avro", has_schema=True),
    "protobuf": InputFormat("protobuf", has_schema=True, takes_message=True),
    "text": InputFormat("text", lines=True, patterns=("combined", "logfmt")),
}
