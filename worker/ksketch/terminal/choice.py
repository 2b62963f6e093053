"""Which summaries, groups and metrics to show, and in what order."""

from collections.abc import Sequence

from ksketch.job import Job
from ksketch.metrics.base import Metric
from ksketch.subscriber.choosing import GroupFilter, require_known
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
        require_known("--summary", summaries, job.summaries)
        chosen = [job.summaries[name] for name in summaries or job.summaries]
        self._groups = GroupFilter(groups, [field for summary in chosen for field in summary.group_by])
        require_known("--metric", metrics, [name for summary in chosen for name in summary.metrics])
        numbers = [
            number
            for summary in chosen
            for name, metric in summary.metrics.items()
            if name in metrics or not metrics
            for number in _number_names(name, metric)
        ]
        require_known("--sort", [sort], [BY_COUNT, *numbers])
        self.job, self.sort = job, sort
        self._summaries, self._metrics = summaries, metrics

    def pick(self, record: SummaryDict) -> SummaryDict | None:
        """The record with only the chosen metrics, or None if it is not wanted."""
        if record["job"] != self.job.name or (self._summaries and record["summary"] not in self._summaries):
            return None
        if not self._groups.matches(record["group"]):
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


def _number_names(name: str, metric: Metric) -> list[str]:
    # With an invalid event, so that `invalid` is among the names.
    entry = metric.entry(metric.new_sketch(), events=1, count=0, missing=0, invalid=1)
    found = metric_readings(name, entry)
    return [reading.name for reading in found if reading.numeric]
