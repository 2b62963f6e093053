"""Reads the two ranges from the job's topics of summaries."""

import json
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from ksketch.core.values import iso_time
from ksketch.errors import UsageError
from ksketch.explanation.comparison import LEAST_CHANGE, LIMIT, checked_metric, compare
from ksketch.explanation.periods import Period
from ksketch.explanation.ranges import ranges_to_compare
from ksketch.explanation.result import Explanation
from ksketch.job import Job
from ksketch.job.window import Span
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained
from ksketch.subscriber.catalog import Progress
from ksketch.subscriber.query import Query, find_summary
from ksketch.subscriber.rollup import Rollup

_MOST_STEPS = 60


def explain(
    job: Job,
    summary: str,
    metric: str | None,
    start: int,
    end: int | None = None,
    *,
    against: int | None = None,
    by: Sequence[str] = (),
    groups: Sequence[str] = (),
    least_change: float = LEAST_CHANGE,
    limit: int = LIMIT,
    progress: Progress | None = None,
) -> Explanation:
    """As `compare`, for the range from `start` to `end` in epoch milliseconds, or else to the newest data.

    against: How many milliseconds earlier the time before lies. By default it ends where the range starts.
    by: The group fields to keep apart. By default, all.
    groups: Only these groups, each as FIELD=PATTERN.
    """
    definition = find_summary(job, summary)
    checked_metric(definition, metric, least_change)
    now, by = time.time_ns() // 1_000_000, list(dict.fromkeys(by or definition.group_by))
    if end is None and start >= now:
        raise UsageError("--from is in the future. A time with no zone is in UTC.")
    spans = ranges_to_compare(definition.window, start, now if end is None else end, against if end else None)
    with explained(Connection.of(job)):
        query = Query(job, summary, by, *spans[1], groups=groups)
        during = Period(spans[1], query.run(progress))
        if end is None:
            spans = ranges_to_compare(definition.window, start, max(start + 1, during.covered[1]), against)
            during = Period(spans[1], during.rollups)
        earlier = Query(job, summary, by, *spans[0], groups=groups)
        before = Period(spans[0], earlier.run(progress) if during.rollups else [])
        finer = partial(_in_steps, job, summary, by, groups, during.span, progress)
        result = compare(job, summary, metric, before, during, least_change=least_change, limit=limit, finer=finer)
    if end is not None and during.span != (start, end):
        edges = " to ".join(map(iso_time, during.span))
        result.notes.insert(0, f"The range is widened to whole windows: {edges}.")
    result.notes += query.warnings if during.rollups else [query.why_empty()]
    result.notes += [f"Of the time before: {warning}" for warning in earlier.warnings]
    if during.rollups and not before.rollups:
        result.notes.append("Start the range later, or compare it with another time by --against.")
    return result


def _in_steps(
    job: Job,
    summary: str,
    by: Sequence[str],
    chosen: Sequence[str],
    span: Span,
    progress: Progress | None,
    groups: list[dict[str, Any]],
) -> list[Rollup]:
    window = job.summaries[summary].window
    if window is None or window.size % window.hop:
        return []
    step = type(window.size)(window.size * max(1, -(-(span[1] - span[0]) // (window.size * _MOST_STEPS))))
    # The patterns of one field are alternatives, so a leading group's value stands in for the user's patterns.
    patterns = [each for each in chosen if each.partition("=")[0] not in by]
    patterns += [
        f"{field}={value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}"
        for group in groups
        for field, value in group.items()
        if "=" not in field
    ]
    return Query(job, summary, by, *span, every=step, groups=patterns).run(progress)
