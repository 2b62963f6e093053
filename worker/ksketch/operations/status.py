"""Where a job stands, from its committed offsets and checkpoints. No worker need be running."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from ksketch.core.text import printable
from ksketch.core.values import iso_time
from ksketch.job import Job
from ksketch.job.output import format_retention
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.offsets import Offsets, Partition, all_partitions
from ksketch.kafka.ownership import former_topics
from ksketch.kafka.partials_reader import read_sent
from ksketch.kafka.state_reader import last_checkpoints
from ksketch.kafka.topic_settings import retention_of
from ksketch.kafka.topics import check_history
from ksketch.operations.groups import count_members
from ksketch.stages.merge.findings import dated_ahead, removed_summaries, watermark_ahead
from ksketch.wire.bookmarks import Ledger
from ksketch.wire.partials import ReplayProgress
from ksketch.wire.state import Checkpoint, known_inputs

Status = dict[str, Any]
_MOST_ROWS = 24


def read_status(job: Job, connection: Connection | None = None) -> Status:
    connection = connection or Connection.of(job)
    admin = Admin(connection)
    missing = check_history(admin, job)
    partials = admin.partition_counts([job.partials_topic])
    merge_partitions = 0 if job.state_topic in missing else partials.get(job.partials_topic, 0)
    checkpoints = last_checkpoints(connection, job.state_topic, merge_partitions)
    slowest = min(checkpoints, key=lambda each: (each.watermark is not None, each.watermark), default=Checkpoint())
    sent = read_sent(connection, job, wait=False) if merge_partitions else Checkpoint()
    lags, ledger = _input_standing(connection, all_partitions(admin.input_topics(job)), sent)
    replayed = sent.replay or ReplayProgress()
    ledger += Ledger(0, replayed.summarised, replayed.filtered, dead_lettered=-replayed.summarised - replayed.filtered)
    warnings = [dated_ahead(sent), watermark_ahead(sent, connection.clock.now()), removed_summaries(job, sent)]
    inputs = []
    for (topic, index), lag in lags.items():
        known = slowest.inputs.get(topic, {}).get(index)
        event_time, idle = (known.event_time, known.silence is not None) if known else (None, False)
        inputs.append({"topic": topic, "partition": index, "lag": lag, "event_time": _time(event_time), "idle": idle})
    return {
        "job": job.name,
        "workers": dict(zip(("sketch", "merge"), count_members(admin, job).values(), strict=True)),
        "lag": sum(lags.values()),
        "partials_lag": _partials_lag(connection, job, all_partitions(partials)),
        "watermark": _time(slowest.watermark),
        "ledger": asdict(ledger),
        "replayed": replayed.summarised + replayed.filtered,
        "warnings": list(filter(None, warnings)),
        "inputs": inputs,
    }


def read_topics(job: Job) -> list[Status]:
    """The job's topics that exist, with how long each keeps records: None if Kafka does not tell."""
    admin = Admin(Connection.of(job))
    topics = [*admin.partition_counts(job.own_topics), *former_topics(admin, job)]
    kept = {topic: format_retention(retention_of(config)) for topic, config in admin.configs(topics).items()}
    named = {*job.own_topics, *job.alert_topics}
    return [{"topic": topic, "kept": kept.get(topic), "in_job_file": topic in named} for topic in topics]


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
    if status["replayed"]:
        yield f"Replayed   {status['replayed']:,} dead letters, which now count as summarised or filtered out"
    for warning in status["warnings"]:
        yield f"Warning    {printable(warning)}"
    rows = sorted(status["inputs"], key=lambda each: -each["lag"])[:_MOST_ROWS]
    width = max([len("Topic"), *(len(each["topic"]) for each in rows)])
    yield f"\n{'Topic':{width}}  Partition           Lag  Event time"
    for each in rows:
        event_time = (each["event_time"] or "-") + " (idle)" * each["idle"]
        yield f"{each['topic']:{width}}  {each['partition']:9}  {each['lag']:12,}  {event_time}"
    if len(status["inputs"]) > len(rows):
        yield f"and {len(status['inputs']) - len(rows)} partitions with less lag: --format json lists all"


def _input_standing(
    connection: Connection, partitions: list[Partition], sent: Checkpoint
) -> tuple[dict[Partition, int], Ledger]:
    """The lags and the ledger, by the group's offsets, or by what is stored where those are lost."""
    with Offsets(connection) as offsets:
        committed, starts, ends = (
            offsets.committed(partitions, 30),
            offsets.starts(partitions),
            offsets.ends(partitions),
        )
    counted = {name: (known.offset, Ledger(*known.ledger or ())) for name, known in known_inputs(sent).items()}
    for name, (offset, bookmark) in committed.items():
        stored_offset, stored_ledger = counted.get(name, (0, Ledger()))
        if offset >= stored_offset:
            counted[name] = (offset, bookmark.ledger if bookmark else stored_ledger)
    lags = {name: max(0, ends[name] - max(starts[name], counted.get(name, (0,))[0])) for name in partitions}
    deleted = sum(max(0, starts[name] - counted[name][0]) for name in counted.keys() & starts.keys())
    return lags, sum((ledger for _, ledger in counted.values()), Ledger(skipped=deleted))


def _partials_lag(connection: Connection, job: Job, partitions: list[Partition]) -> int:
    with Offsets(connection, job.merge_group) as offsets:
        committed, starts, ends = (
            offsets.committed(partitions, 30),
            offsets.starts(partitions),
            offsets.ends(partitions),
        )
    return sum(max(0, ends[name] - max(starts[name], committed.get(name, (0,))[0])) for name in partitions)


def _time(moment: int | None) -> str | None:
    return None if moment is None else iso_time(moment)
