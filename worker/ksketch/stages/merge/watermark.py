"""The watermark of one merge partition, which follows from the input partitions' progress alone."""

from ksketch.stages.event_time import FEWEST, RECENT, newest_trusted
from ksketch.wire.partials import Batch, Progress
from ksketch.wire.state import Checkpoint, InputState

_LIVE = 60_000


class Watermark:
    """Keeps `checkpoint.watermark`, which never goes back.

    It has no clock. Time on a quiet topic comes from the silence that the sketch stage reports, so a dead
    worker's partitions stop the watermark and are never taken for idle.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._state = checkpoint
        self._proposal: int | None = None
        self._unconfirmed: set[tuple[str, int]] = set()

    def observe(self, batch: Batch, shortest_window: int) -> None:
        state = self._state
        state.first_topics = state.first_topics or batch.topics
        state.topics = {topic: max(count, state.topics.get(topic, 0)) for topic, count in batch.topics.items()}
        for progress in batch.progress:
            self._record(progress, batch.sent_at)
        self._accept_if_confirmed()
        if self._proposal is None:
            self._propose(batch, shortest_window)
            self._accept_if_confirmed()

    def _record(self, progress: Progress, now: int) -> None:
        partitions = self._state.inputs.setdefault(progress.topic, {})
        known = partitions.setdefault(progress.partition, InputState(progress.start_offset, progress.end_offset))
        known.offset = progress.end_offset
        known.recent = (known.recent + progress.recent)[-RECENT:]
        event_time = progress.event_time
        if event_time is None and len(known.recent) >= FEWEST:
            event_time = newest_trusted(known.recent, now)
        if event_time is not None and (known.event_time is None or event_time > known.event_time):
            known.event_time = event_time
        if progress.records or progress.silence is None or progress.silence < (known.silence or 0):
            self._state.idle_from = None
        known.silence = progress.silence
        if (progress.topic, progress.partition) in self._unconfirmed:
            self._unconfirmed.remove((progress.topic, progress.partition))
            if progress.silence is None:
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
        self._unconfirmed = {name for name, known in inputs.items() if known.silence is not None}
        self._unconfirmed -= {(progress.topic, progress.partition) for progress in batch.progress}

    def _accept_if_confirmed(self) -> None:
        if self._proposal is not None and not self._unconfirmed:
            if self._state.watermark is None or self._proposal > self._state.watermark:
                self._state.watermark = self._proposal
            self._proposal = None

    def _run_on(self, inputs: list[InputState], now: int, shortest_window: int) -> int | None:
        newest = sorted(moment for known in inputs for moment in known.recent)[-RECENT:]
        if not newest:
            return None
        silence = min(known.silence or 0 for known in inputs)
        if self._state.idle_from is None:
            arrival = now - silence
            last = newest_trusted(newest, now, shortest_window) if len(newest) > 1 else min(newest[0], arrival)
            # On a sparse live topic every record is a jump. The wall clock vouches for it.
            live = [min(moment, arrival) for moment in newest if abs(moment - arrival) <= _LIVE]
            reached = [self._state.watermark, *(known.event_time for known in inputs)]
            self._state.idle_from = max([last, *live, *(moment for moment in reached if moment is not None)])
        return self._state.idle_from + silence
