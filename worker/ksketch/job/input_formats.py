"""The formats that `input.format` can name. docs/contributing.md has a recipe for a new one."""

from collections.abc import Mapping
from typing import NamedTuple


class InputFormat(NamedTuple):
    module: str
    """Its file in `decoding/`."""
    lines: bool = False
    """Whether a file holds one record on each line. Otherwise a file is read as JSON or CSV."""
    native_files: bool = False
    """Whether the values of a JSON file are records of this format as they stand."""
    time_field: str | None = None
    """Where its events have their own time, which is then the default `timestamp`."""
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
    "otlp": InputFormat("otlp", native_files=True, time_field="time"),
    "json": InputFormat("json_text"),
    "msgpack": InputFormat("message_pack"),
    "influx": InputFormat("influx", lines=True, time_field="time"),
    "avro": InputFormat("avro", has_schema=True),
    "protobuf": InputFormat("protobuf", has_schema=True, takes_message=True),
    "text": InputFormat("text", lines=True, patterns=("combined", "syslog", "logfmt")),
}
