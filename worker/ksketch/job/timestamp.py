"""The job file's `input.timestamp` section."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter

from ksketch.core.options import FieldPath, Options, Zone
from ksketch.core.time_format import check_time_format
from ksketch.job.topics import Topics, pattern_matches


class Timestamp(Options):
    field: FieldPath
    format: Annotated[str, AfterValidator(check_time_format)] = "auto"
    zone: Zone | None = None
    fallback: Literal["dead_letter", "kafka"] = "dead_letter"
    topics: Topics | None = None

    def is_for(self, topic: str) -> bool:
        if self.topics is None or topic in self.topics:
            return True
        return any(pattern_matches(pattern, topic) for pattern in self.topics if pattern.startswith("^"))


def _field_alone(value: Any) -> Any:
    return {"field": value} if isinstance(value, str) else value


def _one_or_several(value: Any) -> Any:
    """Validated here, so that a mistake is reported once and not for each member of the union."""
    if not isinstance(value, list | tuple):
        return None if value is None else Timestamp.model_validate(_field_alone(value))
    several = TypeAdapter[Any](Annotated[tuple[Timestamp, ...], Field(min_length=1)])
    return several.validate_python([_field_alone(each) for each in value])


TimestampOption = Annotated[
    Timestamp | tuple[Timestamp, ...] | None,
    BeforeValidator(_one_or_several, str | Timestamp | list[str | Timestamp]),
]


def check_coverage(timestamps: tuple[Timestamp, ...], topics: tuple[str, ...]) -> None:
    """Each named input topic needs a timestamp, and each topic that a timestamp names must be input."""
    patterns = [topic for topic in topics if topic.startswith("^")]
    for name in (name for timestamp in timestamps for name in timestamp.topics or ()):
        if not (name in topics or name.startswith("^") or any(pattern_matches(pattern, name) for pattern in patterns)):
            raise ValueError(f"'timestamp' names the topic {name!r}, which the job does not read. Add it to 'topics'")
    for topic in topics:
        if timestamps and topic not in patterns and not any(timestamp.is_for(topic) for timestamp in timestamps):
            raise ValueError(
                f"no 'timestamp' is for the topic {topic!r}. Add one. The field $timestamp is Kafka's own time"
            )
