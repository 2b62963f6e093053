"""Which summaries, groups and metrics to show, and in what order."""

import json
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from ksketch.core.options import did_you_mean
from ksketch.errors import UsageError
from ksketch.job import Job
from ksketch.metrics.base import Metric
from ksketch.terminal.readings import metric_readings, readings
from ksketch.wire.summary import SummaryDict

BY_COUNT = "count"


class Choice:
    """Checked against the job, so that a misspelt name is an error and not an empty screen."""

    def __init__(
        self,
        job: Job,
        summaries: Sequence[str] = (),
        groups: Sequence[str] = (),
        metrics: Sequence[str] = (),
        sort: str = BY_COUNT,
    ) -> None:
        """Each of `groups` is FIELD=PATTERN. A group must match one pattern of every field that is named."""
        _require_known("--summary", summaries, job.summaries)
        chosen = [job.summaries[name] for name in summaries or job.summaries]
        self._patterns: dict[str, list[str]] = {}
        for condition in groups:
            field, equals, pattern = condition.partition("=")
            if not equals:
                raise UsageError(f"--group takes FIELD=VALUE, such as endpoint=/cart, not {condition!r}.")
            self._patterns.setdefault(field, []).append(pattern)
        _require_known("--group", self._patterns, [field for summary in chosen for field in summary.group_by])
        _require_known("--metric", metrics, [name for summary in chosen for name in summary.metrics])
        numbers = [
            number
            for summary in chosen
            for name, metric in summary.metrics.items()
            if name in metrics or not metrics
            for number in _number_names(name, metric)
        ]
        _require_known("--sort", [sort], [BY_COUNT, *numbers])
        self.job, self.sort = job, sort
        self._summaries, self._metrics = summaries, metrics

    def pick(self, record: SummaryDict) -> SummaryDict | None:
        """The record with only the chosen metrics, or None if it is not wanted."""
        if record["job"] != self.job.name or (self._summaries and record["summary"] not in self._summaries):
            return None
        group = record["group"]
        if not all(field in group and _matches(group[field], patterns) for field, patterns in self._patterns.items()):
            return None
        if not self._metrics:
            return record
        metrics = record["metrics"]
        return {**record, "metrics": {name: metrics[name] for name in self._metrics if name in metrics}}

    def rank(self, record: SummaryDict) -> float:
        """The higher, the sooner it is shown."""
        if record["overflow"]:
            return float("inf")
        if self.sort == BY_COUNT:
            return float(record["count"])
        number = next((reading.number for reading in readings(record) if reading.name == self.sort), None)
        return float("-inf") if number is None else number


def _matches(value: object, patterns: list[str]) -> bool:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return any(text == pattern or fnmatchcase(text, pattern) for pattern in patterns)


def _number_names(name: str, metric: Metric) -> list[str]:
    # With an invalid event, so that `invalid` is among the names.
    entry = metric.entry(metric.new_sketch(), events=1, count=0, missing=0, invalid=1)
    found = metric_readings(name, entry)
    return [reading.name for reading in found if reading.numeric]


def _require_known(flag: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(dict.fromkeys(known))
    for name in names:
        if name not in known:
            hint = did_you_mean(name, known) or (f" Choose from {', '.join(known)}." if known else " Remove it.")
            raise UsageError(f"{flag}: the job has no {name!r}.{hint}")
