"""Which input a merge partition holds. It follows from the batches alone."""

from enum import Enum, auto

from ksketch.wire.partials import Batch
from ksketch.wire.state import Checkpoint, InputState


class Novelty(Enum):
    NEW = auto()
    REPEATED = auto()
    PARTLY_REPEATED = auto()
    """Its cells mix records that are held with others, so it can be neither applied nor dropped without harm."""


def novelty(checkpoint: Checkpoint, batch: Batch) -> Novelty:
    if batch.replay is not None:
        is_new = checkpoint.replay is None or batch.replay.commits > checkpoint.replay.commits
        return Novelty.NEW if is_new else Novelty.REPEATED
    repeats = adds = False
    for progress in batch.progress:
        known = checkpoint.inputs.get(progress.topic, {}).get(progress.partition)
        if progress.records:
            repeats |= known is not None and progress.start_offset < known.offset
            adds |= known is None or progress.end_offset > known.offset
    if not repeats:
        return Novelty.NEW
    return Novelty.PARTLY_REPEATED if adds else Novelty.REPEATED


def record_inputs(checkpoint: Checkpoint, batch: Batch) -> None:
    """Moves the checkpoint's offsets past a batch. They never go back."""
    if batch.replay is not None:
        if novelty(checkpoint, batch) is Novelty.NEW:
            checkpoint.replay = batch.replay
        return
    checkpoint.first_topics = checkpoint.first_topics or batch.topics
    checkpoint.topics = {topic: max(count, checkpoint.topics.get(topic, 0)) for topic, count in batch.topics.items()}
    checkpoint.input_topics = batch.input_topics or checkpoint.input_topics
    checkpoint.input_ids = checkpoint.input_ids | batch.input_ids
    for progress in batch.progress:
        partitions = checkpoint.inputs.setdefault(progress.topic, {})
        first = InputState(progress.start_offset, progress.start_offset, support=0)
        known = partitions.setdefault(progress.partition, first)
        if progress.end_offset >= known.offset:
            known.offset, known.ledger = progress.end_offset, progress.ledger
