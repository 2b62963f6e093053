"""Prints the job file's JSON Schema, for editors."""

import json
from typing import Any

from ksketch.job.model import Job


def job_schema() -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_for_people(Job.model_json_schema())}


def _for_people(schema: Any) -> Any:
    """Defaults and descriptions speak of the parsed values, such as milliseconds, and would mislead."""
    if isinstance(schema, list):
        return list(map(_for_people, schema))
    if not isinstance(schema, dict):
        return schema
    return {key: _for_people(value) for key, value in schema.items() if key not in ("default", "description", "title")}


if __name__ == "__main__":
    print(json.dumps(job_schema(), indent=1))
