"""What a checkpoint shows to be wrong, in words. The log, `status` and `repair` all say the same."""

from ksketch.core.values import iso_time
from ksketch.job import Job
from ksketch.stages.event_time import AHEAD
from ksketch.wire.state import Checkpoint

_MOST_NAMED = 5


def dated_ahead(checkpoint: Checkpoint, seen_after: int = 0) -> str | None:
    sources = [
        f"{topic} partition {index} (such as {iso_time(known.ahead.moment)}, read at {iso_time(known.ahead.seen_at)})"
        for topic, partitions in checkpoint.inputs.items()
        for index, known in partitions.items()
        if known.ahead is not None and known.ahead.seen_at > seen_after
    ]
    if not sources:
        return None
    more = f" and {len(sources) - _MOST_NAMED} more" if len(sources) > _MOST_NAMED else ""
    return (
        f"Records are dated ahead in {', '.join(sources[:_MOST_NAMED])}{more}. They are counted in their own windows, "
        "and do not move event time. Check the producer's clock, and the zone in input.timestamp."
    )


def watermark_ahead(checkpoint: Checkpoint, now: int) -> str | None:
    """The first release could leave it there."""
    if checkpoint.watermark is None or checkpoint.watermark <= now + AHEAD:
        return None
    return (
        f"The watermark is at {iso_time(checkpoint.watermark)}, ahead of the clock, so every record is late. "
        "Stop all workers and run `ksketch repair`, which takes it back."
    )


def removed_summaries(job: Job, checkpoint: Checkpoint) -> str | None:
    """A summary with windows empties by itself."""
    stored = checkpoint.definitions.items()
    names = [name for name, definition in stored if name not in job.summaries and not definition.get("window")]
    if not names:
        return None
    return (
        f"The job file no longer has {', '.join(map(repr, names))}, whose groups still take memory. "
        "`ksketch drop` frees it."
    )
