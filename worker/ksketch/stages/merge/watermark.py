"""The watermark of one merge partition, which follows from the input partitions' progress alone."""

from ksketch.stages.event_time import RECENT, newest_trusted
from ksketch.stages.merge.input_time import JUMP, follow
from ksketch.wire.partials import Batch, Progress
from ksketch.wire.state import Ahead, Checkpoint, InputState

_LIVE = 60_000
_FAR_PAST_OTHERS = 5 * JUMP


class Watermark:
    """Keeps `checkpoint.watermark`, which never goes back, and never passes the sketch stage's wall clock.

    It has no clock. Time on a quiet topic comes from the silence that the sketch stage reports, so a dead
    worker's partitions stop the watermark and are never taken for idle.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._state = checkpoint
        self._proposal: int | None = None
        self._unconfirmed: set[tuple[str, int]] = set()

    def observe(self, batch: Batch, shortest_window: int) -> None:
        """After `record_inputs`."""
        for progress in batch.progress:
            self._record(progress, batch)
        self._accept_if_confirmed()
        if self._proposal is None:
            self._propose(batch, shortest_window)
            self._accept_if_confirmed()

    def _record(self, progress: Progress, batch: Batch) -> None:
        known = self._state.inputs[progress.topic][progress.partition]
        silence_before = known.silence or 0
        follow(known, progress, batch)
        if known.silence is None or known.silence < silence_before or (progress.records and not known.ahead):
            self._state.idle_from = None
        if (progress.topic, progress.partition) in self._unconfirmed:
            self._unconfirmed.remove((progress.topic, progress.partition))
            if known.silence is None:
                self._proposal = None

    def _propose(self, batch: Batch, shortest_window: int) -> None:
        """An idle partition may have had records since it said so. A proposal waits until it says so again."""
        inputs: dict[tuple[str, int], InputState] = {}
        for topic, count in self._state.topics.items():
            for partition in range(count):
                if partition not in self._state.inputs.get(topic, ()):
                    return
                inputs[topic, partition] = self._state.inputs[topic][partition]
        active = [known.event_time for known in inputs.values() if known.silence is None]
        if not active:
            self._proposal = self._run_on(list(inputs.values()), batch.sent_at, shortest_window)
        elif None not in active:
            self._proposal = min(moment for moment in active if moment is not None)
        if self._proposal is not None:
            self._proposal = min(self._proposal, batch.sent_at)
        self._unconfirmed = {name for name, known in inputs.items() if known.silence is not None}
        self._unconfirmed -= {(progress.topic, progress.partition) for progress in batch.progress}

    def _accept_if_confirmed(self) -> None:
        if self._proposal is not None and not self._unconfirmed:
            if self._state.watermark is None or self._proposal > self._state.watermark:
                self._state.watermark = self._proposal
            self._proposal = None

    def _run_on(self, inputs: list[InputState], now: int, shortest_window: int) -> int | None:
        silence = min(known.silence or 0 for known in inputs)
        if self._state.idle_from is None:
            arrival, trusted = now - silence, _without_outliers(inputs, now)
            newest = sorted(moment for known in trusted for moment in known.recent)[-RECENT:]
            # On a sparse live topic every record is a jump. The wall clock vouches for it.
            live = [min(each, arrival) for known in inputs for each in known.recent if abs(each - arrival) <= _LIVE]
            reached = [*live, *(known.event_time for known in trusted)]
            if newest:
                reached.append(newest_trusted(newest, shortest_window) if len(newest) > 1 else min(newest[0], arrival))
            if all(moment is None for moment in reached):
                return None
            self._state.idle_from = max(moment for moment in [*reached, self._state.watermark] if moment is not None)
        # A partition that follows the wall clock may have begun to do so since.
        following = [known.event_time or 0 for known in inputs if known.ahead and known.ahead.alone_since is not None]
        return max([self._state.idle_from + silence, *following])


def _without_outliers(inputs: list[InputState], now: int) -> list[InputState]:
    """Leaves out a partition that a few records took well past all those that have many."""
    sure = [known.event_time for known in inputs if known.support is None and known.event_time is not None]
    trusted = []
    for known in inputs:
        if sure and known.support is not None and (known.event_time or 0) > max(sure) + _FAR_PAST_OTHERS:
            known.ahead = known.ahead or Ahead(known.event_time or 0, now)
        else:
            trusted.append(known)
    return trusted
