"""Plans how to write the whole event of an envelope, with the conversions of its Connect schema and `input.types`."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import msgspec

from ksketch.core.paths import EACH, is_record_path, segments
from ksketch.decoding.logical_types import LocalTimeColumns
from ksketch.decoding.picking.conversions import Conversion
from ksketch.decoding.picking.envelope_plan import in_turn, is_converted, schema_conversion, stated_conversion
from ksketch.decoding.picking.kinds import Kind, UnplannableError
from ksketch.decoding.picking.picker import Step
from ksketch.decoding.transcoding.envelope import ChangeTranscoder, JsonTranscoder
from ksketch.decoding.transcoding.writer import to_json
from ksketch.job.input import Input

# Each dot of a path may be within a key or between two, which doubles the plan.
_MOST_SEGMENTS = 6


def in_envelope(of_documents: Any, options: Input) -> Any:
    return ChangeTranscoder(of_documents) if options.envelope == "debezium" else of_documents


def json_transcoder(options: Input, schema: bytes | None) -> Any:
    """`schema` is the JSON of the Connect schema that the documents come with."""
    root = _Place()
    try:
        root.follow_schema(msgspec.json.decode(schema or b"null"), "", LocalTimeColumns(options))
    except (AttributeError, LookupError, TypeError, ValueError):
        raise UnplannableError from None
    rows = [root.keys["before"], root.keys["after"]] if options.envelope == "debezium" else [root]
    for path, name in options.types.items():
        for row in [] if is_record_path(path) else rows:
            row.follow_path(segments(path.replace(EACH, "")), stated_conversion(name))
    return in_envelope(JsonTranscoder(root.step()), options)


@dataclass
class _Place:
    """What is converted at one key of a document, or within its value."""

    conversions: list[Conversion] = field(default_factory=list)
    keys: dict[str, "_Place"] = field(default_factory=lambda: defaultdict(_Place))
    converts_items: bool = False

    def is_plain(self) -> bool:
        return not (self.conversions or self.converts_items) and all(each.is_plain() for each in self.keys.values())

    def follow_schema(self, schema: Any, column: str, local_times: LocalTimeColumns) -> None:
        """As `logical_value` does."""
        if not schema:
            return
        if is_converted(schema):
            self.conversions.append(schema_conversion(schema, column, local_times))
        elif schema.get("type") == "struct":
            for name, inner in {each["field"]: each for each in schema["fields"]}.items():
                self.keys[name].follow_schema(inner, name, local_times)
        elif schema.get("type") in ("array", "map"):
            item = _Place()
            item.follow_schema(schema["items" if schema["type"] == "array" else "values"], column, local_times)
            self.converts_items = not item.is_plain()

    def follow_path(self, path: tuple[str, ...], conversion: Conversion) -> None:
        """As `StatedTypes` does."""
        if len(path) > _MOST_SEGMENTS:
            raise UnplannableError
        if not path:
            self.conversions.append(conversion)
        for cut in range(len(path), 0, -1):
            self.keys[".".join(path[:cut])].follow_path(path[cut:], conversion)

    def step(self) -> Step:
        """Its keys are JSON, with their quotes."""
        inner = {key: place for key, place in self.keys.items() if not place.is_plain()}
        if self.converts_items or (inner and self.conversions):
            return Step(Kind.GIVE_UP)
        step = Step(Kind.MAP, conversion=in_turn(self.conversions))
        for key, place in inner.items():
            step.add_key(to_json(key).decode(), place.step())
        return step
