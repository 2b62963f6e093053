"""`ksketch.query`: a query as a user words it, and its answer in order."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any, TypeVar

from ksketch.decoding.moments import parse_moment
from ksketch.errors import UsageError
from ksketch.job import Job, load_job
from ksketch.job.window import Window, size_alone
from ksketch.kafka.connection import Connection
from ksketch.kafka.failures import explained
from ksketch.metrics import Metric
from ksketch.subscriber.catalog import Progress
from ksketch.subscriber.choosing import require_known
from ksketch.subscriber.query import Query, find_summary
from ksketch.subscriber.rollup import Rollup, partial_metrics
from ksketch.subscriber.rows import Columns, Rows, example_record
from ksketch.subscriber.sorting import Sorting
from ksketch.wire.summary import SummaryDict

T = TypeVar("T")

log = logging.getLogger("ksketch")


def query(
    job: Job | str | os.PathLike[str],
    summary: str,
    *,
    start: str | datetime | None = None,
    end: str | datetime | None = None,
    every: str | None = None,
    by: str | Sequence[str] = (),
    group: str | Sequence[str] = (),
    quantile: float | Sequence[float] = (),
    below: float | str | Sequence[float | str] = (),
    sort: str | Sequence[str] = (),
) -> Rows:
    """Merges published sketches, as `ksketch query` does. Each option from `by` on takes one value or a list.

    job: A job, or the path of its file.
    summary: The summary to roll up.
    start, end: The range, as times or as how long ago, such as "2h". A time with no zone is in UTC.
    every: The step of a time series, such as "5m". Without it, the range is one step.
    by: The group fields to keep apart.
    group: Only these groups, as "FIELD=VALUE". * and ? are wildcards.
    quantile: Quantiles to give besides the job's, from 0 to 1.
    below: Give the share of values below this number. "METRIC=NUMBER" asks it of one metric.
    sort: The columns to sort by.
    """
    job = job if isinstance(job, Job) else load_job(job)
    question = Question(job, summary, start, end, every, *map(_as_list, (by, group, quantile, below, sort)))
    rows = question.rows()
    for warning in rows.warnings:
        log.warning("%s", warning)
    return rows


class Question:
    """It checks all that it can before it reads."""

    def __init__(
        self,
        job: Job,
        name: str,
        start: str | datetime | None,
        end: str | datetime | None,
        every: str | None,
        by: Sequence[str],
        groups: Sequence[str],
        quantiles: Sequence[float],
        below: Sequence[float | str],
        sort: Sequence[str],
    ) -> None:
        summary = find_summary(job, name)
        self._metrics = _with_quantiles(summary.metrics, quantiles)
        self._limits = _limits_by_metric(summary.metrics, below)
        summaries = job.summaries | {name: summary.model_copy(update={"metrics": self._metrics})}
        self._job = job.model_copy(update={"summaries": summaries})
        step = None if every is None else _parse_step(every)
        self._query = Query(self._job, name, by, parse_moment(start), parse_moment(end), every=step, groups=groups)
        example = example_record(self._metrics, bool(summary.window))
        self._add_shares(example, lambda metric: self._metrics[metric].new_sketch())
        self.columns = Columns(example, list(dict.fromkeys(by)))
        self._sorting = Sorting(self.columns, sort)
        self.warnings: list[str] = []

    def rows(self, progress: Progress | None = None) -> Rows:
        answers = self._answers(lambda _: None, False, progress)
        return Rows(self.columns, [values for values, _ in answers], self.warnings)

    def records(
        self, shape: Callable[[SummaryDict], T], with_sketches: bool = False, progress: Progress | None = None
    ) -> list[T]:
        """What `shape` makes of each summary record of the answer."""
        return [shaped for _, shaped in self._answers(shape, with_sketches, progress)]

    def _answers(
        self, shape: Callable[[SummaryDict], T], with_sketches: bool, progress: Progress | None
    ) -> list[tuple[list[Any], T]]:
        with explained(Connection.of(self._job)):
            rollups = self._query.run(progress)
        self.warnings = [*self._query.warnings, *(_shortfalls(rollups) if rollups else [self._query.why_empty()])]
        answers: list[tuple[list[Any], T]] = []
        total = len(rollups)
        # Each is let go once it is answered, and its merged sketches with it.
        rollups.reverse()
        while rollups:
            if progress:
                progress("Merging", len(answers), total)
            record = (rollup := rollups.pop()).record(with_sketches)
            self._add_shares(record, rollup.sketch)
            answers.append((self.columns.values(record), shape(record)))
        self._sorting.sort(answers)
        return answers

    def _add_shares(self, record: SummaryDict, sketch_of: Callable[[str], Any]) -> None:
        for name, limits in self._limits.items():
            shares = {_label(limit): self._metrics[name].share_below(sketch_of(name), limit) for limit in limits}
            record["metrics"][name]["below"] = {
                label: dict(zip(("value", "lower", "upper"), share, strict=True)) for label, share in shares.items()
            }


def _shortfalls(rollups: list[Rollup]) -> list[str]:
    if lacking := sum(rollup.without_sketch for rollup in rollups):
        return [f"{lacking} sketches were not published, so their events count as missing: see output.sketches"]
    return partial_metrics(rollups)


def _with_quantiles(metrics: dict[str, Metric], quantiles: Sequence[float]) -> dict[str, Metric]:
    if not quantiles:
        return metrics
    if not all(isinstance(q, int | float) and 0 <= q <= 1 for q in quantiles):
        raise UsageError("--quantile is from 0 to 1: write 0.95 for p95.")
    return metrics | {name: metrics[name].with_quantiles(quantiles) for name in _distributions(metrics, "--quantile")}


def _limits_by_metric(metrics: dict[str, Metric], below: Sequence[float | str]) -> dict[str, list[float]]:
    limits: dict[str, list[float]] = {}
    for given in below:
        able, (name, _, number) = _distributions(metrics, "--below"), str(given).rpartition("=")
        require_known("--below", filter(None, [name]), able)
        try:
            limit = float(number)
        except ValueError:
            limit = math.nan
        if not math.isfinite(limit):
            raise UsageError(f"--below takes a number in the field's own unit, such as 250 or {able[0]}=250.")
        for each in [name] if name else able:
            limits.setdefault(each, []).append(limit)
    return limits


def _distributions(metrics: dict[str, Metric], flag: str) -> list[str]:
    if names := [name for name, metric in metrics.items() if metric.has_distribution]:
        return names
    raise UsageError(f"{flag} needs a metric of type quantiles, with any method but frugal. This summary has none.")


def _label(number: float) -> str:
    """250, 0_5, minus_3: as with quantiles, a name that needs no quoting."""
    return format(Decimal(repr(number)).normalize(), "f").replace(".", "_").replace("-", "minus_")


def _parse_step(text: str) -> int:
    try:
        return Window.model_validate(size_alone(text)).size
    except ValueError:
        raise UsageError(f"--every takes a length such as 5m, 1h, 1d or 1mo, not {text!r}.") from None


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
