"""Topics as a job file lists them: by name, or by a regular expression that starts with ^."""

import re
from functools import lru_cache
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError

from ksketch.core.options import KafkaName, as_list
from ksketch.core.patterns import BoundedPattern
from ksketch.errors import JobFileError


@lru_cache(maxsize=65_536)
def pattern_matches(pattern: str, topic: str) -> bool:
    try:
        return _bounded(pattern).groups(topic) is not None
    except TimeoutError:
        raise JobFileError(
            f"The topic pattern {pattern!r} takes too long on the name {topic!r}. Write it without a repeat within "
            "a repeat, such as (\\w+-?)+."
        ) from None


@lru_cache(maxsize=256)
def _bounded(pattern: str) -> BoundedPattern:
    return BoundedPattern(pattern, anchored=True)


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


Topics = Annotated[
    tuple[Annotated[str, AfterValidator(_check_topic)], ...],
    Field(min_length=1),
    BeforeValidator(as_list, json_schema_input_type=str | list[str]),
]
