"""Words that the commands share."""

from ksketch.core.spans import Span
from ksketch.core.values import iso_time
from ksketch.job.output import FOREVER
from ksketch.wire.state import NEVER


def describe_span(span: Span) -> str:
    start = "the job's start" if span[0] == NEVER else iso_time(span[0])
    return f"from {start} " + ("on" if span[1] == FOREVER else f"to {iso_time(span[1])}")
