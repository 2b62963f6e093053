"""What the merge stage tells the operator, each kind at most once a minute."""

import logging
from collections import Counter

from ksketch.job import Job
from ksketch.kafka.clock import Clock
from ksketch.stages.merge.findings import dated_ahead, removed_summaries, watermark_ahead
from ksketch.stages.merge.stage import MergeStage

_LOG_EVERY = 60.0
_WARNINGS = {
    "overflow": "%d partials went to an overflow summary: a window is past max_groups, a group's value is past "
    "limits.item_length, or the open windows are past limits.merge_memory",
    "closed_early": "%d summaries were closed early to stay within limits.merge_memory. "
    "Further records for them are published as late parts",
}

log = logging.getLogger("ksketch.kafka")


class MergeNotices:
    def __init__(self, job: Job, clock: Clock) -> None:
        self._job, self._clock = job, clock
        self._logged_at: dict[str, float] = {}
        self._logged_events: Counter[str] = Counter()
        self._ahead_logged_through = 0

    def on_foreign(self, place: str) -> None:
        if self._is_due("foreign"):
            log.warning("Skipped a record that another program wrote: %s. Point that program elsewhere", place)

    def on_commit(self, events: Counter[str], stage: MergeStage) -> None:
        for event, warning in _WARNINGS.items():
            if events[event] > self._logged_events[event] and self._is_due(event):
                log.warning(warning, events[event] - self._logged_events[event])
                self._logged_events[event] = events[event]
        # Every partition knows the same of the input, so one worker speaks for all.
        if (partition := stage.partitions.get(0)) is None:
            return
        checkpoint, now = partition.checkpoint, self._clock.now()
        if (sources := dated_ahead(checkpoint, self._ahead_logged_through)) and self._is_due("dated ahead"):
            self._ahead_logged_through = now
            log.warning("%s", sources)
        if (problem := watermark_ahead(checkpoint, now)) and self._is_due("watermark"):
            log.error("%s", problem)
        if "removed" not in self._logged_at and (removed := removed_summaries(self._job, checkpoint)):
            self._is_due("removed")
            log.info("%s", removed)

    def _is_due(self, kind: str) -> bool:
        """If it is, it counts as logged."""
        now = self._clock.monotonic()
        if kind in self._logged_at and now - self._logged_at[kind] < _LOG_EVERY:
            return False
        self._logged_at[kind] = now
        return True
