"""The times for which a summary has windows."""

from ksketch.core.spans import intersect, subtract, union
from ksketch.core.values import iso_time
from ksketch.job.output import FOREVER
from ksketch.job.window import Span
from ksketch.subscriber.catalog import Catalog
from ksketch.subscriber.plan import Level
from ksketch.wire.state import NEVER


def extent(catalog: Catalog, name: str, levels: list[Level]) -> list[Span]:
    """In outline. It reads only what is not indexed."""
    found: list[Span] = []
    covered: list[Span] = []
    for level in levels:
        # A zone names the starts of windows.
        spans = {
            (start, level.window.after(end - 2)[1])
            for _, _, zone in catalog.zones(level.topic, name)
            for start, end in zone.starts
        }
        for window, message in catalog.read(catalog.ranges({level.topic: {}})):
            if window.summary == name and message.value() is not None:
                spans.add(window.span)
        found += subtract(intersect(union(spans), level.kept), covered)
        # An hour tells less than its minutes do.
        covered = union(covered + level.kept)
    return union(found)


def where_else(spans: list[Span], start: int | None, end: int | None) -> str:
    """A sentence that names the times with data outside a range, or "" if there are none."""
    sides = [] if start is None else [intersect(spans, [(NEVER, start)])]
    sides += [] if end is None else [intersect(spans, [(end, FOREVER)])]
    named = [f"--from {iso_time(side[0][0])} --to {iso_time(side[-1][1])}" for side in sides if side]
    return f" There is data for {' and for '.join(named)}." if named else ""
