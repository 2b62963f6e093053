"""Where a job stands, from its committed offsets and checkpoints. No worker need be running."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from ksketch.core.values import iso_time
from ksketch.job import Job
from ksketch.job.output import format_retention
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Committed, Offsets, Partition, all_partitions
from ksketch.kafka.ownership import former_topics
from ksketch.kafka.state_reader import last_checkpoint
from ksketch.kafka.topic_settings import retention_of
from ksketch.kafka.topics import check_history
from ksketch.operations.groups import count_members
from ksketch.wire.bookmarks import Ledger
from ksketch.wire.state import Checkpoint

Status = dict[str, Any]
_MOST_ROWS = 24


def read_status(job: Job) -> Status:
    admin = Admin(Connection.of(job))
    missing = check_history(admin, job)
    partials = admin.partition_counts([job.partials_topic])
    merge_partitions = range(0 if job.state_topic in missing else partials.get(job.partials_topic, 0))
    checkpoints = [
        last_checkpoint(Connection.of(job), job.state_topic, index) or Checkpoint() for index in merge_partitions
    ]
    slowest = min(checkpoints, key=lambda each: (each.watermark is not None, each.watermark), default=Checkpoint())
    committed, lags, deleted = _positions(job, job.name, all_partitions(admin.input_topics(job)))
    ledger = sum((bookmark.ledger for _, bookmark in committed.values() if bookmark), Ledger(skipped=deleted))
    inputs = []
    for (topic, index), lag in lags.items():
        known = slowest.inputs.get(topic, {}).get(index)
        event_time, idle = (known.event_time, known.silence is not None) if known else (None, False)
        inputs.append({"topic": topic, "partition": index, "lag": lag, "event_time": _time(event_time), "idle": idle})
    return {
        "job": job.name,
        "workers": dict(zip(("sketch", "merge"), count_members(admin, job).values(), strict=True)),
        "lag": sum(lags.values()),
        "partials_lag": sum(_positions(job, job.merge_group, all_partitions(partials))[1].values()),
        "watermark": _time(slowest.watermark),
        "ledger": asdict(ledger),
        "inputs": inputs,
    }


def read_topics(job: Job) -> list[Status]:
    """The job's topics that exist, with how long each keeps records: None if Kafka does not tell."""
    admin = Admin(Connection.of(job))
    topics = [*admin.partition_counts(job.own_topics), *former_topics(admin, job)]
    kept = {topic: format_retention(retention_of(config)) for topic, config in admin.configs(topics).items()}
    return [{"topic": topic, "kept": kept.get(topic), "in_job_file": topic in job.own_topics} for topic in topics]


def describe_topics(topics: list[Status]) -> Iterator[str]:
    if not topics:
        return
    width = max(len(each["topic"]) for each in topics)
    yield f"\n{'Own topic':{width}}  Kept"
    for each in topics:
        remark = "" if each["in_job_file"] else " (from an earlier job file)"
        yield f"{each['topic']:{width}}  {each['kept'] or '-'}{remark}"


def describe(status: Status, has_windows: bool) -> Iterator[str]:
    ledger, workers = status["ledger"], status["workers"]
    active = [each for each in status["inputs"] if not each["idle"]]
    holder = min(active, key=lambda each: each["event_time"] or "", default=None)
    held = f"held by {holder['topic']} partition {holder['partition']}" if holder else "all input is idle"
    yield f"Job        {status['job']}"
    yield f"Workers    {workers['sketch']} in the sketch stage, {workers['merge']} in the merge stage"
    yield f"Lag        {status['lag']:,} input offsets, {status['partials_lag']:,} offsets of partials"
    if has_windows:
        yield f"Watermark  {status['watermark'] or 'none yet'} ({held})"
    yield (
        f"Ledger     {ledger['read']:,} read = {ledger['summarised']:,} summarised + {ledger['filtered']:,} filtered "
        f"out + {ledger['tombstones']:,} tombstones + {ledger['dead_lettered']:,} dead-lettered"
    )
    if ledger["skipped"]:
        yield f"Gap        {ledger['skipped']:,} offsets were deleted before the job read them, and are in no summary"
    rows = sorted(status["inputs"], key=lambda each: -each["lag"])[:_MOST_ROWS]
    width = max([len("Topic"), *(len(each["topic"]) for each in rows)])
    yield f"\n{'Topic':{width}}  Partition           Lag  Event time"
    for each in rows:
        event_time = (each["event_time"] or "-") + " (idle)" * each["idle"]
        yield f"{each['topic']:{width}}  {each['partition']:9}  {each['lag']:12,}  {event_time}"
    if len(status["inputs"]) > len(rows):
        yield f"and {len(status['inputs']) - len(rows)} partitions with less lag: --format json lists all"


def _positions(job: Job, group: str, partitions: list[Partition]) -> tuple[Committed, dict[Partition, int], int]:
    """A group's commits, its lags, and how many offsets are gone from just past its commits."""
    with Offsets(Connection.of(job), group) as offsets:
        committed, starts, ends = (
            offsets.committed(partitions, 30),
            offsets.starts(partitions),
            offsets.ends(partitions),
        )
    lags = {name: max(0, ends[name] - max(starts[name], committed.get(name, (0,))[0])) for name in partitions}
    return committed, lags, sum(max(0, starts[name] - offset) for name, (offset, _) in committed.items())


def _time(moment: int | None) -> str | None:
    return None if moment is None else iso_time(moment)
