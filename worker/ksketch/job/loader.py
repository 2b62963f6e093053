"""Reads a job file."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from pydantic import ValidationError

from ksketch.errors import JobFileError
from ksketch.job.document import Document
from ksketch.job.mistakes import describe
from ksketch.job.model import Job


def load_job(path: str | os.PathLike[str]) -> Job:
    """Reads and validates the job file at `path`. Raises KsketchError with the line of each mistake."""
    return parse_job(read_job_text(path), str(path), folder=Path(path).parent)


def read_job_text(path: str | os.PathLike[str]) -> str:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise JobFileError(f"Cannot read the job file {path}: {error.strerror}. Check the path.") from None
    try:
        # Tells UTF-8, -16 and -32 apart, with or without a byte-order mark, as YAML also prescribes.
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise JobFileError(f"{path}, line {line}: this is not UTF-8. Save the file as UTF-8.") from None


def parse_job(
    text: str, source: str = "job", environment: Mapping[str, str] = os.environ, folder: Path | None = None
) -> Job:
    """Validates a job file's text. Files that it names are relative to `folder`."""
    document = Document(text, source, environment)
    try:
        job = Job.model_validate(document.values, context={"folder": folder or Path()})
    except ValidationError as error:
        raise JobFileError(describe(error, document)) from None
    job._document = document
    return job
