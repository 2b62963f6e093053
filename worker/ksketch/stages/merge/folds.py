"""Which folds a summary has, and how often each of its sets of windows is published.

A fold is the summary again in hours or days. It takes the same partials as the summary's own windows, so it is exact
in the same way, and is restored by the same replay.
"""

from ksketch.core.spans import union
from ksketch.job import Job, Summary
from ksketch.job.output import FOLD_SIZES, FOREVER, NOT_KEPT
from ksketch.job.window import Span, Window
from ksketch.stages.merge.changes import Pace
from ksketch.stages.merge.windows import Windows
from ksketch.wire.state import NEVER

_PUBLICATIONS_PER_RETENTION = 3


def wanted_folds(job: Job, summary: Summary) -> list[str]:
    return [fold for fold in job.output.keep.folds if summary.fold_window(fold)]


def is_dropped(job: Job, fold: str) -> bool:
    """Only `never` ends a fold. So in a rolling deploy, a worker with the older job file keeps it whole."""
    return bool(fold) and job.output.keep.of(fold) == NOT_KEPT


def pace_of(job: Job, summary: Summary, fold: str) -> Pace:
    output, keep = job.output, job.output.keep
    if not fold:
        drafts = 0 if output.drafts_at_every_commit else output.drafts
        lasting = summary.window is None and job.all_time_topic is not None
        return Pace(drafts, output.live, _well_within(keep.windows) if lasting else None)
    # Readers take an open hour from its minutes. It needs a draft only before those expire.
    finer = [keep.windows, *(kept for name, kept in keep.folds.items() if FOLD_SIZES[name] < FOLD_SIZES[fold])]
    return Pace(_well_within(min(finer)))


def gaps_before_folding(windows: Windows, fold: Window) -> list[Span]:
    """The times that a summary has had events for, as far as it knows, widened to whole folded windows."""
    state = windows.state
    closed_through = state.closing[0] if state.closing else state.closed_through
    seen = [(fold.pane(start)[0], fold.pane(end - 1)[1]) for start, end in windows.cells.spans]
    if closed_through != NEVER:
        seen.append((NEVER, fold.pane(closed_through - 1)[1]))
    return union(seen)


def _well_within(retention: int) -> int | None:
    return None if retention == FOREVER else retention // _PUBLICATIONS_PER_RETENTION
