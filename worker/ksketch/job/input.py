"""The job file's `input` section."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from ksketch.options import FieldPath, KafkaName, Options, Period, as_list
from ksketch.values import epoch_milliseconds


def _check_topic(topic: str) -> str:
    try:
        if topic.startswith("^"):
            re.compile(topic)
        else:
            TypeAdapter(KafkaName).validate_python(topic)
    except re.error as error:
        raise ValueError(f"not a valid pattern: {error}") from None
    except ValidationError:
        raise ValueError(
            "a topic's name has only letters, digits, dots, dashes and underscores. A pattern starts with ^"
        ) from None
    return topic


def _check_start(start: str) -> str:
    if start not in ("earliest", "latest"):
        try:
            datetime.fromisoformat(start)
        except ValueError:
            raise ValueError("use earliest, latest or a time such as 2026-01-05T10:00:00Z") from None
    return start


class Timestamp(Options):
    field: FieldPath
    fallback: Literal["dead_letter", "kafka"] = "dead_letter"

    @model_validator(mode="before")
    @classmethod
    def _field_alone(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Timestamp) else {"field": value}


class Input(Options):
    topics: Annotated[
        tuple[Annotated[str, AfterValidator(_check_topic)], ...],
        Field(min_length=1),
        BeforeValidator(as_list, json_schema_input_type=str | list[str]),
    ]
    format: Literal["json"] = "json"
    timestamp: Timestamp | None = None
    idle: Period = 30_000
    start: Annotated[str, AfterValidator(_check_start)] = "earliest"

    @property
    def named_topics(self) -> list[str]:
        return [topic for topic in dict.fromkeys(self.topics) if not topic.startswith("^")]

    @property
    def patterns(self) -> list[str]:
        return [topic for topic in self.topics if topic.startswith("^")]

    @property
    def start_time(self) -> int | None:
        if self.start in ("earliest", "latest"):
            return None
        return epoch_milliseconds(datetime.fromisoformat(self.start))
