"""Keeps what open windows have counted when their cells are about to go.

Each draft becomes a further final part of its window. So the window's total stays as it is, and part 0 is free
for whatever is counted next.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import msgspec

from ksketch.job import Job
from ksketch.job.window import ALL_TIME
from ksketch.kafka.connection import Connection
from ksketch.kafka.topics import Topics
from ksketch.recovery.published import Part, Published, newest
from ksketch.recovery.stopped_job import catch_up, editing
from ksketch.stages.outputs import Write
from ksketch.wire.state import Checkpoint
from ksketch.wire.summary_key import with_part


def draft_for_sealing(connection: Connection, topics: Topics, is_wanted: Callable[[str], bool]) -> list[Checkpoint]:
    """As `catch_up`. But these summaries' drafts are to be finals, so they get sketches if finals do."""
    job, checkpoints = topics.job, catch_up(connection, topics)
    if job.output.sketches != "final":
        return checkpoints
    with editing(connection, topics, checkpoints) as edit:
        for index, cells in enumerate(edit.cells):
            for key, snapshot in cells.items():
                if is_wanted(key.summary):
                    edit.checkpoints[index].windows[key.summary][key.fold].drafted = False
                    edit.store(index, key, msgspec.structs.replace(snapshot, unpublished=True))
        edit.commit()
    output = job.output.model_copy(update={"sketches": "always"})
    return catch_up(connection, replace(topics, job=job.model_copy(update={"output": output})))


def seal(job: Job, published: Published, parts: list[Part], checkpoints: list[Checkpoint]) -> Iterator[Write]:
    """It raises the checkpoints' late rounds past the part numbers that it uses, so commit them with the writes."""
    partitions = len(checkpoints)
    late_rounds = max((published.highest("number") or 0) // partitions, *(each.late_rounds for each in checkpoints))
    first_number = (late_rounds + 1) * partitions
    last_number = first_number + max((part.number for part in parts), default=0)
    for checkpoint in checkpoints:
        checkpoint.late_rounds = last_number // partitions
    yield from (part.tombstone() for part in parts)
    for part, value in published.values(
        part for part in newest(parts) if part.events and not published.is_outdated(part)
    ):
        number = first_number + part.number
        key, value = (
            with_part(part.key, number),
            _edited(value, {"part": number, "late": True, "final": True, "revision": 1}),
        )
        yield Write(job.fold_topic(part.fold) if part.fold else job.summary_topic, key, value)
        if part.span == ALL_TIME and job.all_time_topic:
            yield Write(job.all_time_topic, key, value)


def _edited(value: bytes, changes: dict[str, Any]) -> bytes:
    """The other fields keep their bytes."""
    codec: Any = msgspec.json if value[:1] == b"{" else msgspec.msgpack
    edited: bytes = codec.encode(codec.decode(value, type=dict[str, msgspec.Raw]) | changes)
    return edited
