"""Topics as a job file lists them: by name, or by a regular expression that starts with ^."""

import re
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError

from ksketch.core.options import KafkaName, as_list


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
