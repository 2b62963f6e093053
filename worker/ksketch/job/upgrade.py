"""Brings a job file to the latest edition, so that it still merges with all that the job has stored."""

import codecs
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ksketch.errors import JobFileError, MachineError
from ksketch.job.document import Document, required_variables
from ksketch.job.editing import Editor
from ksketch.job.editions import LATEST, METRIC_DEFAULTS
from ksketch.job.input_formats import FORMATS
from ksketch.job.loader import parse_job, read_job_text
from ksketch.job.model import Job

_BY_HAND = "The file is unchanged. docs/upgrading.md says how to edit it by hand."


@dataclass(frozen=True)
class Pin:
    """An option that was left to the old edition's default, and is now written out."""

    summary: str
    metric: str
    option: str
    value: Any
    new_default: Any


@dataclass(frozen=True)
class Upgrade:
    old: Job
    new: Job
    old_text: str
    new_text: str
    pins: list[Pin]


def plan_upgrade(path: Path) -> Upgrade:
    """Writes nothing. Variables that are not set here, such as passwords, stand for their own names."""
    text = read_job_text(path)
    environment = {name: name for name in required_variables(text)} | dict(os.environ)
    try:
        parse_job(text, str(path), environment, path.parent)
    except JobFileError:
        # If a variable's name is no fit for its place, this says which variable to set.
        environment = dict(os.environ)
    return upgrade_text(text, str(path), environment, path.parent)


def upgrade_text(text: str, source: str, environment: Mapping[str, str], folder: Path | None = None) -> Upgrade:
    old = parse_job(text, source, environment, folder)
    if old.edition == LATEST:
        return Upgrade(old, old, text, text, [])
    editor, pins = Editor(Document(text, source, environment)), list(_pins(old))
    editor.set_first("edition", LATEST)
    for pin in pins:
        editor.add(("summaries", pin.summary, "metrics", pin.metric), pin.option, pin.value, after="type")
    if _relies_on_raw_types(old):
        editor.add(("input",), "logical_types", False, after="topics")
    new_text = editor.text()
    if new_text.count("${") != text.count("${"):
        raise JobFileError(f"{old.place('edition')}: the edition is a variable. Write `edition: {old.edition}` there.")
    try:
        new = parse_job(new_text, "the upgraded file", environment, folder)
    except JobFileError as error:
        raise JobFileError(f"{source} would not load in edition {LATEST}:\n{error}\n{_BY_HAND}") from None
    if new.edition != LATEST or _definitions(new) != _definitions(old):
        raise JobFileError(f"Editing {source} would change its summaries, through an anchor they share. {_BY_HAND}")
    return Upgrade(old, new, text, new_text, pins)


def save(path: Path, text: str) -> None:
    """Replaces a file in one step. It keeps its encoding, its permissions, and any symbolic link to it."""
    target, draft = path.resolve(), None
    if not target.is_file() or not os.access(target, os.W_OK):
        raise MachineError(f"Cannot write {path}: it is read-only, or not a plain file. Upgrade a copy of it.")
    try:
        data = _encoded_like(target.read_bytes(), text)
        with tempfile.NamedTemporaryFile(dir=target.parent, prefix=".ksketch-", delete=False) as file:
            draft = Path(file.name)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        shutil.copymode(target, draft)
        with suppress(PermissionError):
            os.chown(draft, target.stat().st_uid, target.stat().st_gid)
        draft.replace(target)
    except OSError as error:
        if draft:
            draft.unlink(missing_ok=True)
        raise MachineError(f"Cannot write {path}: {error.strerror}. It is unchanged. Upgrade a copy of it.") from None


def _pins(job: Job) -> Iterator[Pin]:
    for name, summary in job.summaries.items():
        for label, metric in summary.metrics.items():
            values = metric.model_dump(mode="json", by_alias=True)
            for option, default in METRIC_DEFAULTS[LATEST].get(metric.type, {}).items():
                if values[option] != default and not job.states("summaries", name, "metrics", label, option):
                    yield Pin(name, label, option, values[option], default)


def _relies_on_raw_types(job: Job) -> bool:
    """Whether `logical_types` could change what the job groups by or measures."""
    typed = FORMATS[job.input.format].has_schema or job.input.envelope in ("connect", "debezium")
    return typed and not job.states("input", "logical_types")


def _definitions(job: Job) -> dict[str, Any]:
    return {name: summary.definition() for name, summary in job.summaries.items()}


def _encoded_like(original: bytes, text: str) -> bytes:
    encoding = json.detect_encoding(original)
    # Python would write these two in this machine's byte order.
    if encoding in ("utf-16", "utf-32"):
        return ("\ufeff" + text).encode(encoding + ("-le" if original.startswith(codecs.BOM_LE) else "-be"))
    return text.encode(encoding)
