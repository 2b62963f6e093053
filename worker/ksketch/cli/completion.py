"""Offers the shell the names in the job file that is already on the command line."""

import re
from contextlib import suppress
from typing import TYPE_CHECKING

import typer

from ksketch.errors import KsketchError

if TYPE_CHECKING:
    from ksketch.job import Summary

# Some shells evaluate what they are offered.
_HARMLESS = re.compile(r"[\w.-]+")


def summary_names(context: typer.Context) -> list[str]:
    return list(filter(_HARMLESS.fullmatch, _summaries(context)))


def group_fields(context: typer.Context) -> list[str]:
    fields = {field for summary in _summaries(context).values() for field in summary.group_by}
    return sorted(filter(_HARMLESS.fullmatch, fields))


def _summaries(context: typer.Context) -> "dict[str, Summary]":
    from ksketch.job import load_job

    # After an option that still lacks its value, the arguments are left unparsed.
    for path in filter(None, [context.params.get("job_file"), *context.args[:1]]):
        with suppress(KsketchError):
            return dict(load_job(path).summaries)
    return {}
