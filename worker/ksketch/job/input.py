"""The job file's `input` section."""

import re
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationInfo,
    model_validator,
)

from ksketch.core.expressions.derived import DerivedFields
from ksketch.core.options import ElementsPath, Options, Period
from ksketch.core.values import epoch_milliseconds
from ksketch.job.derived_fields import Fields
from ksketch.job.input_formats import DEFAULT_FORMAT, FORMATS
from ksketch.job.timestamp import Timestamp as Timestamp
from ksketch.job.timestamp import TimestampOption, check_coverage
from ksketch.job.topics import Topics, pattern_matches
from ksketch.job.transform import check_transform, import_transform

if TYPE_CHECKING:
    FormatName = str
else:
    FormatName = Literal[*FORMATS]

CSV_HEADER = "ksketch-csv"
"""`send` marks the rows of a CSV file with this Kafka header, since their numbers were written as text."""


def _check_start(start: str) -> str:
    if start not in ("earliest", "latest"):
        try:
            datetime.fromisoformat(start)
        except ValueError:
            raise ValueError("use earliest, latest or a time such as 2026-01-05T10:00:00Z") from None
    return start


def _check_format(format: Any) -> Any:
    if format in FORMATS["text"].patterns:
        raise ValueError(f"write 'format: text' and 'pattern: {format}'")
    return format


def _check_pattern(pattern: str) -> str:
    built_in = FORMATS["text"].patterns
    try:
        if pattern not in built_in and not re.compile(pattern).groupindex:
            choices = ", ".join(built_in)
            raise ValueError(f"use {choices}, or a regular expression with named groups such as (?P<user>\\S+)")
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"not a valid regular expression: {error}") from None
    return pattern


def _check_encoding(encoding: str) -> str:
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError("not an encoding such as cp1252 or latin-1") from None
    return encoding


def _check_type(name: str) -> str:
    if not re.fullmatch(r"decimal(\(-?[0-9]{1,4}\))?|date|(micro_|nano_)?timestamp|integer|uuid|address", name):
        raise ValueError(
            "use decimal(SCALE), decimal, date, timestamp, micro_timestamp, nano_timestamp, integer, uuid or address"
        )
    return name


def _beside_job_file(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "")) / path


class Csv(Options):
    delimiter: str | None = Field(default=None, pattern=r'^[^"\r\n]$')
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, AfterValidator(_check_encoding)] | None = None


class Input(Options):
    topics: Topics
    format: Annotated[FormatName, BeforeValidator(_check_format)] = DEFAULT_FORMAT
    # Hidden from repr because it holds passwords.
    registry: Annotated[
        dict[str, Any] | None,
        BeforeValidator(lambda value: {"url": value} if isinstance(value, str) else value, str | dict[str, Any]),
    ] = Field(default=None, repr=False)
    schema_file: Annotated[Path, AfterValidator(_beside_job_file)] | None = Field(default=None, alias="schema")
    message: str | None = None
    length_prefix: Literal["auto", "none", "varint", "int32", "grpc"] = "auto"
    pattern: Annotated[str, AfterValidator(_check_pattern)] | None = None
    envelope: Literal["connect", "debezium", "cloudevents"] | None = None
    types: dict[ElementsPath, Annotated[str, AfterValidator(_check_type)]] = Field(default_factory=dict)
    """For fields and keys whose records do not say what they are."""
    logical_types: bool = False
    """Whether to convert Debezium's and Protobuf's types also where the first release did not."""
    transform: Annotated[str, AfterValidator(check_transform)] | None = None
    events: ElementsPath | None = None
    fields: Fields = Field(default_factory=dict)
    csv: Csv = Csv()
    timestamp: TimestampOption = None
    create_topics: bool = True
    require_readable: bool = False
    """Whether a new job stops if it can read none of its first records."""
    require_same: bool = False
    """Whether a worker stops if the job has been reading other topics, unless `was` lists those."""
    was: Topics | None = None
    idle: Period = 30_000
    start: Annotated[str, AfterValidator(_check_start)] = "earliest"
    _from_csv: bool = PrivateAttr(False)
    _transform_folder: Path = PrivateAttr(Path())

    @model_validator(mode="before")
    @classmethod
    def _defaults_to_the_own_time_of_events(cls, values: Any) -> Any:
        format = FORMATS.get(str(values.get("format"))) if isinstance(values, dict) else None
        if format is None or format.time_field is None:
            return values
        return {"timestamp": {"field": format.time_field, "fallback": "kafka"}, **values}

    @model_validator(mode="after")
    def _has_what_its_format_needs(self) -> Self:
        format = FORMATS[self.format]
        if format.has_schema and (self.registry is None) == (self.schema_file is None):
            raise ValueError(f"the {self.format} format needs either 'registry' or 'schema'")
        if (self.schema_file and not format.has_schema) or (self.message and not format.takes_message):
            with_schema = " and ".join(name for name, each in FORMATS.items() if each.has_schema)
            with_message = " and ".join(name for name, each in FORMATS.items() if each.takes_message)
            raise ValueError(
                f"'schema' is for the formats {with_schema}, and 'message' for {with_message}. Set 'format'"
            )
        if self.length_prefix != "auto" and not (format.takes_message and self.schema_file):
            raise ValueError("'length_prefix' is for 'format: protobuf' with a 'schema'. Remove it, or set those")
        if bool(format.patterns) != (self.pattern is not None):
            with_pattern = " or ".join(name for name, each in FORMATS.items() if each.patterns)
            raise ValueError(f"'format: {with_pattern}' and 'pattern' go together. Give both")
        return self

    @model_validator(mode="after")
    def _dates_each_topic(self) -> Self:
        check_coverage(self.timestamps, self.topics)
        return self

    @model_validator(mode="after")
    def _knows_where_its_transform_may_lie(self, info: ValidationInfo) -> Self:
        if self.transform:
            self._transform_folder = _beside_job_file(Path(), info).absolute()
        return self

    def transform_function(self) -> Callable[..., Any] | None:
        """Imports it. Raises JobFileError."""
        return import_transform(self.transform, self._transform_folder) if self.transform else None

    @property
    def derived(self) -> DerivedFields:
        return DerivedFields(self.fields)

    @property
    def from_text(self) -> bool:
        """Whether the input cannot tell 500 from "500", because all of its values were written as text."""
        return self.format == "text" or self._from_csv

    @property
    def takes_csv(self) -> bool:
        """Whether `send` can write the rows of a CSV file in this format."""
        format = FORMATS[self.format]
        return not (format.lines or format.native_files or format.has_schema)

    def as_from_csv(self) -> Self:
        options = self.model_copy()
        options._from_csv = True
        return options

    @property
    def timestamps(self) -> tuple[Timestamp, ...]:
        """In the order in which they are tried."""
        return (self.timestamp,) if isinstance(self.timestamp, Timestamp) else self.timestamp or ()

    @property
    def named_topics(self) -> list[str]:
        return [topic for topic in dict.fromkeys(self.topics) if not topic.startswith("^")]

    @property
    def patterns(self) -> list[str]:
        return [topic for topic in self.topics if topic.startswith("^")]

    def matches(self, topic: str) -> bool:
        """Whether a pattern matches the topic. None matches Kafka's own."""
        return not topic.startswith("__") and any(pattern_matches(pattern, topic) for pattern in self.patterns)

    @property
    def start_time(self) -> int | None:
        if self.start in ("earliest", "latest"):
            return None
        return epoch_milliseconds(datetime.fromisoformat(self.start))
